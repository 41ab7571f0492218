//! The local API, for the programs in this sidecar's pod.

mod routes;
mod server;
mod streams;

pub use routes::{pod_routes, routes};
pub use server::{Address, Settings, bind_socket, serve};
pub use streams::Streams;
