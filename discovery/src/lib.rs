//! The peer model, and one engine for each discovery protocol.
//!
//! An engine does no I/O and reads no clock. [`engine::Engine`] says how one is driven. Every engine keeps its peers in
//! the same kind of table, which limits their number and their memory, times them out, and reports only changes.

#![warn(missing_docs)]

mod address;
pub mod announce;
pub mod chirp;
pub mod cortex;
mod drop_reason;
pub mod engine;
pub mod gige;
pub mod krill;
pub mod mdns;
mod msgpack;
mod peer;
mod rate_limit;
mod sender;
mod table;
mod text;
mod time;
pub mod zmtp;

pub use address::OTHER_ADDRESSES_ATTRIBUTE;
pub use drop_reason::DropReason;
pub use peer::{Peer, PeerEvent, PeerId, Roles, Service, Transport};
pub use sender::{LastHeard, Liveness, SenderKey};
pub use table::{Refusal, Refusals, weight};
pub use text::{printable, shortened};
pub use time::Now;
