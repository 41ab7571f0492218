//! Where a peer's media is.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One stream of media that a peer offers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Stream {
    /// The stream's name, which no other stream of the peer has.
    #[schemars(length(min = 1, max = 255))]
    pub name: String,

    /// What a player opens, or where the SDP is. It never holds a credential.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048))]
    #[schemars(extend("x-kubernetes-validations" = [
        {
            "rule": "self.matches('^[A-Za-z][A-Za-z0-9+.-]*://[!-~]+$')",
            "message": "must be a URL without spaces, such as rtsp://192.168.1.41:554/main",
        },
        {
            "rule": "!self.matches('^[^/]*//[^/?#]*@')",
            "message": "must not hold a user name or a password; give those to the player",
        },
    ]))]
    pub url: Option<String>,

    /// The stream's session description, where its protocol carries one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 8192))]
    pub sdp: Option<String>,

    /// Detail about the stream, such as its `codec`, `width` and `height`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "attributes")]
    pub attributes: BTreeMap<String, String>,
}

impl Stream {
    /// A stream that has only a name.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), url: None, sdp: None, attributes: BTreeMap::new() }
    }
}

fn attributes(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "maxProperties": 32,
        "additionalProperties": {"type": "string", "maxLength": 2048},
    })
}
