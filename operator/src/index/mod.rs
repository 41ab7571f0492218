//! What the operator knows of the cluster, and the writes that would make it right.
//!
//! It does no I/O and reads no clock. Changes from the watches go into [`Index::observe`], which schedules only the
//! PeerNodes that a change can affect. [`Index::poll`] then compares each with what it should be. A follower never
//! polls, so its schedule is complete when it takes the lead.

mod claims;
mod counts;
mod input;
mod leases;
mod plan;
mod sites;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use input::Input;
pub use state::Index;

/// A PeerNode's name or a DNS name. The index's tables share one copy of each.
type Name = Arc<str>;
