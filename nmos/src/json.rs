//! Looks into JSON text one level at a time, and leaves the rest as it was written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// Far deeper than any resource, and shallow enough for every client's parser.
pub const MAX_DEPTH: usize = 32;
const SHORT_TEXT: usize = 128;

/// The outermost level of a value. What is inside it is still text.
#[derive(Debug)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    Text(Cow<'a, str>),
    Array(Vec<&'a str>),
    Object(Members<'a>),
    /// It holds half of a UTF-16 surrogate pair, which is valid JSON but not text.
    Unreadable,
}

#[derive(Debug, Default)]
pub struct Members<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Json<'a> {
    /// `text` is valid JSON with no space around it.
    pub fn of(text: &'a str) -> Self {
        let parsed = match text.as_bytes().first() {
            Some(b'n') => Ok(Self::Null),
            Some(first @ (b't' | b'f')) => Ok(Self::Bool(*first == b't')),
            Some(b'"') => serde_json::from_str(text).map(|Text(text)| Self::Text(text)),
            Some(b'[') => serde_json::from_str(text)
                .map(|items: Vec<&RawValue>| Self::Array(items.into_iter().map(RawValue::get).collect())),
            Some(b'{') => serde_json::from_str(text).map(Self::Object),
            _ => Ok(Self::Number(text)),
        };
        parsed.unwrap_or(Self::Unreadable)
    }

    /// A member of an object. Where there is none, it reads as null.
    pub fn get(&self, key: &str) -> Self {
        self.raw(key).map_or(Self::Null, Self::of)
    }

    /// The text of an object's member. Of two with one key the last counts, as it does in most parsers.
    pub fn raw(&self, key: &str) -> Option<&'a str> {
        self.members().iter().rfind(|(name, _)| name == key).map(|&(_, value)| value)
    }

    pub fn members(&self) -> &[(Cow<'a, str>, &'a str)] {
        match self {
            Self::Object(Members(members)) => members,
            _ => &[],
        }
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = if let Self::Array(items) = self { items } else { Vec::new() };
        items.into_iter().map(Self::of)
    }

    /// A member's string, made printable and cut short. Anything else reads as empty.
    pub fn short_text(&self, key: &str) -> String {
        lanyard_discovery::shortened(&self.get(key).text().unwrap_or_default(), SHORT_TEXT)
    }

    pub fn text(self) -> Option<Cow<'a, str>> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((Text(key), value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((key, value.get()));
        }
        Ok(self)
    }
}

/// Checks that `bytes` are JSON, and drops the space between their tokens.
pub fn compact(bytes: &[u8]) -> Result<String, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let text = serde_json::from_slice::<&RawValue>(bytes).map_err(|error| format!("is not JSON: {error}"))?.get();
    let (mut compact, mut kept_from) = (String::with_capacity(text.len()), 0);
    let (mut depth, mut is_quoted, mut is_escaped) = (0, false, false);
    for (at, byte) in text.bytes().enumerate() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => is_escaped = byte == b'\\',
            b'[' | b'{' if depth == MAX_DEPTH => return Err(format!("is nested more than {MAX_DEPTH} deep")),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            b' ' | b'\t' | b'\r' | b'\n' => {
                compact.push_str(&text[kept_from..at]);
                kept_from = at + 1;
            }
            _ => {}
        }
    }
    compact.push_str(&text[kept_from..]);
    Ok(compact)
}

/// An array of values that are JSON already.
pub fn array(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut text = String::from("[");
    for item in items {
        text.extend([if text.len() > 1 { "," } else { "" }, item.as_ref()]);
    }
    text + "]"
}

/// An object of values that are JSON already.
pub fn object<'a>(members: impl IntoIterator<Item = (&'a str, impl AsRef<str>)>) -> String {
    let mut text = String::from("{");
    for (key, value) in members {
        text.extend([if text.len() > 1 { "," } else { "" }, &quoted(key), ":", value.as_ref()]);
    }
    text + "}"
}

pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::Value;

    use super::*;

    fn values() -> impl Strategy<Value = Value> {
        let text = r#"[a \\"\[\]{}\n\u{e9}]{0,6}"#;
        let leaf = prop_oneof![Just(Value::Null), any::<i64>().prop_map(Value::from), text.prop_map(Value::from)];
        leaf.prop_recursive(4, 32, 4, move |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text, inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    fn rebuilt(text: &str) -> String {
        match Json::of(text) {
            Json::Array(items) => array(items.into_iter().map(rebuilt)),
            Json::Object(Members(members)) => object(members.iter().map(|(key, value)| (&**key, rebuilt(value)))),
            Json::Text(text) => quoted(&text),
            _ => text.to_owned(),
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..ProptestConfig::default() })]

        #[test]
        fn only_space_is_lost(value in values()) {
            let text = compact(format!("\u{feff}{value:#}\r\n").as_bytes()).unwrap();
            prop_assert_eq!(&text, &value.to_string());
            prop_assert_eq!(rebuilt(&text), text);
        }
    }

    #[test]
    fn deep_nesting_is_refused() {
        let nested = |depth| compact(("[".repeat(depth) + &"]".repeat(depth)).as_bytes());
        assert!(nested(MAX_DEPTH).is_ok());
        assert_eq!(nested(100_000).unwrap_err(), "is nested more than 32 deep");
    }
}
