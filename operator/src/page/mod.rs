//! The live page: read-only, and by default on loopback, where only a port-forward reaches it.

mod feed;
mod model;
mod rows;
mod socket;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use axum::extract::{Path, Request, State, WebSocketUpgrade};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use futures::StreamExt;
use lanyard_telemetry::http;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::cli::Options;
pub use model::PageModel;

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8081);
const MAX_VIEWERS: usize = 64;
/// The page sends nothing but the answers to pings.
const MAX_MESSAGE: usize = 1024;
/// The content security policy. Nothing runs or loads but the page's own files, whatever a peer calls itself.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
/// The path, the content type and the text of each of the page's files.
const ASSETS: [(&str, &str, &str); 20] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/style.css", "text/css", include_str!("assets/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/main.js", "text/javascript", include_str!("assets/main.js")),
    ("/connection.js", "text/javascript", include_str!("assets/connection.js")),
    ("/status.js", "text/javascript", include_str!("assets/status.js")),
    ("/store.js", "text/javascript", include_str!("assets/store.js")),
    ("/search.js", "text/javascript", include_str!("assets/search.js")),
    ("/problems.js", "text/javascript", include_str!("assets/problems.js")),
    ("/links.js", "text/javascript", include_str!("assets/links.js")),
    ("/map.js", "text/javascript", include_str!("assets/map.js")),
    ("/pager.js", "text/javascript", include_str!("assets/pager.js")),
    ("/table.js", "text/javascript", include_str!("assets/table.js")),
    ("/devices.js", "text/javascript", include_str!("assets/devices.js")),
    ("/workloads.js", "text/javascript", include_str!("assets/workloads.js")),
    ("/detail.js", "text/javascript", include_str!("assets/detail.js")),
    ("/recent.js", "text/javascript", include_str!("assets/recent.js")),
    ("/input.js", "text/javascript", include_str!("assets/input.js")),
    ("/dom.js", "text/javascript", include_str!("assets/dom.js")),
    ("/text.js", "text/javascript", include_str!("assets/text.js")),
];

#[derive(Clone)]
struct Page {
    model: PageModel,
    /// Each open event stream holds one of its [`MAX_VIEWERS`] permits.
    viewers: Arc<Semaphore>,
}

/// Serves the page for as long as the process runs. If the default address is taken, the operator goes on without the
/// page. If the address in `--page-listen` is taken, that is an error.
pub async fn start(options: &Options, model: PageModel) -> anyhow::Result<()> {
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
    let page = Page { model, viewers: Arc::new(Semaphore::new(MAX_VIEWERS)) };
    let mut router = Router::new();
    for (path, content_type, text) in ASSETS {
        router = router.route(path, get(([(header::CONTENT_TYPE, content_type)], text)));
    }
    let router = router
        .route("/socket", get(upgrade))
        .route("/events", get(events))
        .route("/peers/{name}", get(peer))
        .with_state(page)
        .layer(middleware::from_fn_with_state(address.ip().is_loopback(), guard));
    tokio::spawn(http::serve(listener, router));
    Ok(())
}

/// Adds the security headers. On loopback it also refuses a request that names any host but localhost or an address,
/// because a web site can point a name of its own at 127.0.0.1, and the browser would then let that site in.
async fn guard(State(is_on_loopback): State<bool>, request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let is_direct =
        |host: &str| host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    if is_on_loopback && host.is_some_and(|host| !is_direct(host.host())) {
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

/// The events that keep one page current, over a WebSocket.
async fn upgrade(State(page): State<Page>, headers: HeaderMap, upgrade: WebSocketUpgrade) -> Response {
    // A browser lets any site open a WebSocket, and only says which site that is.
    let origin = headers.get(header::ORIGIN).map(|origin| Uri::try_from(origin.as_bytes()).unwrap_or_default());
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    if origin.is_some_and(|origin| origin.authority() != host.as_ref()) {
        return (StatusCode::FORBIDDEN, "only the page itself may connect\n").into_response();
    }
    let Ok(permit) = page.viewers.try_acquire_owned() else { return too_many_viewers() };
    let upgrade = upgrade.max_message_size(MAX_MESSAGE).max_frame_size(MAX_MESSAGE);
    upgrade.on_upgrade(|socket| socket::serve(socket, feed::events(page.model, permit)))
}

/// The same as server-sent events, for a page behind a proxy that passes no WebSocket.
async fn events(State(page): State<Page>) -> Response {
    let Ok(permit) = page.viewers.try_acquire_owned() else { return too_many_viewers() };
    let events = feed::events(page.model, permit).map(|(name, data)| Event::default().event(name).json_data(data));
    Sse::new(events).into_response()
}

fn too_many_viewers() -> Response {
    (StatusCode::TOO_MANY_REQUESTS, format!("the page has {MAX_VIEWERS} viewers already\n")).into_response()
}

/// One whole PeerNode.
async fn peer(State(page): State<Page>, Path(name): Path<String>) -> Response {
    match page.model.get(&name) {
        Some(object) => Json(&*object).into_response(),
        None => (StatusCode::NOT_FOUND, "there is no such PeerNode\n").into_response(),
    }
}
