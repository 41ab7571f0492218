//! The Query API's subscriptions.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::extract::{FromRequestParts, Request, WebSocketUpgrade};
use axum::http::{StatusCode, header};

use super::query::paged;
use super::reply::{self, Failure, Reply, allow};
use super::{Connection, body, id};
use crate::json::{self, Json};
use crate::model::{ApiVersion, Id};
use crate::query::Query;
use crate::registry::State;
use crate::schema::{self, Invalid};
use crate::subscriptions::{MAX_SUBSCRIBERS, MAX_SUBSCRIPTIONS, Subscription, Terms, socket};

const MAX_BODY: usize = 16 * 1024;
/// A subscriber has nothing to say but pings and goodbyes.
const MAX_INCOMING: usize = 4096;

impl Connection {
    pub(super) async fn subscriptions(&self, api: ApiVersion, path: &[&str], request: Request) -> Reply {
        match *path {
            [] if allow(&request, "GET, POST")? == "GET" => self.list_subscriptions(api, &request),
            [] => {
                let authority = self.authority(&request);
                self.subscribe(api, &authority, &body::read(request, MAX_BODY).await?)
            }
            [named] if allow(&request, "GET, DELETE")? == "GET" => {
                reply::ok(self.subscription(api, id(named)?)?.text(&self.authority(&request)))
            }
            [named] => {
                let subscription = self.subscription(api, id(named)?)?;
                if !subscription.terms.persist {
                    let message = "a subscription that is not persistent ends by itself, once nobody is connected";
                    return Err(Failure::new(StatusCode::FORBIDDEN, message));
                }
                self.registry.with(|state| state.subscriptions.remove(subscription.id));
                reply::no_content()
            }
            [named, "ws"] => self.connect(self.subscription(api, id(named)?)?, request).await,
            _ => Err(Failure::no_such_path()),
        }
    }

    fn subscription(&self, api: ApiVersion, id: Id) -> Result<Arc<Subscription>, Failure> {
        let found = self.registry.with(|state| state.subscriptions.get(id).cloned());
        let found =
            found.ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, format!("there is no subscription {id}")))?;
        if found.terms.api == api {
            return Ok(found);
        }
        let status = if api >= ApiVersion::V1_3 { StatusCode::CONFLICT } else { StatusCode::NOT_FOUND };
        let message = format!("the subscription was made through {}", found.terms.api);
        Err(Failure::new(status, message).with(header::LOCATION, found.path()))
    }

    fn list_subscriptions(&self, api: ApiVersion, request: &Request) -> Reply {
        let query = Query::from_url(api, None, request.uri().query().unwrap_or_default())?;
        let (mut all, now) = self.registry.with(|State { subscriptions, store, .. }| {
            let of_version = subscriptions.all().filter(|subscription| subscription.terms.api == api);
            (of_version.cloned().collect::<Vec<_>>(), store.clock.tick(SystemTime::now()))
        });
        all.sort_by_key(|subscription| subscription.created);
        let mut page = query.paging.start(api, all.last().map(|newest| newest.created).unwrap_or_default(), now);
        all.retain(|subscription| page.since < subscription.created && subscription.created <= page.until);
        if !page.is_forward {
            all.reverse();
        }
        let authority = self.authority(request);
        for subscription in all {
            page.offer(subscription.created, || {
                query.view_text(subscription.text(&authority).into()).map(String::from)
            });
        }
        Ok(paged(&self.link_base(request), page))
    }

    fn subscribe(&self, api: ApiVersion, authority: &str, body: &[u8]) -> Reply {
        let body = json::compact(body).map_err(Invalid::new)?;
        let body = Json::of(&body);
        schema::subscription(api, &body)?;
        for (since, key, fixed) in
            [(ApiVersion::V1_1, "secure", self.is_secure), (ApiVersion::V1_3, "authorization", false)]
        {
            if api >= since && matches!(body.get(key), Json::Bool(asked) if asked != fixed) {
                return Err(Invalid::new(format!("must be {fixed} at this registry")).within(key).into());
            }
        }
        let terms = Terms::read(api, self.is_secure, &body).ok_or_else(|| Invalid::new("is no subscription"))?;
        let (id, query) = (Id::random(), Query::from_params(api, terms.kind, &body.get("params"))?);
        let added = self.registry.with(|State { subscriptions, store, .. }| {
            subscriptions
                .add(Instant::now(), Subscription { id, created: store.clock.tick(SystemTime::now()), terms, query })
        });
        let added = added.ok_or_else(|| full(MAX_SUBSCRIPTIONS, "subscriptions"))?;
        reply::posted(added.id == id, added.path(), added.text(authority))
    }

    async fn connect(&self, subscription: Arc<Subscription>, request: Request) -> Reply {
        let upgrade = WebSocketUpgrade::from_request_parts(&mut request.into_parts().0, &()).await;
        let upgrade = upgrade.map_err(|refusal| Failure::new(refusal.status(), refusal.body_text()))?;
        let (kind, registry) = (subscription.terms.kind, self.registry.clone());
        let following = registry.with(|state| Some((state.subscriptions.follow(subscription)?, state.store.all(kind))));
        let (feed, state) = following.ok_or_else(|| full(MAX_SUBSCRIBERS, "WebSockets"))?;
        let upgrade =
            upgrade.read_buffer_size(MAX_INCOMING).max_frame_size(MAX_INCOMING).max_message_size(MAX_INCOMING);
        Ok(upgrade.on_upgrade(|socket| socket::serve(socket, registry, feed, state)))
    }
}

fn full(limit: usize, what: &str) -> Failure {
    Failure::new(StatusCode::SERVICE_UNAVAILABLE, format!("the registry has its limit of {limit} {what} already"))
}
