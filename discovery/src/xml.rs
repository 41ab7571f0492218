//! Reads the XML that devices send, into a small tree.
//!
//! Devices misplace namespaces and leave prefixes undeclared, so only local names are kept. No entity is expanded but
//! XML's own five, and whatever was read before an error is kept.

use quick_xml::Reader;
use quick_xml::escape::{resolve_predefined_entity, unescape};
use quick_xml::events::{BytesRef, BytesStart, Event};

use crate::shortened;

const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 20_000;
/// The most bytes of text that a field of a peer is given.
const MAX_FIELD: usize = 200;

/// One element. The document itself is one without a name.
#[derive(Debug, Default)]
pub(crate) struct Element {
    pub name: String,
    /// The attribute `token`, which is the only one that is ever needed.
    pub token: Option<String>,
    /// It is not yet printable. An element that was never closed has none, because its text may be cut short.
    pub text: String,
    pub children: Vec<Element>,
}

impl Element {
    /// Reads as much of a document as can be read.
    pub fn parse(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes).replace('\0', "");
        let mut reader = Reader::from_str(&text);
        reader.config_mut().allow_dangling_amp = true;
        reader.config_mut().check_end_names = false;
        let mut open = vec![Self::default()];
        let mut count = 0;
        while let (Ok(event), Some(current)) = (reader.read_event(), open.last_mut()) {
            count += usize::from(matches!(event, Event::Start(_) | Event::Empty(_)));
            match event {
                Event::Start(start) => open.push(Self::new(&start)),
                Event::Empty(start) => current.children.push(Self::new(&start)),
                Event::End(_) => close(&mut open),
                Event::Text(text) => current.text.push_str(&text.into_inner()),
                Event::CData(text) => current.text.push_str(&text.into_inner()),
                Event::GeneralRef(reference) => current.text.push_str(&resolve(&reference)),
                Event::Eof => break,
                _ => {}
            }
            if open.len() > MAX_DEPTH || count >= MAX_ELEMENTS {
                break;
            }
        }
        while open.len() > 1 {
            open.iter_mut().for_each(|element| element.text.clear());
            close(&mut open);
        }
        open.pop().unwrap_or_default()
    }

    fn new(start: &BytesStart<'_>) -> Self {
        let mut attributes = start.attributes();
        let token =
            attributes.with_checks(false).flatten().find(|attribute| attribute.key.local_name().as_ref() == "token");
        let token = token.map(|token| unescape(&token.value).unwrap_or(token.value.clone()).into_owned());
        Self { name: start.local_name().as_ref().to_owned(), token, ..Self::default() }
    }

    /// Every element with this name below this one, in the document's order. Those inside one of them are left out.
    pub fn all(&self, name: &str) -> Vec<&Self> {
        let mut found = Vec::new();
        for child in &self.children {
            if child.name == name { found.push(child) } else { found.extend(child.all(name)) }
        }
        found
    }

    /// The first element with this name below this one.
    pub fn find(&self, name: &str) -> Option<&Self> {
        self.children.iter().find_map(|child| if child.name == name { Some(child) } else { child.find(name) })
    }

    /// The first element with this name directly below this one.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.name == name)
    }

    /// Its text, made fit for a field of a peer. It is `None` if there is none.
    pub fn field(&self) -> Option<String> {
        Some(shortened(&self.text, MAX_FIELD)).filter(|text| !text.is_empty())
    }
}

/// Ends the innermost open element.
fn close(open: &mut Vec<Element>) {
    if open.len() > 1
        && let (Some(element), Some(parent)) = (open.pop(), open.last_mut())
    {
        parent.children.push(element);
    }
}

/// The text of a character reference or of one of XML's own entities. Any other stays as it is written.
fn resolve(reference: &BytesRef<'_>) -> String {
    if let Ok(Some(character)) = reference.resolve_char_ref() {
        return character.to_string();
    }
    let name: &str = reference;
    resolve_predefined_entity(name).map_or_else(|| format!("&{name};"), str::to_owned)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn text_of(document: &str, name: &str) -> Option<String> {
        Element::parse(document.as_bytes()).find(name)?.field()
    }

    #[test]
    fn what_devices_get_wrong_is_read() {
        assert_eq!(text_of("<x:a><y:b>Edit & Play\0</y:b></x:a>\0\0", "b").unwrap(), "Edit & Play");
        assert_eq!(text_of("<a><b>&lt;&#233;<![CDATA[&amp;]]></B></a>", "b").unwrap(), "<é&amp;");
        assert_eq!(text_of("<a><b>whole</b><c>cut sh", "b").unwrap(), "whole");
        assert_eq!(text_of("<a><b>whole</b><c>cut sh", "c"), None);
    }

    #[test]
    fn no_entity_is_expanded() {
        let document = r#"<!DOCTYPE a [<!ENTITY x "boom"><!ENTITY y SYSTEM "file:///etc/hostname">]><a>&x;&y;</a>"#;
        assert_eq!(text_of(document, "a").unwrap(), "&x;&y;");
    }

    #[test]
    fn depth_and_size_are_bounded() {
        assert_eq!(text_of(&format!("{}<b>deep</b>", "<a>".repeat(100_000)), "b"), None);
        assert_eq!(Element::parse("<a/>".repeat(100_000).as_bytes()).children.len(), MAX_ELEMENTS);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), ..ProptestConfig::default() })]

        #[test]
        fn escaped_text_reads_back_whatever_follows(text in "[ -~é]{0,20}", rest in "[<>/&;a!\\[\\]\"= ]{0,20}") {
            let document = format!("<a><b>{}</b>{rest}", quick_xml::escape::escape(&text));
            prop_assert_eq!(&Element::parse(document.as_bytes()).children[0].children[0].text, &text);
        }
    }
}
