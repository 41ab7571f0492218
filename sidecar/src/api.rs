//! The local API, for the programs in this sidecar's pod.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt};
use lanyard_crds::Presence;
use lanyard_telemetry::{flags, http};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::cli::Serving;
use crate::networks::Outputs;
use crate::table::{Table, Update};

const MAX_STREAMS: usize = 64;

#[derive(Clone, Debug)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        match text.strip_prefix("http://") {
            None if text.contains('/') || text.ends_with(".sock") => Ok(Self::Unix(text.into())),
            url => flags::listen_address(url.unwrap_or(text).trim_end_matches('/'))
                .map(Self::Tcp)
                .map_err(|advice| format!("{advice}, or a socket's path")),
        }
    }
}

/// Serves everything at `--api`, and only `health` at `--http-listen`. It binds now, so that a mistake stops the start.
pub async fn serve(options: &Serving, routes: Router, health: Router) -> anyhow::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();
    if let Some(address) = &options.api {
        servers.spawn(bind(address, routes.merge(health.clone())).await?);
    }
    if let Some(address) = options.http_listen {
        servers.spawn(bind(&Address::Tcp(address), health).await?);
    }
    Ok(servers)
}

async fn bind(address: &Address, router: Router) -> anyhow::Result<BoxFuture<'static, ()>> {
    match address {
        Address::Tcp(address) => {
            let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
            Ok(http::serve(listener, router).boxed())
        }
        Address::Unix(path) => {
            let (listener, file) = bind_socket(path).with_context(|| format!("cannot listen on {}", path.display()))?;
            Ok(http::serve(listener, router).map(move |()| drop(file)).boxed())
        }
    }
}

/// Takes over a socket file that nobody listens on.
pub fn bind_socket(path: &Path) -> anyhow::Result<(UnixListener, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "a file that is not a socket is there");
        ensure!(std::os::unix::net::UnixStream::connect(path).is_err(), "another program is listening there");
        fs::remove_file(path)?;
    } else if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let listener = UnixListener::bind(path)?;
    // The pod's program may run as any user. The folder decides who gets this far.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok((listener, SocketFile(path.to_owned())))
}

/// Dropping it removes the file.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn routes(Outputs { table, reports, .. }: Outputs) -> Router {
    let streams = (table.clone(), Streams::default());
    Router::new()
        .route("/v1/peers", get(async move || Json(table.specs())))
        .route("/v1/networks", get(async move || Json(reports.all())))
        .route("/v1/events", get(events).with_state(streams))
        .fallback((
            StatusCode::NOT_FOUND,
            "the routes to GET are /v1/peers, /v1/events, /v1/networks, /healthz, /readyz and /metrics\n",
        ))
}

/// The route that changes something. Only the pod can reach a Unix socket; a TCP port on the host network is open to all.
pub fn pod_routes(address: Option<&Address>, leave: CancellationToken) -> Router {
    let is_private = matches!(address, Some(Address::Unix(_)));
    let handler = async move || {
        if !is_private {
            return (StatusCode::FORBIDDEN, "this route is served only on a Unix socket\n");
        }
        leave.cancel();
        (StatusCode::ACCEPTED, "leaving\n")
    };
    Router::new().route("/v1/leave", post(handler))
}

/// Serves server-sent events to a limited number of clients.
#[derive(Clone)]
pub struct Streams(Arc<Semaphore>);

impl Default for Streams {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_STREAMS)))
    }
}

impl Streams {
    pub fn respond(self, events: impl Stream<Item = Result<Event, axum::Error>> + Send + 'static) -> Response {
        let Ok(permit) = self.0.try_acquire_owned() else {
            return (StatusCode::TOO_MANY_REQUESTS, format!("{MAX_STREAMS} event streams are open already\n"))
                .into_response();
        };
        Sse::new(events.inspect(move |_| _ = permit.num_permits())).keep_alive(KeepAlive::default()).into_response()
    }
}

async fn events(State((table, streams)): State<(Arc<Table>, Streams)>) -> Response {
    streams.respond(futures::stream::unfold((table.follow(), table), async |(mut feed, table)| {
        Some((event(&table, feed.next().await), (feed, table)))
    }))
}

fn event(table: &Table, update: Update) -> Result<Event, axum::Error> {
    match update {
        Update::Snapshot(all) => {
            Event::default().event("snapshot").json_data(all.iter().map(|one| table.spec(one)).collect::<Vec<_>>())
        }
        Update::Change(sighting) => {
            let name = match sighting.presence {
                Presence::Present => "present",
                Presence::Lost => "lost",
                Presence::Departed => "departed",
            };
            Event::default().event(name).json_data(table.spec(&sighting))
        }
    }
}
