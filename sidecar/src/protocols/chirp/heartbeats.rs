//! Subscriptions to the heartbeat services of CHIRP hosts.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddrV4;
use std::time::Duration;

use lanyard_discovery::PeerId;
use lanyard_discovery::chirp::{Heartbeat, PROTOCOL};
use lanyard_discovery::zmtp::SUBSCRIBE_TO_ALL;
use lanyard_telemetry::metrics::Gauge;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::net::zmq::Connection;
use crate::protocols::context::MalformedCounter;

/// Hosts past this many get no subscription. They are kept alive by REQUESTs, and have no readable name.
const MAX_SUBSCRIPTIONS: usize = 512;
/// The size of the largest heartbeat. Its second frame is a line of status, or at worst a traceback.
const MAX_MESSAGE: usize = 64 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A connection that is silent for this long is replaced, because its host may have vanished. It is longer than any
/// heartbeat interval.
const IDLE_TIMEOUT: Duration = Duration::from_secs(65);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after each heartbeat, so that a host that sends too fast is read no faster.
const BEAT_GAP: Duration = Duration::from_millis(2);

type Beats = mpsc::Sender<(PeerId, Heartbeat)>;

/// One task for each host that is subscribed to, and the heartbeats that they receive.
pub struct Heartbeats {
    tasks: HashMap<PeerId, AbortOnDropHandle<()>>,
    sender: Beats,
    receiver: mpsc::Receiver<(PeerId, Heartbeat)>,
    subscriptions: Gauge,
    malformed: MalformedCounter,
}

impl Heartbeats {
    pub fn new(subscriptions: Gauge, malformed: MalformedCounter) -> Self {
        let (sender, receiver) = mpsc::channel(64);
        Self { tasks: HashMap::new(), sender, receiver, subscriptions, malformed }
    }

    /// Ends a host's subscription, and keeps one to `address` instead, if there is one.
    pub fn subscribe(&mut self, id: PeerId, address: Option<SocketAddrV4>) {
        let before = self.tasks.len();
        self.tasks.remove(&id);
        if let Some(address) = address
            && self.tasks.len() < MAX_SUBSCRIPTIONS
        {
            let task = stay_subscribed(id.clone(), address, self.sender.clone(), self.malformed.clone());
            self.tasks.insert(id, AbortOnDropHandle::new(tokio::spawn(task)));
        }
        self.subscriptions.inc_by(self.tasks.len() as i64 - before as i64);
    }

    /// Waits for the next heartbeat of any host. It is safe to cancel.
    pub async fn next(&mut self) -> Option<(PeerId, Heartbeat)> {
        self.receiver.recv().await
    }
}

impl Drop for Heartbeats {
    fn drop(&mut self) {
        self.subscriptions.dec_by(self.tasks.len() as i64);
    }
}

/// Subscribes to a host, and does so again whenever the connection ends.
async fn stay_subscribed(id: PeerId, address: SocketAddrV4, beats: Beats, malformed: MalformedCounter) {
    loop {
        let Err(error) = follow(&id, address, &beats, &malformed).await;
        if error.kind() == io::ErrorKind::InvalidData {
            malformed.count(PROTOCOL);
        }
        tracing::debug!(%address, %error, "a heartbeat subscription ended");
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Makes one connection, and passes its heartbeats on until it fails.
async fn follow(
    id: &PeerId,
    address: SocketAddrV4,
    beats: &Beats,
    malformed: &MalformedCounter,
) -> io::Result<std::convert::Infallible> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    let mut connection = Connection::open(stream, "SUB", MAX_MESSAGE).await?;
    connection.send(&[SUBSCRIBE_TO_ALL]).await?;
    loop {
        let frames = timeout(IDLE_TIMEOUT, connection.receive()).await??;
        match frames.first().and_then(|frame| Heartbeat::decode(frame)) {
            Some(beat) => beats.send((id.clone(), beat)).await.map_err(io::Error::other)?,
            None => malformed.count(PROTOCOL),
        }
        tokio::time::sleep(BEAT_GAP).await;
    }
}
