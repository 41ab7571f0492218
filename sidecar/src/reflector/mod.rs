//! Keeps one PeerNode for each peer in the table, in step with the other sidecars that hear it.
//!
//! [`rules`] and [`ledger`] decide; [`shell`] watches, waits and writes; [`session`] starts them, and the Lease.

mod blocked;
mod digest;
mod entry;
mod evidence;
mod heartbeat;
mod identity;
mod ledger;
mod metrics;
mod network;
mod queue;
mod report;
mod request;
mod rules;
mod session;
mod shell;
#[cfg(test)]
mod tests;
mod write;

pub use identity::{Hearing, Identity, TIMEOUT_MARGIN};
pub use ledger::Ledger;
pub use metrics::Metrics;
pub use rules::Action;
pub use session::{Session, Settings, run};
pub use shell::Inputs;
pub use write::{Outcome, Write};
