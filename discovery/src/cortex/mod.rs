//! Cortex's discovery service: publishers register topics with it, and subscribers look them up.
//!
//! It is a request and a reply over ZeroMQ, on one host. Its driver watches the publishers, and tells [`Topics`] of
//! those that have crashed.

mod peers;
mod topics;
mod wire;

pub use peers::{describe, relayed_topics};
pub use topics::{Change, Topics};
pub use wire::{Command, Request, Response, Status, Topic};

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "cortex";
/// Where Cortex programs look for the service, unless they are told otherwise.
pub const SOCKET: &str = "/tmp/cortex/discovery.sock";
/// The size of the largest request, in bytes.
pub const MAX_REQUEST: usize = 16 * 1024;
