//! The Node API.

use axum::extract::Request;
use axum::http::StatusCode;
use lanyard_telemetry::http::Limits;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::Resources;
use crate::api::path::{parse_id, parse_kind};
use crate::api::reply::{self, Failure, Reply, check_method};
use crate::json;
use crate::model::{ApiVersion, Kind};

/// Serves the Node API of one version, until dropped.
pub async fn serve(listener: TcpListener, api: ApiVersion, resources: watch::Receiver<Resources>) {
    let serve_connection = |stream| {
        let resources = resources.clone();
        Limits::LOCAL.serve(stream, move |request| {
            let resources = resources.borrow().clone();
            reply::answer(request, async move |path, request| route(api, &resources, path, &request))
        })
    };
    Limits::LOCAL.accept(listener, serve_connection).await;
}

fn route(api: ApiVersion, resources: &Resources, path: &[&str], request: &Request) -> Reply {
    match *path {
        [] => reply::children(request, ["x-nmos"]),
        ["x-nmos"] => reply::children(request, ["node"]),
        ["x-nmos", "node"] => reply::children(request, [api.as_str()]),
        ["x-nmos", "node", version, ref rest @ ..] if version == api.as_str() => {
            route_resources(resources, rest, request)
        }
        _ => Err(Failure::no_such_path()),
    }
}

/// Answers a request whose path continues with `path` after `/x-nmos/node/<version>`.
fn route_resources(resources: &Resources, path: &[&str], request: &Request) -> Reply {
    let of_kind = |kind| resources.iter().filter(move |resource| resource.kind == kind);
    let find = |kind, segment| {
        let id = parse_id(segment)?;
        let unknown = || Failure::new(StatusCode::NOT_FOUND, format!("this Node has no {kind} {id}"));
        of_kind(kind).find(|resource| resource.id == id).ok_or_else(unknown)
    };
    let text = match *path {
        [] => {
            let names = Kind::ALL.map(|kind| if kind == Kind::Node { "self" } else { kind.plural() });
            return reply::children(request, names);
        }
        ["self"] => {
            let unattached = || Failure::new(StatusCode::SERVICE_UNAVAILABLE, "this Node is on no network yet");
            resources.first().ok_or_else(unattached)?.text().to_owned()
        }
        ["nodes", ..] => return Err(Failure::no_such_path()),
        [kinds] => json::array(of_kind(parse_kind(kinds)?).map(|resource| resource.text())),
        [kinds, resource] => find(parse_kind(kinds)?, resource)?.text().to_owned(),
        ["receivers", receiver, "target"] => {
            find(Kind::Receiver, receiver)?;
            check_method(request, "PUT")?;
            return Err(Failure::new(
                StatusCode::NOT_IMPLEMENTED,
                "this Node's Receivers cannot be connected through IS-04",
            ));
        }
        _ => return Err(Failure::no_such_path()),
    };
    check_method(request, "GET")?;
    reply::ok(text)
}
