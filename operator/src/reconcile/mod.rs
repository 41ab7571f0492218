//! What every reconciler has in common, and the one shell that makes their writes.
//!
//! ```text
//! watches --> Reconciler --due keys--> Dispatcher --its turn--> Reconciler::plan --writes--> Dispatcher --> send
//!                                          ^                                                                |
//!                                          +-------------------------- result ------------------------------+
//! ```
//!
//! A reconciler says what should be written, and knows nothing of rates, failures or requests in flight. The
//! [`Dispatcher`] knows all of that, and nothing of what the objects mean. Neither does any I/O.

mod dispatcher;
mod progress;
mod reconciler;
mod send;
#[cfg(test)]
mod tests;
mod write;

pub use dispatcher::{Dispatcher, Job};
pub use reconciler::{Key, Kind, Lane, Reconciler};
pub use send::send;
pub use write::{Request, Write, hash};
