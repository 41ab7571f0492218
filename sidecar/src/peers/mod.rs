//! The peers that this sidecar hears, by every protocol, and those that other sidecars have written of.

mod directory;
mod placement;
pub mod spec;
mod table;

pub use directory::Directory;
pub use placement::Placement;
pub use table::{Sighting, Table, Update};
