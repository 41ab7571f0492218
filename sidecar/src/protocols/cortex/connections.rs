//! The service's clients. Each has a task of its own, so one that is slow holds up no other.

use std::io;
use std::time::Duration;

use lanyard_discovery::cortex::{MAX_REQUEST, PROTOCOL, Request, Response};
use lanyard_telemetry::http::Limits;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

use crate::net::zmq::Connection;
use crate::protocols::context::MalformedCounter;

/// There is no idle timeout, because each publisher and each subscriber keeps an idle connection for as long as it
/// runs.
const LIMITS: Limits = Limits { connections: 4096, idle: Duration::MAX };

/// A client's request, and the channel for the service's response.
pub struct Call {
    pub request: Request,
    pub reply: oneshot::Sender<Response>,
}

/// Accepts clients, and sends their requests to `calls`.
pub async fn serve(listener: UnixListener, calls: mpsc::Sender<Call>, malformed: MalformedCounter) {
    let handle = |stream| {
        let calls = calls.clone();
        let malformed = malformed.clone();
        async move {
            let result = answer_requests(stream, &calls, &malformed).await;
            if result.is_err_and(|error| error.kind() == io::ErrorKind::InvalidData) {
                malformed.count(PROTOCOL);
            }
        }
    };
    LIMITS.accept(listener, handle).await;
}

/// Serves one client until its connection ends.
async fn answer_requests(
    stream: UnixStream,
    calls: &mpsc::Sender<Call>,
    malformed: &MalformedCounter,
) -> io::Result<()> {
    // A request somewhat past the limit is still read, so that it can be answered.
    let mut connection = Connection::open(stream, "REP", 8 * MAX_REQUEST).await?;
    loop {
        let mut frames = connection.receive().await?;
        // The frames up to the first empty one are the client's envelope, and go back as they came.
        let envelope_len = frames.iter().position(Vec::is_empty).map_or(0, |delimiter| delimiter + 1);
        let body = frames.split_off(envelope_len);
        let request = match &body[..] {
            [bytes] if bytes.len() <= MAX_REQUEST => Request::decode(bytes),
            _ => Err(format!("a request must be one frame of at most {MAX_REQUEST} bytes")),
        };
        let response = match request {
            Ok(request) => {
                let (reply, answer) = oneshot::channel();
                calls.send(Call { request, reply }).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
                answer.await.map_err(io::Error::other)?
            }
            Err(reason) => {
                malformed.count(PROTOCOL);
                Response::unreadable(&reason)
            }
        };
        frames.push(response.encode());
        connection.send(&frames).await?;
    }
}
