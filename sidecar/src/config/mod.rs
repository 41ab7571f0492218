//! Where settings come from: flags, variables, the config file, and the files that they name.

mod merge;
pub mod state_file;
pub mod text_file;

use std::time::Duration;

pub use merge::{parse, settings};

/// A unit for the bounds of flags that take a duration.
pub const SECOND: Duration = Duration::from_secs(1);
/// A unit for the bounds of flags that take a duration.
pub const HOUR: Duration = Duration::from_secs(3600);
