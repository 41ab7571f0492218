//! This host's interfaces and networks, and the sockets on them. Nothing here knows any one discovery protocol.

mod driver;
pub mod host;
pub mod interfaces;
pub mod listening;
mod metrics;
mod networks;
mod reception;
mod report;
mod sockets;
mod udp_loop;
pub mod zmq;

pub use driver::{BasicDriver, Driver, now};
pub use interfaces::Interface;
pub use networks::{Attached, Networks, Starter};
pub use reception::Traffic;
pub use report::{Report, Reports, Selection};
pub use udp_loop::on_each_network;
