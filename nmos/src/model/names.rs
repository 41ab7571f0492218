use std::fmt;
use std::str::FromStr;

use uuid::{Uuid, Variant};

/// A version of the IS-04 APIs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum ApiVersion {
    V1_0,
    V1_1,
    V1_2,
    V1_3,
}

impl ApiVersion {
    /// Oldest first.
    pub const ALL: [Self; 4] = [Self::V1_0, Self::V1_1, Self::V1_2, Self::V1_3];

    /// As it stands in a path.
    pub fn as_str(self) -> &'static str {
        ["v1.0", "v1.1", "v1.2", "v1.3"][self as usize]
    }

    pub(crate) fn from_path(segment: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|version| version.as_str() == segment)
    }
}

impl FromStr for ApiVersion {
    type Err = &'static str;

    /// Reads it as people write it: the `v` is optional, in either case.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::from_path(&format!("v{}", text.trim().trim_start_matches(['v', 'V'])))
            .ok_or("write v1.0, v1.1, v1.2 or v1.3")
    }
}

impl fmt::Display for ApiVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A type of resource. They are in the order that a Node registers them in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[allow(missing_docs)]
pub enum Kind {
    Node,
    Device,
    Source,
    Flow,
    Sender,
    Receiver,
}

impl Kind {
    /// Parents before children.
    pub const ALL: [Self; 6] = [Self::Node, Self::Device, Self::Source, Self::Flow, Self::Sender, Self::Receiver];

    /// As it stands in a path.
    pub fn plural(self) -> &'static str {
        ["nodes", "devices", "sources", "flows", "senders", "receivers"][self as usize]
    }

    /// As it stands in a registration.
    pub fn as_str(self) -> &'static str {
        self.plural().trim_end_matches('s')
    }

    pub(crate) fn from_path(segment: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.plural() == segment)
    }

    /// The kind that must be registered first, and the key that names it.
    pub(crate) fn parent(self, api: ApiVersion) -> Option<(Self, &'static str)> {
        match (self, api) {
            (Self::Node, _) => None,
            (Self::Device, _) => Some((Self::Node, "node_id")),
            (Self::Flow, ApiVersion::V1_0) => Some((Self::Source, "source_id")),
            _ => Some((Self::Device, "device_id")),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The UUID of a resource or a subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(Uuid);

impl Id {
    pub(crate) const MIN: Self = Self(Uuid::nil());
    pub(crate) const MAX: Self = Self(Uuid::max());

    /// Reads the one spelling that the schemas allow: lower case, with hyphens, of version 1 to 5.
    pub fn parse(text: &str) -> Option<Self> {
        let uuid = Uuid::try_parse(text).ok()?;
        let is_known = (1..=5).contains(&uuid.get_version_num()) && uuid.get_variant() == Variant::RFC4122;
        (is_known && text.len() == 36 && !text.bytes().any(|byte| byte.is_ascii_uppercase())).then_some(Self(uuid))
    }

    /// A new one.
    pub fn random() -> Self {
        Self(Uuid::new_v4())
    }

    /// The one that `name` always has.
    pub fn named(name: &str) -> Self {
        Self(Uuid::new_v5(&Uuid::NAMESPACE_URL, format!("https://lanyard.dev/nmos/{name}").as_bytes()))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
