//! What a protocol does to learn more of a device than its datagrams say.

use std::net::Ipv4Addr;

use futures::future::BoxFuture;
use lanyard_discovery::search::{Details, Dialect};
use lanyard_discovery::{DeviceUrl, PeerId};

/// A device to ask. It is asked again whenever any of this changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// The id that it claims.
    pub id: PeerId,
    pub uuid: String,
    pub session: Option<String>,
    /// The source of its datagrams, which is the only address that is ever connected to.
    pub address: Ipv4Addr,
    /// Whether that address is on the network where it was heard. A source can be forged, so any other could lead to
    /// whatever this host can reach.
    pub is_on_link: bool,
    pub url: DeviceUrl,
}

/// What has come of asking a device.
#[derive(Debug)]
pub enum Finding {
    /// Asking again would give the same, until something changes.
    Settled(Details),
    /// It has failed in a way that may pass. These details stand meanwhile.
    Failed(Details),
}

/// One protocol's questions.
pub trait Inquirer: Clone + Send + 'static {
    type Dialect: Dialect;

    /// Asks a device. `known` is what has been learned of it before, by any sidecar.
    fn ask(&self, target: Target, known: Details) -> BoxFuture<'static, Finding>;

    /// What to make of the details that another sidecar has learned.
    fn adopt(&self, _target: &Target, details: Details) -> Details {
        details
    }

    /// Waits until every device is worth asking again. It must be safe to cancel.
    fn changed(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }
}
