//! The Registration API.

use std::time::{Instant, SystemTime};

use axum::extract::Request;
use axum::http::header;

use super::reply::{self, Failure, Reply, allow};
use super::{Connection, body, id, kind};
use crate::model::{ApiVersion, Id, Kind, Resource};
use crate::store::Refusal;

/// A Device that lists 20,000 Senders fits.
const MAX_BODY: usize = 1 << 20;

impl Connection {
    pub(super) async fn registration(&self, api: ApiVersion, path: &[&str], request: Request) -> Reply {
        match *path {
            [] => reply::children(&request, ["resource", "health"]),
            ["health"] => reply::children(&request, ["nodes"]),
            ["health", "nodes", node] => self.health(api, id(node)?, allow(&request, "GET, POST")? == "POST"),
            ["resource"] => {
                allow(&request, "POST")?;
                let body = body::read(request, MAX_BODY).await?;
                self.register(api, &body).inspect_err(|failure| self.registry.refused(self.remote, &failure.message))
            }
            ["resource", kinds, resource] => {
                let (kind, id) = (kind(kinds)?, id(resource)?);
                let reply = match allow(&request, "GET, DELETE")? {
                    "GET" => {
                        self.registry.with(|state| state.store.get(api, kind, id).map(|found| reply::ok(found.text())))
                    }
                    _ => self.registry.with(|state| state.store.delete(api, kind, id)).map(|()| reply::no_content()),
                };
                reply.map_err(|refusal| pointing(refusal, resource_path))?
            }
            _ => Err(Failure::no_such_path()),
        }
    }

    fn register(&self, api: ApiVersion, body: &[u8]) -> Reply {
        let resource = Resource::from_registration(api, body)?;
        let (location, text) = (resource_path(api, resource.kind, resource.id), resource.text().to_owned());
        let (now, wall) = (Instant::now(), SystemTime::now());
        let registered = self.registry.with(|state| state.store.register(now, wall, self.remote.ip(), resource));
        reply::posted(registered.map_err(|refusal| pointing(refusal, resource_path))?, location, text)
    }

    fn health(&self, api: ApiVersion, node: Id, is_heartbeat: bool) -> Reply {
        let health = self.registry.with(|state| {
            if is_heartbeat {
                state.store.heartbeat(Instant::now(), SystemTime::now(), api, node)?;
            }
            state.store.get(api, Kind::Node, node)?;
            state.store.health(node).ok_or(Refusal::Unknown(Kind::Node, node))
        });
        let health_path = |api, _, node| format!("/x-nmos/registration/{api}/health/nodes/{node}");
        let heard =
            health.map_err(|refusal| pointing(refusal, health_path))?.wall.duration_since(SystemTime::UNIX_EPOCH);
        reply::ok(format!(r#"{{"health":"{}"}}"#, heard.unwrap_or_default().as_secs()))
    }
}

fn resource_path(api: ApiVersion, kind: Kind, id: Id) -> String {
    format!("/x-nmos/registration/{api}/resource/{}/{id}", kind.plural())
}

/// A conflict says where the resource is.
fn pointing(refusal: Refusal, path: fn(ApiVersion, Kind, Id) -> String) -> Failure {
    match refusal {
        Refusal::OtherApi(kind, id, api) => Failure::from(refusal).with(header::LOCATION, path(api, kind, id)),
        _ => refusal.into(),
    }
}
