//! Serves HTTP with limits, so that idle or slow clients cannot pile up.

use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 32 * 1024;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves `router` until dropped.
pub async fn serve(listener: impl Listener, router: Router) {
    accept(listener, move |io| serve_connection(io, router.clone())).await
}

/// Runs `handle` for each connection, and closes at once those past the limit.
pub async fn accept<L: Listener, F>(mut listener: L, handle: impl Fn(L::Io) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    loop {
        let (io, _) = listener.accept().await;
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            connections.spawn(handle(io));
        }
    }
}

/// Serves `router` on one connection.
pub async fn serve_connection(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, router: Router) {
    let mut http = hyper::server::conn::http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    if let Err(error) = http.serve_connection(TokioIo::new(io), TowerToHyperService::new(router)).await {
        tracing::debug!(%error, "an HTTP connection ended early");
    }
}
