//! The address families of a test cluster's Nodes, pods and Services. Its media LAN has IPv4 in every case.
//!
//! | | Node `n` | its pods | Services |
//! |---|---|---|---|
//! | IPv4 | 10.200.0.1n | 10.244.n.0/24 | 10.96.0.0/16 |
//! | IPv6 | fd00:200::1n | fd00:244:n::/64 | fd00:96::/112 |

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    /// Host `number` on the cluster's own network. The API server has number 1.
    pub fn host(self, number: u8) -> String {
        match self {
            Self::V4 => format!("10.200.0.{number}"),
            Self::V6 => format!("fd00:200::{number}"),
        }
    }

    /// The subnet of Node `n`'s pods.
    pub fn pods_of(self, n: u8) -> String {
        match self {
            Self::V4 => format!("10.244.{n}.0/24"),
            Self::V6 => format!("fd00:244:{n}::/64"),
        }
    }

    pub fn all_pods(self) -> &'static str {
        match self {
            Self::V4 => "10.244.0.0/16",
            Self::V6 => "fd00:244::/32",
        }
    }

    pub fn all_services(self) -> &'static str {
        match self {
            Self::V4 => "10.96.0.0/16",
            Self::V6 => "fd00:96::/112",
        }
    }

    /// The Service address that ends in `number`. The API server has 1, and CoreDNS has 10.
    pub fn service(self, number: u8) -> String {
        match self {
            Self::V4 => format!("10.96.0.{number}"),
            Self::V6 => format!("fd00:96::{number}"),
        }
    }
}

/// One value for each family, with commas between, as Kubernetes' flags take them.
pub fn each<T: ToString>(families: &[Family], value: impl Fn(Family) -> T) -> String {
    families.iter().map(|&family| value(family).to_string()).collect::<Vec<_>>().join(",")
}
