//! Shared-key signatures and replay protection.
//!
//! The tag covers the source address, so a recording is useless from another host. The timestamp must be near the
//! receiver's clock and later than the sender's last, so it is useless from the same address too.

use std::collections::HashMap;
use std::fmt;
use std::net::Ipv4Addr;

use ring::hmac;

use super::Dropped;
use super::wire::Frame;

pub(super) const TAG_LEN: usize = 32;
const MIN_KEY_LEN: usize = 16;
/// How far a timestamp may be from the receiver's clock.
const WINDOW_MS: u64 = 30_000;

/// A secret that every node on a network shares.
#[derive(Clone)]
pub struct Key(hmac::Key);

/// A key too short to resist guessing.
#[derive(Debug, thiserror::Error)]
#[error("the key is {0} bytes long, and needs at least {MIN_KEY_LEN}; make one with `openssl rand -hex 32`")]
pub struct ShortKey(usize);

impl Key {
    /// Uses the bytes as they are.
    pub fn new(secret: &[u8]) -> Result<Self, ShortKey> {
        if secret.len() < MIN_KEY_LEN {
            return Err(ShortKey(secret.len()));
        }
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, secret)))
    }

    pub(super) fn sign(&self, source: Ipv4Addr, signed: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, &[&source.octets(), signed].concat())
    }

    fn verifies(&self, source: Ipv4Addr, signature: &Signature<'_>) -> bool {
        hmac::verify(&self.0, &[&source.octets(), signature.signed].concat(), signature.tag).is_ok()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[derive(Debug)]
pub(super) struct Signature<'a> {
    pub unix_ms: u64,
    pub signed: &'a [u8],
    pub tag: &'a [u8],
}

/// Hands out timestamps that only grow, unless the clock was set back by more than any receiver would accept.
#[derive(Debug, Default)]
pub(super) struct Stamps(u64);

impl Stamps {
    pub fn next(&mut self, unix_ms: u64) -> u64 {
        self.0 = if (unix_ms..unix_ms + WINDOW_MS).contains(&self.0) { self.0 + 1 } else { unix_ms };
        self.0
    }
}

/// Admits each correctly signed frame once.
#[derive(Debug)]
pub(super) struct Verifier {
    key: Key,
    /// The latest timestamp by address, port and boot. Only holders of the key can add to it.
    latest: HashMap<(Ipv4Addr, u16, Option<u32>), u64>,
    capacity: usize,
    pruned_ms: u64,
}

impl Verifier {
    pub fn new(key: Key, capacity: usize) -> Self {
        Self { key, latest: HashMap::new(), capacity, pruned_ms: 0 }
    }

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
