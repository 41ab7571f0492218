//! What the operator knows of the cluster, and the writes that would make it right.
//!
//! It does no I/O and reads no clock. Changes from the watches go into [`Index::observe`], which schedules only the
//! objects that a change can affect. The shell then has each compared with what it should be. A follower takes nothing
//! from its schedule, so that is complete when it takes the lead.

mod claims;
mod counts;
mod input;
mod leases;
mod plan;
mod seniority;
mod site_ids;
mod sites;
mod state;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use input::Input;
pub use state::Index;

/// An object's name or a DNS name. The index's tables share one copy of each.
type Name = Arc<str>;
