//! The Query API's resources.

use std::time::SystemTime;

use axum::extract::Request;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::Response;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::reply::{self, Failure, Reply, allow, with_header};
use super::{Connection, id, kind};
use crate::model::{ApiVersion, Id, Kind};
use crate::query::{Page, Query};
use crate::{json, scheme};

/// A query looks at this many resources, and then lets other requests have a turn.
const BATCH: usize = 256;
/// What would end a link in a `Link` header, or is not allowed in one.
const UNSAFE_IN_LINKS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b';');

impl Connection {
    pub(super) async fn query(&self, api: ApiVersion, path: &[&str], request: Request) -> Reply {
        let (kinds, resource) = match *path {
            [] => return reply::children(&request, Kind::ALL.map(Kind::plural).into_iter().chain(["subscriptions"])),
            ["subscriptions", ref rest @ ..] => return self.subscriptions(api, rest, request).await,
            [kinds] => (kinds, None),
            [kinds, resource] => (kinds, Some(id(resource)?)),
            _ => return Err(Failure::no_such_path()),
        };
        let kind = kind(kinds)?;
        allow(&request, "GET")?;
        let query = Query::from_url(api, Some(kind), request.uri().query().unwrap_or_default())?;
        if let Some(id) = resource {
            return self.one(api, kind, id, &query);
        }
        let link_base = self.link_base(&request);
        let response = paged(&link_base, self.list(api, kind, &query).await);
        let generations = query.ancestry.map(|ancestry| ancestry.generations);
        Ok(generations
            .into_iter()
            .fold(response, |all, n| with_header(all, HeaderName::from_static("x-ancestry-generations"), n)))
    }

    fn one(&self, api: ApiVersion, kind: Kind, id: Id, query: &Query) -> Reply {
        let resource = self.registry.with(|state| state.store.find(kind, id).cloned())?;
        if resource.api >= query.oldest {
            return reply::ok(resource.text_for(api));
        }
        let older = resource.api;
        let message = format!("the {kind} is registered through {older}; add ?query.downgrade={older} to see it");
        // Only v1.3 has a status for this.
        let status = if api >= ApiVersion::V1_3 { StatusCode::CONFLICT } else { StatusCode::NOT_FOUND };
        Err(Failure::new(status, message)
            .with(header::LOCATION, format!("/x-nmos/query/{older}/{}/{id}", kind.plural())))
    }

    async fn list(&self, api: ApiVersion, kind: Kind, query: &Query) -> Page<String> {
        let relatives =
            query.ancestry.map(|ancestry| ancestry.among(&self.registry.with(|state| state.store.all(kind))));
        let mut page = self
            .registry
            .with(|state| query.paging.start(api, state.store.latest, state.store.clock.tick(SystemTime::now())));
        while let Some(unseen) = page.unseen() {
            let batch: Vec<_> = self.registry.with(|state| {
                let mut range = state.store.timeline(kind, query.paging.order()).range(unseen);
                let next = || if page.is_forward { range.next() } else { range.next_back() };
                std::iter::from_fn(next).take(BATCH).map(|(&at, resource)| (at, resource.clone())).collect()
            });
            for (at, resource) in &batch {
                let is_related = relatives.as_ref().is_none_or(|relatives| relatives.contains(&resource.id));
                page.offer(*at, || query.view(resource).filter(|_| is_related).map(String::from));
            }
            if batch.len() < BATCH {
                break;
            }
            tokio::task::yield_now().await;
        }
        page
    }

    /// The request's URL up to its cursor, which is left for a link to add.
    pub(super) fn link_base(&self, request: &Request) -> String {
        let is_cursor =
            |pair: &&str| ["paging.since=", "paging.until=", "paging.limit="].iter().any(|name| pair.starts_with(name));
        let kept =
            request.uri().query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty() && !is_cursor(pair));
        let target = format!("{}?{}", request.uri().path(), kept.flat_map(|pair| [pair, "&"]).collect::<String>());
        format!(
            "{}://{}{}",
            scheme(self.is_secure),
            self.authority(request),
            utf8_percent_encode(&target, UNSAFE_IN_LINKS)
        )
    }
}

pub fn paged(link_base: &str, mut page: Page<String>) -> Response {
    let response = reply::json(StatusCode::OK, json::array(page.take_entries()));
    let Page { since, until, limit: Some(limit), .. } = page else { return response };
    let cursors = [
        ("next", format!("paging.since={until}&")),
        ("prev", format!("paging.until={since}&")),
        ("first", "paging.since=0:0&".to_owned()),
        ("last", String::new()),
    ];
    let links =
        cursors.map(|(relation, cursor)| format!(r#"<{link_base}{cursor}paging.limit={limit}>; rel="{relation}""#));
    let headers = [
        ("link", links.join(", ")),
        ("x-paging-limit", limit.to_string()),
        ("x-paging-since", since.to_string()),
        ("x-paging-until", until.to_string()),
    ];
    headers.into_iter().fold(response, |all, (name, value)| with_header(all, HeaderName::from_static(name), value))
}
