//! Shared-key signatures and replay protection.
//!
//! The tag covers the source address, so a recording is useless from another host. The timestamp must be near the
//! receiver's clock and later than the sender's last, so it is useless from the same address too.

use std::fmt;
use std::net::Ipv4Addr;

use ring::hmac;

pub(super) const TAG_LEN: usize = 32;
const MIN_KEY_LEN: usize = 16;
/// How far a timestamp may be from the receiver's clock.
pub(super) const WINDOW_MS: u64 = 30_000;

/// A secret that every node on a network shares.
#[derive(Clone)]
pub struct Key(hmac::Key);

/// A key too short to resist guessing.
#[derive(Debug, thiserror::Error)]
#[error("the key is {0} bytes long, and needs at least {MIN_KEY_LEN}; make one with `openssl rand -hex 32`")]
pub struct ShortKey(usize);

impl Key {
    /// Makes a key from the bytes of a secret, exactly as they are.
    pub fn new(secret: &[u8]) -> Result<Self, ShortKey> {
        if secret.len() < MIN_KEY_LEN {
            return Err(ShortKey(secret.len()));
        }
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, secret)))
    }

    /// Eight hex digits that tell this key from others. They give less away than any signed announcement does.
    pub fn fingerprint(&self) -> String {
        let tag = hmac::sign(&self.0, b"lanyard key fingerprint");
        tag.as_ref().iter().take(4).map(|byte| format!("{byte:02x}")).collect()
    }

    pub(super) fn sign(&self, source: Ipv4Addr, signed: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, &[&source.octets(), signed].concat())
    }

    pub(super) fn verifies(&self, source: Ipv4Addr, signature: &Signature<'_>) -> bool {
        hmac::verify(&self.0, &[&source.octets(), signature.signed].concat(), signature.tag).is_ok()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// The signature of a frame that has arrived.
#[derive(Debug)]
pub(super) struct Signature<'a> {
    pub unix_ms: u64,
    /// The bytes that the tag covers, beside the source address: all of the datagram before the tag.
    pub signed: &'a [u8],
    pub tag: &'a [u8],
}

/// Hands out timestamps that only grow, unless the clock was set back by more than any receiver would accept.
#[derive(Debug, Default)]
pub(super) struct Timestamps(u64);

impl Timestamps {
    pub fn next(&mut self, unix_ms: u64) -> u64 {
        let last_is_ahead = (unix_ms..unix_ms + WINDOW_MS).contains(&self.0);
        self.0 = if last_is_ahead { self.0 + 1 } else { unix_ms };
        self.0
    }
}
