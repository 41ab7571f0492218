//! NMOS IS-04 on this host's networks: a registry, and this pod as a Node.

mod certificates;
pub mod node;
mod options;
pub mod registry;

pub use options::{NodeOptions, RegistryOptions};
