//! One server's handshake, and then its live updates.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_discovery::krill::{EventStream, Node, Nodes};
use lanyard_pacing::Backoff;
use reqwest::header::{ACCEPT, AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, Response};
use tokio::time::timeout;

use super::credentials::Credential;
use crate::net::tls::{Fingerprint, Verifier};

const TIMEOUT: Duration = Duration::from_secs(10);
/// A server does not announce a deleted node, so all are fetched again this often.
const RESYNC_INTERVAL: Duration = Duration::from_secs(300);
/// The interval of TCP keepalives, which are needed because the event stream has none of its own.
const KEEPALIVE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const MAX_CERTIFICATE: usize = 64 * 1024;

/// All that a job rests on. When any of it changes, the job is replaced.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub address: SocketAddr,
    pub session: Option<String>,
    pub credential: Credential,
    /// The certificate that the server must show. Without one, the job only fetches the certificate.
    pub certificate: Option<Fingerprint>,
}

/// What a job reports as it goes.
pub enum Progress {
    /// The server's certificate was fetched.
    Certificate(Fingerprint),
    /// All the server's nodes were fetched.
    Nodes(Nodes),
    /// The event stream is open, which completes the handshake.
    Streaming,
    /// One node has changed.
    Node(Node),
    /// This many messages were dropped.
    Malformed(usize),
    Failed(Failure),
}

/// Why a handshake failed. Any text in it is this program's own, and never the server's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Network(String),
    /// The server refused the credential with this status.
    Auth(u16),
    /// The server showed this certificate, which is not the pinned one.
    Changed(Fingerprint),
    /// `GET /trust` gave another certificate than the one that it was served with.
    Inconsistent,
}

/// Runs until the certificate is fetched or the credential is refused, and otherwise for ever.
pub async fn run(plan: Plan, report: impl Fn(Progress)) {
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        let started = Instant::now();
        match attempt(&plan, &report).await {
            Ok(()) if plan.certificate.is_none() => return,
            Ok(()) => {}
            Err(failure @ Failure::Auth(_)) => return report(Progress::Failed(failure)),
            Err(failure) => report(Progress::Failed(failure)),
        }
        if started.elapsed() > LONGEST_PAUSE {
            backoff.reset();
        }
        tokio::time::sleep(backoff.next_pause(fastrand::f32())).await;
    }
}

/// Does what the plan calls for, once.
async fn attempt(plan: &Plan, report: &impl Fn(Progress)) -> Result<(), Failure> {
    let server = Server::new(plan).ok_or_else(|| network("no HTTPS client can be made"))?;
    if plan.certificate.is_none() {
        let certificate = fetch_certificate(&server).await?;
        report(Progress::Certificate(certificate));
        return Ok(());
    }
    follow_nodes(&server, &plan.credential, report).await
}

/// Fetches the certificate that a server says it has, and checks that it is the one that it uses.
async fn fetch_certificate(server: &Server) -> Result<Fingerprint, Failure> {
    // No credential is sent, so a refusal says nothing about the credential.
    let response = server.get("trust", HeaderMap::new()).await.map_err(|failure| match failure {
        Failure::Auth(status) => Failure::Network(format!("GET /trust answered {status}")),
        other => other,
    })?;
    let given = Fingerprint::of(&body(response, MAX_CERTIFICATE).await?);
    server.verifier.unexpected().filter(|shown| *shown == given).ok_or(Failure::Inconsistent)
}

/// Fetches all of a server's nodes, and then follows its event stream until that ends or it is time to fetch again.
async fn follow_nodes(server: &Server, credential: &Credential, report: &impl Fn(Progress)) -> Result<(), Failure> {
    let mut headers = authorization(credential);
    let listed = body(server.get("nodes", headers.clone()).await?, Nodes::MAX_BYTES).await?;
    let (nodes, malformed) = Nodes::parse(&listed).map_err(network)?;
    drop(listed);
    report(Progress::Malformed(malformed));
    report(Progress::Nodes(nodes));

    headers.insert(ACCEPT, HeaderValue::from_static("text/event-stream"));
    let mut response = server.get("sse", headers).await?;
    let mut events = EventStream::default();
    report(Progress::Streaming);
    let follow = async {
        // A stream that breaks is no failure until the next attempt has failed too.
        while let Ok(Some(chunk)) = response.chunk().await {
            for data in events.push(&chunk).map_err(network)? {
                report(Node::parse(&data).map_or(Progress::Malformed(1), Progress::Node));
            }
        }
        Ok(())
    };
    timeout(RESYNC_INTERVAL, follow).await.unwrap_or(Ok(()))
}

/// An HTTPS client for one server.
struct Server {
    address: SocketAddr,
    client: Client,
    verifier: Arc<Verifier>,
    is_pinned: bool,
}

impl Server {
    fn new(plan: &Plan) -> Option<Self> {
        let (verifier, tls) = Verifier::with_config(plan.certificate.clone()).ok()?;
        let builder =
            Client::builder().tls_backend_preconfigured(tls).no_proxy().redirect(reqwest::redirect::Policy::none());
        let client =
            builder.tcp_keepalive(KEEPALIVE).tcp_keepalive_interval(KEEPALIVE).tcp_keepalive_retries(3).build().ok()?;
        Some(Self { address: plan.address, client, verifier, is_pinned: plan.certificate.is_some() })
    }

    async fn get(&self, path: &str, headers: HeaderMap) -> Result<Response, Failure> {
        let request = self.client.get(format!("https://{}/{path}", self.address)).headers(headers).send();
        let result = timeout(TIMEOUT, request).await.map_err(|_| network("it does not answer"))?;
        let response = result.map_err(|error| {
            tracing::debug!(?error, "a request to a Krill server failed");
            match self.verifier.unexpected() {
                Some(shown) if self.is_pinned => Failure::Changed(shown),
                _ => network("no HTTPS connection can be made"),
            }
        })?;
        match response.status().as_u16() {
            200 => Ok(response),
            status @ (401 | 403) => Err(Failure::Auth(status)),
            status => Err(network(format!("GET /{path} answered {status}"))),
        }
    }
}

fn network(reason: impl ToString) -> Failure {
    Failure::Network(reason.to_string())
}

/// The headers that carry a credential. An API key goes in two, because older servers read one and newer ones the
/// other.
fn authorization(credential: &Credential) -> HeaderMap {
    let headers = match credential {
        Credential::ApiKey(key) => {
            vec![(HeaderName::from_static("x-api-key"), key.clone()), (AUTHORIZATION, format!("Bearer {key}"))]
        }
        Credential::Pin(pin) => vec![(AUTHORIZATION, format!("Bearer {}", pin.bearer()))],
    };
    let sensitive = |(name, text): (HeaderName, String)| {
        let mut value = HeaderValue::try_from(text).ok()?;
        value.set_sensitive(true);
        Some((name, value))
    };
    headers.into_iter().filter_map(sensitive).collect()
}

/// Reads a response's body, of at most `limit` bytes.
async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>, Failure> {
    let read = async {
        let mut body = Vec::new();
        // Many servers end a body by closing, without TLS's close_notify. One that is cut short will not parse.
        while let Ok(Some(chunk)) = response.chunk().await {
            if body.len() + chunk.len() > limit {
                return Err(network(format!("an answer is larger than {} KiB", limit >> 10)));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    };
    timeout(TIMEOUT, read).await.map_err(|_| network("an answer is too slow"))?
}
