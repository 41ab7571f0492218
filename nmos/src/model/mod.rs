//! IS-04's basic types: the kinds, ids and timestamps of resources, and the versions of the APIs.

mod names;
mod time;
mod translate;

pub use names::{ApiVersion, Id, Kind};
pub use time::{Clock, Timestamp};
pub use translate::down_to;
