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

/// Hosts past this many are kept by REQUESTs, and have no readable name.
const MAX_SUBSCRIPTIONS: usize = 512;
/// A beat's second frame is a line of status, or at worst a traceback.
const MAX_MESSAGE: usize = 64 * 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than any interval, so that a connection whose host has vanished is replaced.
const SILENCE: Duration = Duration::from_secs(65);
const RETRY: Duration = Duration::from_secs(1);
/// A host is read no faster than this, however fast it beats.
const BEAT_GAP: Duration = Duration::from_millis(2);

type Beats = mpsc::Sender<(PeerId, Heartbeat)>;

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
        if let Some(address) = address.filter(|_| self.tasks.len() < MAX_SUBSCRIPTIONS) {
            let task = keep(id.clone(), address, self.sender.clone(), self.malformed.clone());
            self.tasks.insert(id, AbortOnDropHandle::new(tokio::spawn(task)));
        }
        self.subscriptions.inc_by(self.tasks.len() as i64 - before as i64);
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Option<(PeerId, Heartbeat)> {
        self.receiver.recv().await
    }
}

async fn keep(id: PeerId, address: SocketAddrV4, beats: Beats, malformed: MalformedCounter) {
    loop {
        let Err(error) = follow(&id, address, &beats, &malformed).await;
        if error.kind() == io::ErrorKind::InvalidData {
            malformed.count(PROTOCOL);
        }
        tracing::debug!(%address, %error, "a heartbeat subscription ended");
        tokio::time::sleep(RETRY).await;
    }
}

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
        let frames = timeout(SILENCE, connection.receive()).await??;
        match frames.first().and_then(|frame| Heartbeat::decode(frame)) {
            Some(beat) => beats.send((id.clone(), beat)).await.map_err(io::Error::other)?,
            None => malformed.count(PROTOCOL),
        }
        tokio::time::sleep(BEAT_GAP).await;
    }
}
