//! A limit on the memory of a table's attributes and streams. With only a limit on the number of peers, the LAN would
//! choose it.

const BYTES_PER_PEER: usize = 1024;
const MIN_BYTES: usize = 1 << 20;

/// The sum of the peers' weights, and its limit.
#[derive(Debug)]
pub(super) struct MemoryLimit {
    limit: usize,
    used: usize,
}

impl MemoryLimit {
    pub fn for_peers(count: usize) -> Self {
        Self { limit: count.saturating_mul(BYTES_PER_PEER).max(MIN_BYTES), used: 0 }
    }

    pub fn is_reached(&self) -> bool {
        self.used >= self.limit
    }

    /// Notes that one peer's weight has changed.
    pub fn replace(&mut self, old: usize, new: usize) {
        self.used = self.used + new - old;
    }
}
