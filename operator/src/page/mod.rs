//! The live page: read-only, and by default on loopback, where only a port-forward reaches it.

mod board;
mod feed;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use axum::extract::{Path, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::sse::{KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
pub use board::Board;
use futures::StreamExt;
use kube::Client;
use lanyard_telemetry::http;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::cli::Options;

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8081);
const MAX_VIEWERS: usize = 16;
/// Nothing runs or loads but the page's own files, whatever a peer calls itself.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const ASSETS: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/style.css", "text/css", include_str!("assets/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/main.js", "text/javascript", include_str!("assets/main.js")),
    ("/dom.js", "text/javascript", include_str!("assets/dom.js")),
    ("/map.js", "text/javascript", include_str!("assets/map.js")),
    ("/table.js", "text/javascript", include_str!("assets/table.js")),
    ("/detail.js", "text/javascript", include_str!("assets/detail.js")),
];

#[derive(Clone)]
struct Page {
    board: Board,
    client: Client,
    /// The operator may read SiteLinks only where it runs their gateways.
    has_links: bool,
    viewers: Arc<Semaphore>,
}

/// Serves it for as long as the process runs. Only an address that was asked for must be free.
pub async fn start(options: &Options, board: Board, client: Client) -> anyhow::Result<()> {
    let address = options.page_listen.unwrap_or(DEFAULT_ADDRESS);
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot serve the live page on {address}; see --page-listen"));
    let listener = match listener {
        Err(error) if options.page_listen.is_none() => {
            tracing::warn!("{error:#}");
            return Ok(());
        }
        bound => bound?,
    };
    let page = Page {
        board,
        client,
        has_links: options.gateway_template.is_some(),
        viewers: Arc::new(Semaphore::new(MAX_VIEWERS)),
    };
    let assets = ASSETS
        .into_iter()
        .fold(Router::new(), |all, (path, kind, text)| all.route(path, get(([(header::CONTENT_TYPE, kind)], text))));
    let router = assets.route("/events", get(events)).route("/peers/{name}", get(peer)).with_state(page);
    tokio::spawn(http::serve(
        listener,
        router.layer(middleware::from_fn_with_state(address.ip().is_loopback(), guard)),
    ));
    Ok(())
}

/// Any web site can point a name of its own at 127.0.0.1, and would then be let in by the browser.
async fn guard(State(is_private): State<bool>, request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_direct =
        |host: &str| host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    if is_private && host.is_some_and(|host| !is_direct(host.host())) {
        return (StatusCode::MISDIRECTED_REQUEST, "open this page by its address, or as localhost\n").into_response();
    }
    let mut response = next.run(request).await;
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn events(State(page): State<Page>) -> Response {
    let Ok(permit) = page.viewers.try_acquire_owned() else {
        return (StatusCode::TOO_MANY_REQUESTS, format!("the page has {MAX_VIEWERS} viewers already\n"))
            .into_response();
    };
    let events = futures::stream::select(feed::peers(page.board), feed::topology(&page.client, page.has_links));
    Sse::new(events.inspect(move |_| _ = permit.num_permits())).keep_alive(KeepAlive::default()).into_response()
}

async fn peer(State(page): State<Page>, Path(name): Path<String>) -> Response {
    match page.board.get(&name) {
        Some(object) => Json(&*object).into_response(),
        None => (StatusCode::NOT_FOUND, "there is no such PeerNode\n").into_response(),
    }
}
