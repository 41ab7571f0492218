//! Gives each peer that a PeerWorkload selects one Deployment. Like the index, it does no I/O.
//!
//! ```text
//! a peer, a Deployment or the spec changes --> which Deployment is whose --> the Deployments to write
//!                 (state)                           (assign, binding)     \-> the status
//! ```
//!
//! Each Deployment records its peer in an annotation, so a new leader goes on from what is stored. All that it loses is
//! the time for which a peer has been away, and that only makes a Deployment stay longer.

mod assign;
mod binding;
mod deployment;
mod plan;
mod settings;
mod state;
mod status;
#[cfg(test)]
mod tests;

pub use state::{Input, Workloads};
