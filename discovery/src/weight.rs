//! How much memory what a peer says takes. Every limit on memory counts in these bytes.

/// What an attribute takes beyond its text.
const ATTRIBUTE_OVERHEAD: usize = 128;

/// About how many bytes some attributes take.
pub fn weight<'a>(attributes: impl IntoIterator<Item = (&'a String, &'a String)>) -> usize {
    attributes.into_iter().map(|(key, value)| ATTRIBUTE_OVERHEAD + key.len() + value.len()).sum()
}
