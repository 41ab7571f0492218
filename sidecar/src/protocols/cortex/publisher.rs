//! Watches one publisher, through a connection that subscribes to nothing. It closes when the publisher dies.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use lanyard_discovery::cortex::Topic;
use lanyard_discovery::printable;
use tokio::sync::mpsc;

use super::endpoint::Endpoint;
use crate::net::zmq::Connection;

const RETRY: Duration = Duration::from_secs(1);
/// The kernel closes a dead process's sockets one by one, so its listener may outlast the connection by a moment.
const AFTER_CLOSE: Duration = Duration::from_millis(50);
const MAX_MESSAGE: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum News {
    /// Only what has shown itself to be a publisher is relayed, so a client cannot open any other socket to the LAN.
    Open {
        can_relay: bool,
    },
    Gone,
}

pub struct Report {
    pub topic: Topic,
    pub serial: u64,
    pub news: News,
}

pub async fn watch(topic: Topic, serial: u64, mut was_open: bool, reports: mpsc::UnboundedSender<Report>) {
    let Some(endpoint) = Endpoint::of(&topic.address) else { return };
    let mut told = None;
    let mut tell = |news| {
        let is_new = told.replace(news) != Some(news);
        is_new && reports.send(Report { topic: topic.clone(), serial, news }).is_ok()
    };
    for attempt in 0_u64.. {
        let is_gone = match (endpoint.connect().await.map_err(|error| error.kind()), &endpoint) {
            (Ok(stream), _) => {
                let connection = Connection::open(stream, "SUB", MAX_MESSAGE).await;
                let publisher = connection.ok().filter(|connection| connection.peer_type.ends_with("PUB"));
                tell(News::Open { can_relay: publisher.is_some() });
                was_open = true;
                if let Some(mut connection) = publisher {
                    let _ = connection.receive().await;
                    tokio::time::sleep(AFTER_CLOSE).await;
                    continue;
                }
                false
            }
            (Err(ErrorKind::PermissionDenied), Endpoint::Ipc(path)) if is_listening(path) => {
                if tell(News::Open { can_relay: false }) {
                    let topic = printable(topic.name.as_bytes());
                    tracing::warn!(topic, "a publisher's socket is another user's, so it cannot be relayed");
                }
                was_open = true;
                false
            }
            // A socket file that nobody listens on is a dead publisher's, unless a new one is just about to replace it.
            (Err(ErrorKind::ConnectionRefused), Endpoint::Ipc(_)) => was_open || attempt > 0,
            (Err(ErrorKind::ConnectionRefused | ErrorKind::NotFound | ErrorKind::PermissionDenied), _) => was_open,
            _ => false,
        };
        if is_gone {
            tell(News::Gone);
            return;
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// The kernel lists the Unix sockets of this network namespace to anyone.
fn is_listening(path: &Path) -> bool {
    const ACCEPTS: &str = "00010000";
    let table = std::fs::read_to_string("/proc/net/unix").unwrap_or_default();
    let name = format!(" {}", path.display());
    table.lines().any(|row| row.ends_with(&name) && row.split_whitespace().nth(3) == Some(ACCEPTS))
}
