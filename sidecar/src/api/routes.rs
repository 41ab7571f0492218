//! The routes that do not belong to any one protocol.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::response::sse::Event;
use axum::routing::{get, post};
use axum::{Json, Router};
use lanyard_cluster::Unlisted;
use lanyard_crds::Presence;
use tokio_util::sync::CancellationToken;

use super::server::Address;
use super::streams::Streams;
use crate::net::Reports;
use crate::peers::{Table, Update};

/// The routes that only read.
pub fn routes(table: Arc<Table>, reports: Reports) -> Router {
    let events_state = (table.clone(), Streams::default());
    let unlisted_state = (table.clone(), reports.clone());
    Router::new()
        .route("/v1/peers", get(async move || Json(table.specs())))
        .route("/v1/networks", get(async move || Json(reports.all())))
        .route("/v1/unlisted", get(unlisted).with_state(unlisted_state))
        .route("/v1/events", get(events).with_state(events_state))
        .fallback((
            StatusCode::NOT_FOUND,
            "the routes to GET are /v1/peers, /v1/events, /v1/networks, /v1/unlisted, /healthz, /readyz and /metrics\n",
        ))
}

/// The route that changes something. It works only on a Unix socket, which only the pod can reach; a TCP port on the
/// host network is open to all.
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

async fn unlisted(State((table, reports)): State<(Arc<Table>, Reports)>) -> Json<Vec<Unlisted>> {
    Json(table.unlisted(&reports.all()))
}

/// Streams a snapshot of the table, and then each change.
async fn events(State((table, streams)): State<(Arc<Table>, Streams)>) -> Response {
    let events = futures::stream::unfold((table.follow(), table), async |(mut feed, table)| {
        let update = feed.next().await;
        Some((event(&table, update), (feed, table)))
    });
    streams.respond(events)
}

fn event(table: &Table, update: Update) -> Result<Event, axum::Error> {
    match update {
        Update::Snapshot(all) => {
            let specs: Vec<_> = all.iter().map(|sighting| table.spec(sighting)).collect();
            Event::default().event("snapshot").json_data(specs)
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
