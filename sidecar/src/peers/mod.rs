//! The peers that this sidecar hears, by every protocol, and those that other sidecars have written of.

mod directory;
pub(crate) mod hashes;
mod ignore;
mod keeper;
mod placement;
mod present;
pub mod spec;
mod stored;
mod table;
#[cfg(test)]
mod tests;

pub use directory::{Connection, Directory};
pub use ignore::{IgnoreRule, MAX_IGNORE_RULES};
pub use placement::Placement;
pub use present::{PresentPeers, Sighting};
pub use table::{Feed, Table, Update};
