//! The service's clients. Each has a task of its own, so one that is slow holds up no other.

use std::io;
use std::time::Duration;

use lanyard_discovery::cortex::{MAX_REQUEST, PROTOCOL, Request, Response};
use lanyard_telemetry::http::Limits;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};

use crate::net::zmq::Connection;
use crate::protocols::context::MalformedCounter;

/// Each publisher and each subscriber keeps a connection, idle, for as long as it runs.
const LIMITS: Limits = Limits { connections: 4096, idle: Duration::MAX };

pub struct Call {
    pub request: Request,
    pub reply: oneshot::Sender<Response>,
}

pub async fn serve(listener: UnixListener, calls: mpsc::Sender<Call>, malformed: MalformedCounter) {
    let handle = |stream| {
        let (calls, malformed) = (calls.clone(), malformed.clone());
        async move {
            if converse(stream, &calls, &malformed).await.is_err_and(|error| error.kind() == io::ErrorKind::InvalidData)
            {
                malformed.count(PROTOCOL);
            }
        }
    };
    LIMITS.accept(listener, handle).await;
}

async fn converse(stream: UnixStream, calls: &mpsc::Sender<Call>, malformed: &MalformedCounter) -> io::Result<()> {
    // A request somewhat past the limit is still read, so that it can be answered.
    let mut connection = Connection::open(stream, "REP", 8 * MAX_REQUEST).await?;
    loop {
        let mut frames = connection.receive().await?;
        // The frames up to an empty one are the client's own, and go back as they came.
        let body = frames.split_off(frames.iter().position(Vec::is_empty).map_or(0, |n| n + 1));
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
