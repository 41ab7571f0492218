//! Reads MessagePack from untrusted senders.

use rmpv::ValueRef;
use rmpv::decode::read_value_ref_with_max_depth;

const MAX_DEPTH: usize = 16;

/// Takes one value off the front of `bytes`. If none can be read, `bytes` is left as it was.
pub fn next<'a>(bytes: &mut &'a [u8]) -> Option<ValueRef<'a>> {
    let mut rest = *bytes;
    let value = read_value_ref_with_max_depth(&mut rest, MAX_DEPTH).ok()?;
    *bytes = rest;
    Some(value)
}

/// Reads `bytes` as one value, with nothing after it.
pub fn whole(mut bytes: &[u8]) -> Option<ValueRef<'_>> {
    let value = next(&mut bytes)?;
    if bytes.is_empty() { Some(value) } else { None }
}

/// The text of a value, if it is a string of valid UTF-8.
pub fn text<'v>(value: &'v ValueRef<'_>) -> Option<&'v str> {
    if let ValueRef::String(text) = value { text.as_str() } else { None }
}

/// Looks a key up in a map. Of entries with the same key the last counts, and a nil value counts as missing.
pub fn get<'v, 'a>(map: &'v ValueRef<'a>, key: &str) -> Option<&'v ValueRef<'a>> {
    let ValueRef::Map(entries) = map else { return None };
    let (_, value) = entries.iter().rfind(|(name, _)| text(name) == Some(key))?;
    if *value == ValueRef::Nil { None } else { Some(value) }
}
