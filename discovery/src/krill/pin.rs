//! A PIN, and what is derived from it.

use std::collections::BTreeMap;
use std::fmt;

use ring::hmac;

use super::InstallId;

const BEARER_KEY: &[u8] = b"krill-api-pbkdf2-v1";
/// A token changes once in this many milliseconds.
const WINDOW_MS: u64 = 30_000;

/// The secret that a group of servers and apps share. It never shows in debug output.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pin(String);

/// The PINs that tokens are made and checked with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// The PIN for every peer that has none of its own.
    pub shared: Option<Pin>,
    /// The PINs that are for one peer each.
    pub own: BTreeMap<InstallId, Pin>,
}

fn mac(key: &[u8], message: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Derives the token of one peer for one window of time.
fn token(secret: &str, install_id: &str, window: u64) -> String {
    let node_key = mac(install_id.as_bytes(), secret.as_bytes());
    let tag = mac(node_key.as_ref(), &window.to_be_bytes());
    hex(&tag.as_ref()[..4])
}

impl Pin {
    /// Makes a PIN from `text`, without the white space around it.
    pub fn new(text: &str) -> Self {
        Self(text.trim().to_owned())
    }

    /// The bearer token that an `Authorization` header carries.
    pub fn bearer(&self) -> String {
        hex(mac(BEARER_KEY, self.0.as_bytes()).as_ref())
    }

    /// The `clusterToken` of a beacon.
    pub fn token(&self, install_id: &str, unix_ms: u64) -> String {
        token(&self.bearer(), install_id, unix_ms / WINDOW_MS)
    }

    /// Whether a token was made from this PIN, or from its bearer, within one window of now.
    pub fn has_made(&self, given: &str, install_id: &str, unix_ms: u64) -> bool {
        let current = unix_ms / WINDOW_MS;
        let is_from = |secret: &str| {
            let mut windows = current.saturating_sub(1)..=current + 1;
            windows.any(|window| token(secret, install_id, window).eq_ignore_ascii_case(given))
        };
        is_from(&self.bearer()) || is_from(&self.0)
    }
}

impl fmt::Debug for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pin(..)")
    }
}
