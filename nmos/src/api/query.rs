//! The Query API's resources.

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::Request;
use axum::http::{HeaderName, header};

use super::connection::Connection;
use super::path::{parse_id, parse_kind};
use super::reply::{self, Failure, Reply, add_header, check_method};
use super::{pages, subscriptions};
use crate::model::{ApiVersion, Id, Kind, Timestamp};
use crate::query::{Page, Query};
use crate::registry::Registry;
use crate::resource::Resource;

/// A query looks at this many resources, and then lets other requests have a turn.
const BATCH_SIZE: usize = 256;

/// Answers a request whose path continues with `path` after `/x-nmos/query/<version>`.
pub async fn route(connection: &Connection, api: ApiVersion, path: &[&str], request: Request) -> Reply {
    let (kind, id) = match *path {
        [] => return reply::children(&request, Kind::ALL.map(Kind::plural).into_iter().chain(["subscriptions"])),
        ["subscriptions", ref rest @ ..] => return subscriptions::route(connection, api, rest, request).await,
        [kind] => (kind, None),
        [kind, id] => (kind, Some(parse_id(id)?)),
        _ => return Err(Failure::no_such_path()),
    };
    let kind = parse_kind(kind)?;
    check_method(&request, "GET")?;
    let query = Query::from_url(api, Some(kind), request.uri().query().unwrap_or_default())?;
    if let Some(id) = id {
        return get(&connection.registry, api, kind, id, &query);
    }
    let base_url = pages::base_url(connection, &request);
    let page = list(&connection.registry, api, kind, &query).await;
    let mut response = pages::response(&base_url, page);
    if let Some(ancestry) = query.ancestry {
        add_header(&mut response, HeaderName::from_static("x-ancestry-generations"), ancestry.generations);
    }
    Ok(response)
}

/// Answers with one resource, unless it was registered through an older version than the query accepts.
fn get(registry: &Registry, api: ApiVersion, kind: Kind, id: Id, query: &Query) -> Reply {
    let resource = registry.with_state(|state| state.store.find(kind, id).cloned())?;
    if resource.api >= query.oldest_api {
        return reply::ok(resource.text_for(api));
    }
    let older = resource.api;
    let message = format!("the {kind} is registered through {older}; add ?query.downgrade={older} to see it");
    let location = format!("/x-nmos/query/{older}/{}/{id}", kind.plural());
    Err(Failure::other_version(api, message).with_header(header::LOCATION, location))
}

/// Fills one page with the resources that match. The registry is locked only while each batch is copied.
async fn list(registry: &Registry, api: ApiVersion, kind: Kind, query: &Query) -> Page<String> {
    let relatives = query.ancestry.map(|ancestry| {
        let all = registry.with_state(|state| state.store.all(kind));
        ancestry.relatives_among(&all)
    });
    let mut page = registry.with_state(|state| {
        let now = state.store.clock.tick(SystemTime::now());
        query.paging.start(api, state.store.latest, now)
    });
    while let Some(unseen) = page.unseen() {
        let batch: Vec<(Timestamp, Arc<Resource>)> = registry.with_state(|state| {
            let range = state.store.timeline(kind, query.paging.order()).range(unseen);
            let entries = range.map(|(&at, resource)| (at, resource.clone()));
            if page.is_forward { entries.take(BATCH_SIZE).collect() } else { entries.rev().take(BATCH_SIZE).collect() }
        });
        for (at, resource) in &batch {
            let is_related = relatives.as_ref().is_none_or(|relatives| relatives.contains(&resource.id));
            page.offer(*at, || if is_related { query.view(resource).map(String::from) } else { None });
        }
        if batch.len() < BATCH_SIZE {
            break;
        }
        tokio::task::yield_now().await;
    }
    page
}
