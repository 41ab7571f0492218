//! Watches one publisher, through a connection that subscribes to nothing. It closes when the publisher dies.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use lanyard_discovery::cortex::Topic;
use lanyard_discovery::printable;
use tokio::sync::mpsc;

use super::endpoint::Endpoint;
use crate::net::zmq::Connection;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The pause before connecting again. The kernel closes a dead process's sockets one by one, so its listener may
/// outlast the connection by a moment.
const AFTER_CLOSE: Duration = Duration::from_millis(50);
const MAX_MESSAGE: usize = 1024;

/// What is known of a publisher's socket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// The socket is open. It can be relayed only if it has shown itself to be a publisher's, so that a client cannot
    /// open any other socket to the LAN.
    Open { can_relay: bool },
    /// The publisher has died.
    Gone,
}

/// A change in the state of a topic's publisher.
pub struct Report {
    pub topic: Topic,
    /// The number of the registration that this is about.
    pub serial: u64,
    pub state: State,
}

/// Reports each change in the state of a topic's publisher, until it is gone. `was_open` says whether its socket has
/// been seen open before.
pub async fn watch(topic: Topic, serial: u64, mut was_open: bool, reports: mpsc::UnboundedSender<Report>) {
    let Some(endpoint) = Endpoint::of(&topic.address) else { return };
    let mut last_reported = None;
    // This reports a state unless it was the last one reported, and says whether it did.
    let mut report = |state| {
        if last_reported == Some(state) {
            return false;
        }
        last_reported = Some(state);
        reports.send(Report { topic: topic.clone(), serial, state }).is_ok()
    };
    for attempt in 0_u64.. {
        let is_gone = match (endpoint.connect().await.map_err(|error| error.kind()), &endpoint) {
            (Ok(stream), _) => {
                let connection = Connection::open(stream, "SUB", MAX_MESSAGE).await;
                let publisher = connection.ok().filter(|connection| connection.peer_type.ends_with("PUB"));
                report(State::Open { can_relay: publisher.is_some() });
                was_open = true;
                if let Some(mut connection) = publisher {
                    let _ = connection.receive().await;
                    tokio::time::sleep(AFTER_CLOSE).await;
                    continue;
                }
                false
            }
            (Err(ErrorKind::PermissionDenied), Endpoint::Ipc(path)) if is_listening(path) => {
                let is_change = report(State::Open { can_relay: false });
                if is_change {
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
            report(State::Gone);
            return;
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Whether a program listens on a Unix socket. The kernel lists the sockets of this network namespace to any user.
fn is_listening(path: &Path) -> bool {
    const LISTENING_FLAGS: &str = "00010000";
    let table = std::fs::read_to_string("/proc/net/unix").unwrap_or_default();
    let name = format!(" {}", path.display());
    table.lines().any(|row| row.ends_with(&name) && row.split_whitespace().nth(3) == Some(LISTENING_FLAGS))
}
