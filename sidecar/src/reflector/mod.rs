//! Keeps one PeerNode for each peer in the table, in step with the other sidecars that hear it.
//!
//! | decides, without I/O | watches, waits and writes | job |
//! |---|---|---|
//! | [`rules`], [`ledger`] | [`shell`] | The PeerNodes |
//! | [`holder`] | [`heartbeat`] | This sidecar's Lease |
//! | [`standby`] | [`standby_watch`] | Whether another sidecar on this Node does the work |
//!
//! [`session`] starts and stops them.

mod blocked;
mod digest;
mod doubt;
mod entry;
mod evidence;
mod heartbeat;
mod holder;
mod identity;
mod inputs;
mod ledger;
mod metrics;
mod network;
mod queue;
mod report;
mod request;
mod rules;
mod session;
mod shell;
mod standby;
mod standby_watch;
#[cfg(test)]
mod tests;
mod time;
mod write;

pub use holder::{LeaseHolder, LeaseRequest};
pub use identity::{Hearing, Identity, TIMEOUT_MARGIN};
pub use inputs::Inputs;
pub use ledger::Ledger;
pub use metrics::Metrics;
pub use rules::Action;
pub use session::{Kind, Session, Settings, run};
pub use standby::{Duty, Standby};
pub use write::{Outcome, Write};
