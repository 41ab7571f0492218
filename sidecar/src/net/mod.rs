//! This host's interfaces and networks, and the sockets on them. Nothing here knows any one discovery protocol.

mod attachment;
mod driver;
pub mod host;
mod interface;
pub mod interfaces;
pub mod listening;
mod metrics;
mod networks;
mod pause;
mod reception;
mod report;
mod sockets;
pub mod tls;
mod udp_loop;
mod unlisted;
mod witnesses;
pub mod zmq;

pub use driver::{BasicDriver, Driver, now};
pub use interface::Interface;
pub use networks::{Attached, Networks, Starter};
pub use reception::Traffic;
pub use report::{Problem, Report, Reports, Selection};
pub use udp_loop::on_each_network;
pub use unlisted::unlisted;
