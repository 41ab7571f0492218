//! Brings the link up, and brings it up again: dialling or listening, TLS, and the hello.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::OptionFuture;
use lanyard_discovery::printable;
use lanyard_pacing::Backoff;
use lanyard_telemetry::http::count_refusal;
use rustls::pki_types::ServerName;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsStream;

use crate::bridge::Bridge;
use crate::credentials::{Credentials, SERVER_NAME};
use crate::error::LinkError;
use crate::message::{Hello, Message};
use crate::session;
use crate::socket::Socket;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Past this many, the oldest unfinished handshake is dropped, so that idle strangers cannot lock the other end out.
const MAX_HANDSHAKES: usize = 64;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// Which end of the TCP connection this gateway is. Nothing else depends on it.
#[derive(Debug)]
pub enum Endpoint {
    Listen(TcpListener),
    /// `host:port`, looked up again at each attempt.
    Connect(String),
}

/// Keeps the link up, for ever. Dropping the future ends the link.
pub async fn run(bridge: Arc<Bridge>, endpoint: Endpoint, credentials: Credentials) {
    match endpoint {
        Endpoint::Listen(listener) => listen(bridge, listener, credentials).await,
        Endpoint::Connect(address) => dial(bridge, &address, credentials).await,
    }
}

async fn dial(bridge: Arc<Bridge>, address: &str, credentials: Credentials) {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        let attempt = async {
            let tcp =
                timeout(HANDSHAKE_TIMEOUT, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into()));
            let socket = Socket::new(tcp.map_err(|error| LinkError::Unreachable(address.to_owned(), error))?)?;
            let name = ServerName::try_from(SERVER_NAME).map_err(|_| LinkError::Credentials)?;
            in_time(async { greet(&bridge, credentials.connector.connect(name, socket).await?.into(), false).await })
                .await
        };
        let error = match attempt.await {
            Ok((tls, remote)) => {
                let started = Instant::now();
                let error = session::run(bridge.clone(), tls, remote).await;
                // A link that keeps failing as soon as it is up still backs off.
                if started.elapsed() > LONGEST_PAUSE {
                    backoff.reset();
                }
                error
            }
            Err(error) => error,
        };
        bridge.failed(&error);
        tokio::time::sleep(backoff.next_pause(fastrand::f32())).await;
    }
}

async fn listen(bridge: Arc<Bridge>, listener: TcpListener, credentials: Credentials) {
    let (mut handshakes, mut oldest_first) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    let mut link = None;
    loop {
        tokio::select! {
            Some(error) = OptionFuture::from(link.as_mut()) => {
                link = None;
                bridge.failed(&error);
            }
            Some(joined) = handshakes.join_next() => match joined {
                Ok(Ok((tls, remote))) if link.is_none() => link = Some(session::run(bridge.clone(), tls, remote).boxed()),
                Ok(Err(error @ (LinkError::Credentials | LinkError::Sites(_)))) => bridge.failed(&error),
                // A port scan says nothing about the link.
                Ok(Err(error)) => {
                    count_refusal("malformed");
                    tracing::debug!(%error, "a connection was not a gateway's");
                }
                // It lost a race for the link, or made room for a newer handshake.
                Ok(Ok(_)) | Err(_) => {}
            },
            accepted = listener.accept() => {
                let Ok((tcp, _)) = accepted else {
                    tokio::time::sleep(FIRST_PAUSE).await;
                    continue;
                };
                oldest_first.retain(|handshake| !handshake.is_finished());
                if oldest_first.len() >= MAX_HANDSHAKES {
                    count_refusal("busy");
                    oldest_first.pop_front().inspect(AbortHandle::abort);
                }
                let (bridge, acceptor, is_busy) = (bridge.clone(), credentials.acceptor.clone(), link.is_some());
                let handshake = async move { greet(&bridge, acceptor.accept(Socket::new(tcp)?).await?.into(), is_busy).await };
                oldest_first.push_back(handshakes.spawn(in_time(handshake)));
            }
        }
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    timeout(HANDSHAKE_TIMEOUT, step).await.unwrap_or(Err(LinkError::Silent))
}

/// Exchanges hellos, and returns the other gateway's name.
async fn greet(
    bridge: &Bridge,
    mut tls: TlsStream<Socket>,
    busy: bool,
) -> Result<(TlsStream<Socket>, String), LinkError> {
    let (name, sites) = (bridge.settings.name.clone(), bridge.settings.sites);
    let ours = Hello { name, site_id: sites.local, remote_site_id: sites.remote, busy };
    let sent = async {
        Message::Hello(ours.clone()).write(&mut tls).await?;
        tls.flush().await
    };
    // If the other end has refused our certificate, its alert says more than our failed write.
    let sent = sent.await;
    let Message::Hello(mut theirs) = Message::read(&mut tls).await? else {
        return Err(LinkError::Protocol("it did not say hello"));
    };
    sent?;
    theirs.name = printable(theirs.name.as_bytes()).chars().take(255).collect();
    agree(&ours, &theirs).map_err(LinkError::Sites)?;
    if ours.busy || theirs.busy {
        return Err(LinkError::Busy);
    }
    Ok((tls, theirs.name))
}

fn agree(ours: &Hello, theirs: &Hello) -> Result<(), String> {
    let Hello { name: us, site_id: here, remote_site_id: expected, .. } = ours;
    let Hello { name: them, site_id: there, remote_site_id: assumed, .. } = theirs;
    if here == there {
        return Err(format!("the site ids clash: {us} here and {them} at the other end are both site {here}"));
    }
    if (here, expected) != (assumed, there) {
        return Err(format!(
            "the site ids clash: {us} here is site {here} and expects site {expected}, but {them} at the other end is \
             site {there} and expects site {assumed}"
        ));
    }
    Ok(())
}
