//! What WS-Discovery and SSDP have in common.
//!
//! In both, a device answers a multicast search by unicast, with a UUID and a URL. More is learned from that URL by
//! HTTP, which is the driver's work. So there is one [`Engine`], and each protocol is a [`Dialect`] of it.

mod aliases;
mod device;
mod dialect;
mod dropped;
mod engine;
mod row;

pub use device::{Details, Device, Stored, URL_ATTRIBUTE, UUID_ATTRIBUTE};
pub(crate) use dialect::plain_uuid;
pub use dialect::{Dialect, Message, Question};
pub use dropped::Dropped;
pub use engine::{Config, Engine};
