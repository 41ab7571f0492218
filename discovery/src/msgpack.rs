//! Reads MessagePack from anyone.

use rmpv::ValueRef;
use rmpv::decode::read_value_ref_with_max_depth;

const MAX_DEPTH: usize = 16;

/// Takes one value off the front of `bytes`.
pub fn next<'a>(bytes: &mut &'a [u8]) -> Option<ValueRef<'a>> {
    let mut rest = *bytes;
    read_value_ref_with_max_depth(&mut rest, MAX_DEPTH).ok().inspect(|_| *bytes = rest)
}

/// The one value that `bytes` are.
pub fn whole(mut bytes: &[u8]) -> Option<ValueRef<'_>> {
    next(&mut bytes).filter(|_| bytes.is_empty())
}

pub fn text<'v>(value: &'v ValueRef<'_>) -> Option<&'v str> {
    if let ValueRef::String(text) = value { text.as_str() } else { None }
}

/// A map's entry. One that is nil counts as missing.
pub fn get<'v, 'a>(map: &'v ValueRef<'a>, key: &str) -> Option<&'v ValueRef<'a>> {
    let ValueRef::Map(entries) = map else { return None };
    entries
        .iter()
        .rfind(|(name, _)| text(name) == Some(key))
        .map(|(_, value)| value)
        .filter(|value| **value != ValueRef::Nil)
}
