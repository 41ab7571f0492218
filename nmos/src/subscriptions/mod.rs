//! The Query API's subscriptions, and the queue of changes for each WebSocket.
//!
//! A change is only queued here. Each socket's own task filters and sends, so no subscriber can hold up another.

mod feed;
pub mod socket;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use feed::Feed;

use crate::json::{self, Json};
use crate::model::{ApiVersion, Id, Kind, Timestamp};
use crate::query::Query;
use crate::store::Change;

pub const MAX_SUBSCRIPTIONS: usize = 4096;
pub const MAX_SUBSCRIBERS: usize = 1024;
/// A subscription that is not persistent is removed after this long without a WebSocket.
const UNUSED: Duration = Duration::from_secs(30);

/// What a client asked for. Two clients that ask for the same share a subscription.
#[derive(Debug, PartialEq, Eq)]
pub struct Terms {
    pub api: ApiVersion,
    pub kind: Kind,
    pub persist: bool,
    pub is_secure: bool,
    /// These two are JSON.
    pub max_update_rate_ms: String,
    pub params: String,
}

#[derive(Debug)]
pub struct Subscription {
    pub id: Id,
    pub created: Timestamp,
    pub terms: Terms,
    pub query: Query,
}

#[derive(Debug)]
struct Entry {
    subscription: Arc<Subscription>,
    used: Instant,
}

#[derive(Debug, Default)]
pub struct Subscriptions {
    entries: HashMap<Id, Entry>,
    feeds: Vec<Arc<Feed>>,
}

impl Subscription {
    pub fn path(&self) -> String {
        format!("/x-nmos/query/{}/subscriptions/{}", self.terms.api, self.id)
    }

    /// Its JSON, for a client that reached the registry at `authority`.
    pub fn text(&self, authority: &str) -> String {
        let Terms { api, kind, persist, is_secure, max_update_rate_ms, params } = &self.terms;
        let href = format!("{}://{authority}{}/ws", if *is_secure { "wss" } else { "ws" }, self.path());
        let members = [
            (ApiVersion::V1_0, "id", json::quoted(&self.id.to_string())),
            (ApiVersion::V1_0, "ws_href", json::quoted(&href)),
            (ApiVersion::V1_0, "max_update_rate_ms", max_update_rate_ms.clone()),
            (ApiVersion::V1_0, "persist", persist.to_string()),
            (ApiVersion::V1_0, "resource_path", json::quoted(&format!("/{}", kind.plural()))),
            (ApiVersion::V1_0, "params", params.clone()),
            (ApiVersion::V1_1, "secure", is_secure.to_string()),
            (ApiVersion::V1_3, "authorization", false.to_string()),
        ];
        json::object(members.into_iter().filter(|(since, ..)| since <= api).map(|(_, key, value)| (key, value)))
    }
}

impl Terms {
    /// `body` has passed the schema.
    pub fn read(api: ApiVersion, is_secure: bool, body: &Json<'_>) -> Option<Self> {
        Some(Self {
            api,
            kind: Kind::from_path(body.get("resource_path").text()?.strip_prefix('/')?)?,
            persist: matches!(body.get("persist"), Json::Bool(true)),
            is_secure,
            max_update_rate_ms: body.raw("max_update_rate_ms")?.to_owned(),
            params: body.raw("params")?.to_owned(),
        })
    }
}

impl Subscriptions {
    /// The subscription with the same terms, or else `new`, if there is room for it.
    pub fn add(&mut self, now: Instant, new: Subscription) -> Option<Arc<Subscription>> {
        let same = self.all().find(|known| known.terms == new.terms).map(|known| known.id);
        let id = same.or((self.entries.len() < MAX_SUBSCRIPTIONS).then_some(new.id))?;
        let entry = self.entries.entry(id).or_insert_with(|| Entry { subscription: Arc::new(new), used: now });
        entry.used = now;
        Some(entry.subscription.clone())
    }

    pub fn get(&self, id: Id) -> Option<&Arc<Subscription>> {
        self.entries.get(&id).map(|entry| &entry.subscription)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Subscription>> {
        self.entries.values().map(|entry| &entry.subscription)
    }

    /// Removes a subscription, and closes its WebSockets.
    pub fn remove(&mut self, id: Id) {
        self.entries.remove(&id);
        self.feeds.iter().filter(|feed| feed.subscription.id == id).for_each(|feed| feed.end(feed::End::Deleted));
    }

    /// The changes from now on, if there is room for another subscriber. Dropping the feed ends it.
    pub fn follow(&mut self, subscription: Arc<Subscription>) -> Option<Arc<Feed>> {
        let feed = (self.feeds.len() < MAX_SUBSCRIBERS).then(|| Arc::new(Feed::new(subscription)))?;
        self.feeds.push(feed.clone());
        Some(feed)
    }

    pub fn subscribers(&self) -> usize {
        self.feeds.len()
    }

    pub fn publish(&self, change: &Change) {
        let kind = change.pre.as_ref().or(change.post.as_ref()).map(|resource| resource.kind);
        self.feeds.iter().filter(|feed| Some(feed.subscription.terms.kind) == kind).for_each(|feed| feed.push(change));
    }

    /// Forgets the feeds that nobody reads, and the subscriptions that nobody uses.
    pub fn tidy(&mut self, now: Instant) {
        self.feeds.retain(|feed| Arc::strong_count(feed) > 1);
        for feed in &self.feeds {
            self.entries.entry(feed.subscription.id).and_modify(|entry| entry.used = now);
        }
        self.entries.retain(|_, entry| entry.subscription.terms.persist || now < entry.used + UNUSED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_subscription_that_is_neither_persistent_nor_followed_is_removed() {
        let (now, mut subscriptions) = (Instant::now(), Subscriptions::default());
        let [persistent, followed, unused] = [(true, "1"), (false, "2"), (false, "3")].map(|(persist, rate)| {
            let (api, kind) = (ApiVersion::V1_3, Kind::Node);
            let terms =
                Terms { api, kind, persist, is_secure: false, max_update_rate_ms: rate.into(), params: "{}".into() };
            let query = Query::from_url(api, Some(kind), "").unwrap();
            subscriptions
                .add(now, Subscription { id: Id::random(), created: Timestamp::default(), terms, query })
                .unwrap()
        });
        let feed = subscriptions.follow(followed.clone());
        let mut left_at = |at| {
            subscriptions.tidy(at);
            [&persistent, &followed, &unused].map(|subscription| subscriptions.get(subscription.id).is_some())
        };
        assert_eq!(left_at(now + UNUSED / 2), [true, true, true]);
        assert_eq!(left_at(now + UNUSED), [true, true, false]);
        drop(feed);
        assert_eq!(left_at(now + UNUSED * 2), [true, false, false]);
    }
}
