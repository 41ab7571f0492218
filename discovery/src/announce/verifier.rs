//! Checks the signatures of the frames that arrive, and refuses replays.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use super::Dropped;
use super::signature::{Key, WINDOW_MS};
use super::wire::Frame;

/// Admits each correctly signed frame once.
#[derive(Debug)]
pub(super) struct Verifier {
    key: Key,
    /// The latest timestamp of each sender, by its address, port and boot nonce. Only holders of the key can add to it.
    latest: HashMap<(Ipv4Addr, u16, Option<u32>), u64>,
    capacity: usize,
    /// When timestamps outside the window were last removed from `latest`.
    pruned_ms: u64,
}

impl Verifier {
    pub fn new(key: Key, capacity: usize) -> Self {
        Self { key, latest: HashMap::new(), capacity, pruned_ms: 0 }
    }

    /// Accepts a frame if its signature is right, and its timestamp is recent and later than its sender's last.
    pub fn admit(&mut self, frame: &Frame<'_>, source: Ipv4Addr, now_ms: u64) -> Result<(), Dropped> {
        let signature = frame.signature.as_ref().ok_or(Dropped::Unsigned)?;
        if !self.key.verifies(source, signature) {
            return Err(Dropped::Forged);
        }
        if signature.unix_ms.abs_diff(now_ms) > WINDOW_MS {
            return Err(Dropped::Stale);
        }
        if self.pruned_ms.abs_diff(now_ms) > WINDOW_MS {
            self.latest.retain(|_, latest| latest.abs_diff(now_ms) <= WINDOW_MS);
            self.pruned_ms = now_ms;
        }
        let sender = (source, frame.announcement.port, frame.announcement.boot_nonce());
        match self.latest.get(&sender) {
            Some(&latest) if signature.unix_ms <= latest => Err(Dropped::Replayed),
            None if self.latest.len() >= self.capacity => Err(Dropped::TableFull),
            _ => {
                self.latest.insert(sender, signature.unix_ms);
                Ok(())
            }
        }
    }
}
