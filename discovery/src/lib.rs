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
mod hash;
pub mod http;
pub mod krill;
pub mod mdns;
mod msgpack;
pub mod onvif;
mod peer;
mod rate_limit;
pub mod sap;
pub mod search;
mod sender;
pub mod ssdp;
mod stream;
mod table;
mod text;
mod time;
mod url;
mod weight;
mod xml;
pub mod zmtp;

pub use address::OTHER_ADDRESSES_ATTRIBUTE;
pub use drop_reason::DropReason;
pub use peer::{Peer, PeerEvent, PeerId, Roles, Service, Transport};
pub use sender::{LastHeard, Liveness, SenderKey};
pub use stream::{Stream, stream_weight};
pub use table::{Refusal, Refusals};
pub use text::{printable, shortened};
pub use time::Now;
pub use url::DeviceUrl;
pub use weight::weight;
