//! What IS-04 speaks of: resources, their kinds, ids and times, and the versions of the APIs.

mod names;
mod resource;
mod time;
mod translate;

pub use names::{ApiVersion, Id, Kind};
pub use resource::Resource;
pub use time::{Clock, Timestamp};
pub use translate::down_to;
