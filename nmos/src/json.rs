//! Looks into JSON text one level at a time, and leaves the rest as it was written.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

/// The deepest nesting that is accepted. It is far deeper than any resource, and shallow enough for every client's
/// parser.
pub const MAX_DEPTH: usize = 32;
/// The length to which [`Json::short_text`] cuts a string.
const MAX_SHORT_TEXT: usize = 128;

/// The outermost level of a value. What is inside it is still text.
#[derive(Debug)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    Text(Cow<'a, str>),
    Array(Vec<&'a str>),
    Object(Members<'a>),
    /// The value holds half of a UTF-16 surrogate pair, which is valid JSON but not valid text.
    Unreadable,
}

/// An object's keys in their order, each with the JSON text of its value.
#[derive(Debug, Default)]
pub struct Members<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

/// A string that borrows from the input unless it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Json<'a> {
    /// Parses the outermost level of `text`, which must be valid JSON with no space around it.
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

    /// A member of an object. A missing member reads as null.
    pub fn get(&self, key: &str) -> Self {
        self.raw(key).map_or(Self::Null, Self::of)
    }

    /// The JSON text of an object's member. If two members have the same key, the last counts, as in most parsers.
    pub fn raw(&self, key: &str) -> Option<&'a str> {
        self.members().iter().rfind(|(name, _)| name == key).map(|&(_, value)| value)
    }

    /// The members of an object. Any other value has none.
    pub fn members(&self) -> &[(Cow<'a, str>, &'a str)] {
        match self {
            Self::Object(Members(members)) => members,
            _ => &[],
        }
    }

    /// The items of an array. Any other value has none.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = if let Self::Array(items) = self { items } else { Vec::new() };
        items.into_iter().map(Self::of)
    }

    /// A member's string, made printable and cut short. Anything else reads as empty.
    pub fn short_text(&self, key: &str) -> String {
        lanyard_discovery::shortened(&self.get(key).text().unwrap_or_default(), MAX_SHORT_TEXT)
    }

    /// The value of a string, or `None` for any other type.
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

/// Checks that `bytes` are JSON, and drops the space between their tokens. An error completes a sentence that starts
/// with "the document".
pub fn compact(bytes: &[u8]) -> Result<String, String> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let text = serde_json::from_slice::<&RawValue>(bytes).map_err(|error| format!("is not JSON: {error}"))?.get();
    let mut compact = String::with_capacity(text.len());
    // The text from this offset on has not been copied yet.
    let mut kept_from = 0;
    let mut depth = 0;
    let mut is_quoted = false;
    let mut is_escaped = false;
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

/// Writes an array of values that are JSON text already.
pub fn array(items: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut text = String::from("[");
    for item in items {
        if text.len() > 1 {
            text.push(',');
        }
        text.push_str(item.as_ref());
    }
    text + "]"
}

/// Writes an object whose values are JSON text already.
pub fn object<'a>(members: impl IntoIterator<Item = (&'a str, impl AsRef<str>)>) -> String {
    let mut text = String::from("{");
    for (key, value) in members {
        if text.len() > 1 {
            text.push(',');
        }
        text.push_str(&quoted(key));
        text.push(':');
        text.push_str(value.as_ref());
    }
    text + "}"
}

/// Writes `text` as a JSON string.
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
