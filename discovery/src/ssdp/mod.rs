//! SSDP, the discovery protocol of UPnP. Each root device is a peer, and is named by its [`description`].

mod description;
mod wire;

pub use description::description;
pub use wire::Ssdp;

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "ssdp";

/// Finds the root devices on one network.
pub type Engine = crate::search::Engine<Ssdp>;
