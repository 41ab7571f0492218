//! A limit on the memory of a table's attributes, which a count of peers would leave to the LAN to choose.

const FOR_EACH_PEER: usize = 1024;
const AT_LEAST: usize = 1 << 20;
/// What an attribute takes beyond its text.
const OVERHEAD: usize = 128;

/// About how many bytes some attributes take.
pub fn weight<'a>(attributes: impl IntoIterator<Item = (&'a String, &'a String)>) -> usize {
    attributes.into_iter().map(|(key, value)| OVERHEAD + key.len() + value.len()).sum()
}

/// Once it is spent, a table takes no newcomer, and keeps a peer's attributes rather than take heavier ones.
#[derive(Debug)]
pub(crate) struct Allowance {
    limit: usize,
    used: usize,
}

impl Allowance {
    pub fn for_peers(count: usize) -> Self {
        Self { limit: count.saturating_mul(FOR_EACH_PEER).max(AT_LEAST), used: 0 }
    }

    pub fn is_spent(&self) -> bool {
        self.used >= self.limit
    }

    pub fn exchange(&mut self, old: usize, new: usize) {
        self.used = self.used + new - old;
    }
}
