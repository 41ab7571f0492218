//! The authoritative DNS server. It never recurses.

mod check;
mod lookup;
pub mod message;
mod name;
pub mod name_servers;
mod response;
mod server;
mod shared_zone;
pub mod short_cut;
mod socket;
#[cfg(test)]
mod tests;
mod zone;

pub use check::{StubZone, check};
pub use name::ZoneName;
pub use server::serve;
pub use shared_zone::SharedZone;
pub use zone::Zone;
