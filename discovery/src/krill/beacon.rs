//! The beacon of any version of Krill. Each version added keys to the one before, so the later keys are optional.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::MAX_DATAGRAM;

/// The id of a server or an app, which stays the same when it restarts or moves. It is compared in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstallId(String);

impl FromStr for InstallId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = text.trim();
        let is_valid = (1..=128).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic());
        if !is_valid {
            return Err("an installId has 1 to 128 visible ASCII characters");
        }
        Ok(Self(id.to_ascii_lowercase()))
    }
}

impl fmt::Display for InstallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Beacon {
    pub timestamp: i64,
    pub install_id: String,
    pub host: String,
    /// The server's port. An app sends 0.
    pub port: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub platform: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster_token: Option<String>,
}

impl Beacon {
    /// Reads a datagram, or returns `None` if it is not a beacon. An empty optional value counts as missing.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        // serde would also read the fields from an array.
        let is_object = bytes.trim_ascii_start().starts_with(b"{");
        if bytes.len() > MAX_DATAGRAM || !is_object {
            return None;
        }
        let mut beacon: Self = serde_json::from_slice(bytes).ok()?;
        for optional in [&mut beacon.session_id, &mut beacon.platform, &mut beacon.cluster_token] {
            optional.take_if(|text| text.is_empty());
        }
        Some(beacon)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}
