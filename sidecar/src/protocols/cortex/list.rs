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

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RESPONSE: usize = 4 << 20;

/// Keeps the service's nodes in the table. It never ends.
pub async fn follow(socket: PathBuf, host: String, attached: watch::Receiver<Attached>, table: Arc<Table>) {
    let mut placement = Placement::new(table, PROTOCOL);
    let mut has_warned = false;
    loop {
        let listed = tokio::time::timeout(TIMEOUT, list(&socket)).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
        if let Err(error) = &listed
            && !has_warned
        {
            tracing::warn!(%error, "no Cortex discovery service answers on {}", socket.display());
            has_warned = true;
        }
        let topics = listed.unwrap_or_default();
        let attached = attached.borrow().clone();
        placement.set_subnets(attached.keys().copied().collect());
        let peers = cortex::describe(&host, &own_addresses(&attached), &topics, |_| None);
        placement.publish_all(peers.into_iter().map(Arc::new).collect(), false);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Asks the service for all its topics.
async fn list(socket: &Path) -> io::Result<Vec<Topic>> {
    let mut connection = Connection::open(UnixStream::connect(socket).await?, "REQ", MAX_RESPONSE).await?;
    let request = Request { command: Command::List, topic_name: None, topic: None };
    // A REQ socket puts an empty frame before each request.
    connection.send(&[Vec::new(), request.encode()]).await?;
    let frames = connection.receive().await?;
    frames.last().and_then(|body| Response::listed(body)).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
