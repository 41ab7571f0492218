//! The unit in which the simulation's periods are written.

use std::time::Duration;

pub const SECOND: Duration = Duration::from_secs(1);
