//! SAP, by which AES67, Dante and other senders announce their multicast streams (RFC 2974).
//!
//! There is no query. A sender repeats each session's SDP at an interval of its own, which is measured.

mod dropped;
mod engine;
mod interval;
mod session;
mod wire;

pub use dropped::Dropped;
pub use engine::{Config, Engine};
pub use interval::FIRST_TIMEOUT;

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "sap";
/// The port of every group.
pub const PORT: u16 = 9875;
