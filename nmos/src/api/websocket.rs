//! Sends one subscriber the current resources, and then each change. IS-04 calls each of these messages a grain.

use std::collections::{BTreeMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use futures::stream::SplitSink;
use futures::{SinkExt, StreamExt};

use crate::json;
use crate::model::{Id, Timestamp};
use crate::query::{Ancestry, Query};
use crate::registry::Registry;
use crate::resource::Resource;
use crate::store::Change;
use crate::subscriptions::{Feed, FeedEnd};

/// Some clients refuse a message of over 1 MiB, so a grain is sent once it is this large.
const GRAIN_BYTES: usize = 256 * 1024;
/// A subscriber that takes longer than this to accept a message has fallen behind.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// An idle socket gets a ping this often, which finds a subscriber whose host has vanished.
const PING_INTERVAL: Duration = Duration::from_secs(30);
/// The longest pause between updates that a subscription can ask for.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

type ResourcesById = BTreeMap<Id, Arc<Resource>>;

/// A resource before and after a change. A side is `None` where the resource did not exist.
#[derive(Clone, Copy)]
struct Event<'r> {
    pre: Option<&'r Arc<Resource>>,
    post: Option<&'r Arc<Resource>>,
}

/// A resource's id, and its versions before and after a change.
type EventKey = (Id, Option<Timestamp>, Option<Timestamp>);

impl<'r> Event<'r> {
    /// The event that tells a new subscriber of a resource that exists already. Its two sides are the same.
    fn initial(resource: &'r Arc<Resource>) -> Self {
        Self { pre: Some(resource), post: Some(resource) }
    }

    fn from_change(change: &'r Change) -> Self {
        Self { pre: change.pre.as_ref(), post: change.post.as_ref() }
    }

    fn is_change(&self) -> bool {
        self.pre.map(Arc::as_ptr) != self.post.map(Arc::as_ptr)
    }

    /// The event as an entry of a grain, with its key. It is `None` if neither side passes the query.
    fn entry(&self, query: &Query) -> Option<(EventKey, String)> {
        let id = self.pre.or(self.post)?.id;
        let pre = self.pre.and_then(|resource| query.view(resource));
        let post = self.post.and_then(|resource| query.view(resource));
        if pre.is_none() && post.is_none() {
            return None;
        }
        let mut members = vec![("path", format!("\"{id}\"").into())];
        if let Some(pre) = pre {
            members.push(("pre", pre));
        }
        if let Some(post) = post {
            members.push(("post", post));
        }
        let key = (id, self.pre.map(|resource| resource.version), self.post.map(|resource| resource.version));
        Some((key, json::object(members)))
    }
}

/// The entries of a grain that has not been sent yet.
#[derive(Default)]
struct Grain {
    entries: Vec<String>,
    keys: HashSet<EventKey>,
    bytes: usize,
}

impl Grain {
    /// Whether one more entry fits. A grain may not hold the same entry twice, which would happen if a resource were
    /// added, removed and added again.
    fn accepts(&self, key: &EventKey) -> bool {
        self.bytes <= GRAIN_BYTES && !self.keys.contains(key)
    }

    fn push(&mut self, key: EventKey, entry: String) {
        self.keys.insert(key);
        self.bytes += entry.len();
        self.entries.push(entry);
    }
}

/// Why the registry stops sending to a subscriber.
enum Stop {
    Ended(FeedEnd),
    Disconnected,
}

struct Subscriber {
    registry: Arc<Registry>,
    feed: Arc<Feed>,
    sink: SplitSink<WebSocket, Message>,
}

/// Serves one WebSocket until it closes. `snapshot` holds every resource of the subscription's kind, as they were when
/// `feed` began.
pub async fn serve(socket: WebSocket, registry: Arc<Registry>, feed: Arc<Feed>, snapshot: Vec<Arc<Resource>>) {
    let (sink, mut incoming) = socket.split();
    let mut subscriber = Subscriber { registry, feed, sink };
    let read_until_closed = async { while let Some(Ok(_)) = incoming.next().await {} };
    let stop = tokio::select! {
        Err(stop) = subscriber.run(snapshot) => stop,
        () = read_until_closed => Stop::Disconnected,
    };
    let (code, reason) = match stop {
        Stop::Disconnected => return,
        Stop::Ended(FeedEnd::Deleted) => (close_code::NORMAL, "the subscription was deleted"),
        Stop::Ended(FeedEnd::Behind) => {
            tracing::warn!(subscription = %subscriber.feed.subscription.id, "dropped a subscriber that fell behind");
            subscriber.registry.metrics.dropped_subscribers.inc();
            (close_code::AGAIN, "too far behind; connect again for a new sync")
        }
    };
    // The socket is dropped next, whether or not the close frame could be sent.
    let _ = subscriber.send(Message::Close(Some(CloseFrame { code, reason: reason.into() }))).await;
}

impl Subscriber {
    async fn run(&mut self, snapshot: Vec<Arc<Resource>>) -> Result<Infallible, Stop> {
        match self.feed.subscription.query.ancestry {
            Some(ancestry) => self.follow_relatives(ancestry, snapshot).await,
            None => self.follow_all(snapshot).await,
        }
    }

    async fn follow_all(&mut self, snapshot: Vec<Arc<Resource>>) -> Result<Infallible, Stop> {
        self.send_events(snapshot.iter().map(Event::initial).collect()).await?;
        drop(snapshot);
        loop {
            let changes = self.next_changes().await?;
            self.send_events(changes.iter().map(Event::from_change).collect()).await?;
        }
    }

    /// Follows an ancestry query. A change to one resource can make relatives of others, so the relatives are worked
    /// out again after each batch of changes.
    async fn follow_relatives(&mut self, ancestry: Ancestry, snapshot: Vec<Arc<Resource>>) -> Result<Infallible, Stop> {
        let mut all: ResourcesById = snapshot.into_iter().map(|resource| (resource.id, resource)).collect();
        let mut before = relatives(ancestry, &all);
        self.send_events(before.values().map(Event::initial).collect()).await?;
        loop {
            for change in self.next_changes().await? {
                if let Some(old) = change.pre {
                    all.remove(&old.id);
                }
                if let Some(new) = change.post {
                    all.insert(new.id, new);
                }
            }
            let after = relatives(ancestry, &all);
            let ids: HashSet<&Id> = before.keys().chain(after.keys()).collect();
            let events = ids.into_iter().map(|id| Event { pre: before.get(id), post: after.get(id) });
            self.send_events(events.filter(Event::is_change).collect()).await?;
            before = after;
        }
    }

    /// Waits for changes, and pings the subscriber while there are none.
    async fn next_changes(&mut self) -> Result<Vec<Change>, Stop> {
        loop {
            match tokio::time::timeout(PING_INTERVAL, self.feed.next()).await {
                Ok(changes) => return changes.map_err(Stop::Ended),
                Err(_) => self.send(Message::Ping(Default::default())).await?,
            }
        }
    }

    /// Sends the events that pass the query. If there were any, it then pauses for as long as the subscription asks.
    async fn send_events(&mut self, events: Vec<Event<'_>>) -> Result<(), Stop> {
        let subscription = self.feed.subscription.clone();
        let mut grain = Grain::default();
        for event in events {
            tokio::task::coop::consume_budget().await;
            let Some((key, entry)) = event.entry(&subscription.query) else { continue };
            if !grain.accepts(&key) {
                self.send_grain(std::mem::take(&mut grain).entries).await?;
            }
            grain.push(key, entry);
        }
        if !grain.entries.is_empty() {
            self.send_grain(grain.entries).await?;
            let pause = Duration::from_millis(subscription.spec.max_update_rate_ms.parse().unwrap_or(0));
            tokio::time::sleep(pause.min(LONGEST_PAUSE)).await;
        }
        Ok(())
    }

    async fn send_grain(&mut self, entries: Vec<String>) -> Result<(), Stop> {
        let subscription = &self.feed.subscription;
        let now = self.registry.with_state(|state| state.store.clock.tick(SystemTime::now()));
        let now = json::quoted(&now.to_string());
        let no_rate = r#"{"numerator":0,"denominator":1}"#;
        let topic = format!("\"/{}/\"", subscription.spec.kind.plural());
        let payload =
            [("type", r#""urn:x-nmos:format:data.event""#), ("topic", &topic), ("data", &json::array(entries))];
        let grain = json::object([
            ("grain_type", r#""event""#),
            ("source_id", &format!("\"{}\"", self.registry.id)),
            ("flow_id", &format!("\"{}\"", subscription.id)),
            ("origin_timestamp", &now),
            ("sync_timestamp", &now),
            ("creation_timestamp", &now),
            ("rate", no_rate),
            ("duration", no_rate),
            ("grain", &json::object(payload)),
        ]);
        self.send(Message::text(grain)).await
    }

    async fn send(&mut self, message: Message) -> Result<(), Stop> {
        match tokio::time::timeout(SEND_TIMEOUT, self.sink.send(message)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(_)) => Err(Stop::Disconnected),
            Err(_) => Err(Stop::Ended(FeedEnd::Behind)),
        }
    }
}

/// The resources among `all` that the ancestry query selects.
fn relatives(ancestry: Ancestry, all: &ResourcesById) -> ResourcesById {
    let ids = ancestry.relatives_among(all.values());
    ids.into_iter().filter_map(|id| Some((id, all.get(&id)?.clone()))).collect()
}
