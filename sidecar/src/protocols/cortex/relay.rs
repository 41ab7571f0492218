//! Offers a publisher's socket on a TCP port. ZeroMQ's bytes are the same on both, so they are only copied.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use lanyard_discovery::cortex::Topic;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::endpoint::Endpoint;

const MAX_SUBSCRIBERS: usize = 512;
/// Subscribers send next to nothing, so their buffer is small.
const SUBSCRIBER_BUFFER: usize = 1024;
/// A publisher's messages are often whole images, so its buffer is large.
const PUBLISHER_BUFFER: usize = 64 * 1024;
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Opens relays on a range of ports. They share one limit on subscribers.
pub struct Ports {
    range: RangeInclusive<u16>,
    host: String,
    subscribers: Arc<Semaphore>,
}

/// One topic's relay. Dropping it closes its port and its connections.
pub struct Relay {
    pub port: u16,
    /// The ZeroMQ address of the publisher.
    pub address: String,
    _task: AbortOnDropHandle<()>,
}

impl Ports {
    pub fn new(range: RangeInclusive<u16>, host: &str) -> Self {
        Self { range, host: host.to_owned(), subscribers: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)) }
    }

    /// A subscriber looks a topic up once, and then reconnects for ever. So a topic is given the same port each time,
    /// if that is free, after a restart of its publisher or of this sidecar.
    pub fn relay(&self, topic: &Topic) -> Option<Relay> {
        let mut hasher = DefaultHasher::new();
        (&self.host, &topic.name).hash(&mut hasher);
        let preferred = hasher.finish() as usize % self.range.len();
        let mut ports = self.range.clone().cycle().skip(preferred).take(self.range.len());
        let Some((port, listener)) = ports.find_map(|port| Some((port, listen(port).ok()?))) else {
            tracing::warn!("cannot relay a Cortex topic: no port of --cortex-ports is free");
            return None;
        };
        let task = accept(listener, Endpoint::of(&topic.address)?, self.subscribers.clone());
        Some(Relay { port, address: topic.address.clone(), _task: AbortOnDropHandle::new(tokio::spawn(task)) })
    }
}

fn listen(port: u16) -> std::io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Connects each subscriber to the publisher. One that is past the limit is disconnected.
async fn accept(mut listener: TcpListener, publisher: Endpoint, subscribers: Arc<Semaphore>) {
    let mut connections = JoinSet::new();
    loop {
        let (subscriber, _) = axum::serve::Listener::accept(&mut listener).await;
        while connections.try_join_next().is_some() {}
        if let Ok(permit) = subscribers.clone().try_acquire_owned() {
            let publisher = publisher.clone();
            connections.spawn(async move {
                let _permit = permit;
                copy(subscriber, &publisher).await
            });
        }
    }
}

async fn copy(mut subscriber: TcpStream, publisher: &Endpoint) -> std::io::Result<()> {
    subscriber.set_nodelay(true)?;
    SockRef::from(&subscriber).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    let mut publisher = publisher.connect().await?;
    tokio::io::copy_bidirectional_with_sizes(&mut subscriber, &mut publisher, SUBSCRIBER_BUFFER, PUBLISHER_BUFFER)
        .await?;
    Ok(())
}
