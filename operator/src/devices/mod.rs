//! Gives each Device its peers, and those peers the Device's labels. Like the index, it does no I/O.
//!
//! ```text
//! a peer or a Device changes --> which peers match it --> which of them it holds --> its status --> its DNS name
//!                                (anchors, state)          (assign, choice)      \-> their labels
//! ```
//!
//! Only the leader decides who holds a peer. It keeps that in memory, so that two Devices never take one peer while
//! their statuses are on the way. A new leader starts from what is stored. Every replica serves names and metrics from
//! the stored statuses.

mod anchors;
mod assign;
mod choice;
mod labels;
mod plan;
mod record;
mod served;
mod state;
mod status;
#[cfg(test)]
mod tests;

pub use served::Served;
pub use state::Devices;
