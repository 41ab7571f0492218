//! What both daemons share as processes: logs, traces, metrics, health, signals, and how flags are read.

pub mod flags;
mod health;
pub mod http;
pub mod listen;
mod logging;
pub mod metrics;
mod otlp;
mod process;
pub mod trace;

pub use health::{Readiness, routes};
pub use logging::Options;
pub use process::{crypto_provider, exit_code, run};
