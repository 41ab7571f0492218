//! Whose turn it is, how often to retry after a failure, and how often to log the same trouble.
//!
//! Nothing here reads a clock or draws a random number, so code that runs on virtual time can use it.

#![warn(missing_docs)]

mod backoff;
mod fair_queue;
mod log_throttle;

pub use backoff::Backoff;
pub use fair_queue::FairQueue;
pub use log_throttle::LogThrottle;
