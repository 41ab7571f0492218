//! The roles that a peer can have.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What a peer does. A source produces media, a relay receives and distributes it, a sink consumes it, a controller
/// coordinates others, and a gateway links two sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    Source,
    Relay,
    Sink,
    Controller,
    Gateway,
}

impl Role {
    /// Every role.
    pub const ALL: &[Self] = &[Self::Source, Self::Relay, Self::Sink, Self::Controller, Self::Gateway];

    /// The role as it is written in a spec, a label and a DNS name.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Source => "source",
            Self::Relay => "relay",
            Self::Sink => "sink",
            Self::Controller => "controller",
            Self::Gateway => "gateway",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The error for text that names no [`Role`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a role; the roles are source, relay, sink, controller and gateway")]
pub struct UnknownRole(String);

impl FromStr for Role {
    type Err = UnknownRole;

    /// Ignores letter case and surrounding space.
    fn from_str(text: &str) -> Result<Self, UnknownRole> {
        let role = Self::ALL.iter().find(|role| role.as_str().eq_ignore_ascii_case(text.trim()));
        role.copied().ok_or_else(|| UnknownRole(text.to_owned()))
    }
}
