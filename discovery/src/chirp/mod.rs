//! CHIRP, by which the programs of the Constellation framework find each other, and their heartbeats.
//!
//! An OFFER is never repeated, so a host is known to be alive by its heartbeats, or by its answers to REQUESTs. The
//! [`Engine`] says which heartbeat services to subscribe to; its driver makes the connections.

mod dropped;
mod engine;
mod heartbeat;
mod host;
mod hosts;
mod index;
mod requests;
pub mod wire;

use std::net::Ipv4Addr;
use std::time::Duration;

pub use dropped::Dropped;
pub use engine::{Config, Engine};
pub use heartbeat::Heartbeat;
pub use host::Witness;
pub use wire::ServiceId;

/// The value of `spec.protocol`.
pub const PROTOCOL: &str = "chirp";
/// The port of every beacon.
pub const PORT: u16 = 7123;
/// The group that [`Medium::Multicast`] uses.
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 192, 7, 123);
/// The attribute that holds a host's state.
pub const STATE_ATTRIBUTE: &str = "state";

/// A host that is found by asking has answered for all its services within this.
const ALL_ANSWERS: Duration = Duration::from_millis(1300);
/// A host's beacons are gathered for this long before it is reviewed, and so are REQUESTs before they are answered.
const TICK: Duration = Duration::from_millis(100);

/// How a beacon travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Medium {
    /// To [`GROUP`], as in Constellation 1.0, which hashes names in lower case.
    Multicast,
    /// To the subnet, as in Constellation 0.4, which hashes names as they are.
    Broadcast,
}
