//! The peer model, and one engine per discovery protocol.
//!
//! An engine does no I/O and reads no clock. Its driver passes in datagrams and the time, then polls it for
//! datagrams to send, for [`PeerEvent`]s and for its next deadline.

#![warn(missing_docs)]

mod allowance;
pub mod announce;
pub mod chirp;
pub mod cortex;
mod drop_reason;
pub mod krill;
pub mod mdns;
mod msgpack;
mod peer;
mod text;
mod time;
pub mod zmtp;

pub use allowance::weight;
pub use drop_reason::DropReason;
pub use peer::{Peer, PeerEvent, PeerId, Roles, Service, Transport};
pub use text::{printable, shortened};
pub use time::Now;
