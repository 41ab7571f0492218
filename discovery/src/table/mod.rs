//! The peer table that every engine keeps its peers in.
//!
//! An engine decides what a datagram means. The table does what is the same for all of them:
//!
//! - It limits the number of peers and the memory of their attributes, and refuses newcomers instead of evicting.
//! - It holds each peer's sender and its own timeout, and a queue of deadlines that says which peer is due next.
//! - It tells a peer that has moved from two senders that claim one id, and gives each of the two a row.
//! - It leaves out the addresses that cannot be reached.
//! - It remembers what was last reported of each peer, so that only a change becomes an event.
//! - It remembers who was heard and refused.

mod contest;
mod deadlines;
mod entry;
mod identities;
mod memory;
mod peer_table;
mod refusals;
#[cfg(test)]
mod tests;

pub(crate) use contest::{Admitted, Claim, Wait};
pub(crate) use deadlines::DeadlineQueue;
pub(crate) use entry::{Due, Ending, EntryMut};
pub(crate) use peer_table::{PeerTable, TableFull};
pub use refusals::{Refusal, Refusals};
