//! For `scan`: asks whichever service has the socket, a sidecar or Cortex's own daemon.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lanyard_discovery::cortex::{self, Command, PROTOCOL, Request, Response, Topic};
use tokio::net::UnixStream;
use tokio::sync::watch;

use super::addresses::own_addresses;
use crate::net::Attached;
use crate::net::zmq::Connection;
use crate::peers::{Placement, Table};

const GAP: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RESPONSE: usize = 4 << 20;

/// Keeps the service's nodes in the table. It never ends.
pub async fn follow(socket: PathBuf, host: String, attached: watch::Receiver<Attached>, table: Arc<Table>) {
    let (mut placement, mut has_complained) = (Placement::new(table, PROTOCOL), false);
    loop {
        let topics = async { tokio::time::timeout(TIMEOUT, list(&socket)).await? }.await.unwrap_or_else(|error| {
            if !std::mem::replace(&mut has_complained, true) {
                tracing::warn!(%error, "no Cortex discovery service answers on {}", socket.display());
            }
            Vec::new()
        });
        let attached = attached.borrow().clone();
        placement.set_subnets(attached.keys().copied().collect());
        let peers = cortex::describe(&host, &own_addresses(&attached), &topics, |_| None);
        placement.publish_all(peers.into_iter().map(Arc::new).collect(), false);
        tokio::time::sleep(GAP).await;
    }
}

async fn list(socket: &Path) -> io::Result<Vec<Topic>> {
    let mut connection = Connection::open(UnixStream::connect(socket).await?, "REQ", MAX_RESPONSE).await?;
    connection.send(&[Vec::new(), Request { command: Command::List, topic_name: None, topic: None }.encode()]).await?;
    let frames = connection.receive().await?;
    frames.last().and_then(|body| Response::listed(body)).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
