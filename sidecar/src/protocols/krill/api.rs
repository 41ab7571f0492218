//! Krill's part of the local API.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get, post};
use axum::{Json, Router};
use lanyard_discovery::krill::{InstallId, Node};
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::sync::broadcast;

use super::credentials::Credential;
use super::servers::{Servers, TrustError, Update};
use crate::api::{Address, Streams};

const MAX_BODY: usize = 16 * 1024;

/// A status, and the text of the body.
type Reply = (StatusCode, String);

#[derive(Clone)]
struct Context {
    servers: Arc<Servers>,
    streams: Streams,
    /// Whether the API is on a Unix socket, which only this pod can reach.
    is_socket: bool,
}

/// Krill's routes. They take credentials, and give out what credentials have fetched, so they are not served to the
/// LAN.
pub fn routes(servers: Arc<Servers>, address: Option<&Address>) -> Router {
    let routes = [("/trust", post(trust)), ("/v1/krill/nodes", get(nodes)), ("/v1/krill/events", get(events))];
    let is_on_lan = matches!(address, Some(Address::Tcp(address)) if !address.ip().is_loopback());
    let refusal = || any((StatusCode::FORBIDDEN, "this route is served only on a Unix socket, or on loopback\n"));
    let mut router = Router::new();
    for (path, route) in routes {
        router = router.route(path, if is_on_lan { refusal() } else { route });
    }
    let context =
        Context { servers, streams: Streams::default(), is_socket: matches!(address, Some(Address::Unix(_))) };
    router.layer(DefaultBodyLimit::max(MAX_BODY)).with_state(context)
}

/// Handles `POST /trust`. The body is read as any JSON, because serde's error about a field would quote its value,
/// which may be a secret.
async fn trust(State(context): State<Context>, body: Result<Json<Value>, JsonRejection>) -> Result<Reply, Reply> {
    let bad_request = |message: &str| (StatusCode::BAD_REQUEST, format!("{message}\n"));
    let Json(body) = body.map_err(|rejection| (rejection.status(), rejection.body_text() + "\n"))?;
    let text = |key: &str| match &body[key] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text)),
        _ => Err(bad_request(&format!("{key} must be a string"))),
    };
    let id = text("id")?.ok_or_else(|| bad_request("id must be the server's installId"))?;
    let id: InstallId = id.parse().map_err(bad_request)?;
    let credential = match (text("apiKey")?, text("pin")?) {
        (Some(key), _) => Some(Credential::api_key(key).map_err(|error| bad_request(&format!("apiKey: {error}")))?),
        (_, Some(pin)) => Some(Credential::pin(pin).map_err(|error| bad_request(&format!("pin: {error}")))?),
        _ => None,
    };
    // On the host network, any pod of the Node can reach loopback. Such a client may give a credential of its own, but
    // may not use this pod's.
    if credential.is_none() && !context.is_socket {
        return Err((
            StatusCode::FORBIDDEN,
            "give apiKey or pin; the Secret's can be asked for only on a Unix socket\n".to_owned(),
        ));
    }
    match context.servers.trust(&id, credential, body["trustCert"] == true) {
        Ok(()) => Ok((StatusCode::OK, format!("trusting {id}\n"))),
        Err(TrustError::NotHeard) => {
            Err((StatusCode::NOT_FOUND, format!("no beacon of the server {id} has been heard\n")))
        }
        Err(TrustError::NoCredential) => {
            Err(bad_request("give apiKey or pin; --krill-credentials has none for this server"))
        }
    }
}

fn as_json(all: &BTreeMap<String, Vec<Arc<Node>>>) -> BTreeMap<&str, Vec<&RawValue>> {
    all.iter().map(|(id, nodes)| (&**id, nodes.iter().map(|node| &*node.json).collect())).collect()
}

async fn nodes(State(context): State<Context>) -> Response {
    Json(as_json(&context.servers.nodes())).into_response()
}

/// Streams a snapshot of all nodes, and then each node that changes. A client that falls behind gets a new snapshot.
async fn events(State(Context { servers, streams, .. }): State<Context>) -> Response {
    #[derive(Serialize)]
    struct Changed<'a> {
        server: String,
        node: &'a RawValue,
    }

    let not_subscribed: Option<broadcast::Receiver<Update>> = None;
    streams.respond(futures::stream::unfold((servers, not_subscribed), async |(servers, mut updates)| {
        let update = match &mut updates {
            Some(updates) => updates.recv().await.unwrap_or(Update::Snapshot),
            None => Update::Snapshot,
        };
        let event = match update {
            Update::Node(server, node) => {
                Event::default().event("node").json_data(Changed { server: server.to_string(), node: &node.json })
            }
            Update::Snapshot => {
                updates = Some(servers.updates.subscribe());
                Event::default().event("snapshot").json_data(as_json(&servers.nodes()))
            }
        };
        Some((event, (servers, updates)))
    }))
}
