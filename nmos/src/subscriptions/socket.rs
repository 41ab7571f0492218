//! Sends one subscriber its grains: the state first, and then each change.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::extract::ws::{CloseFrame, Message, WebSocket, close_code};
use futures::stream::SplitSink;
use futures::{SinkExt, StreamExt};

use super::feed::{End, Feed};
use crate::json;
use crate::model::{Id, Resource};
use crate::registry::Registry;

/// Some clients refuse a message of over 1 MiB, so a grain is closed once it is this large.
const GRAIN_BYTES: usize = 256 * 1024;
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// A ping this often finds the subscriber whose host has vanished.
const PING_GAP: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A resource before and after. In the first grain, the two are the same.
type Event<'r> = [Option<&'r Arc<Resource>>; 2];

enum Stop {
    Ended(End),
    Gone,
}

struct Subscriber {
    registry: Arc<Registry>,
    feed: Arc<Feed>,
    sink: SplitSink<WebSocket, Message>,
}

/// `state` is every resource of the subscription's kind, from the moment at which `feed` began.
pub async fn serve(socket: WebSocket, registry: Arc<Registry>, feed: Arc<Feed>, state: Vec<Arc<Resource>>) {
    let (sink, mut incoming) = socket.split();
    let mut subscriber = Subscriber { registry, feed, sink };
    let stop = tokio::select! {
        Err(stop) = subscriber.run(state) => stop,
        () = async { while let Some(Ok(_)) = incoming.next().await {} } => Stop::Gone,
    };
    let (code, reason) = match stop {
        Stop::Gone => return,
        Stop::Ended(End::Deleted) => (close_code::NORMAL, "the subscription was deleted"),
        Stop::Ended(End::Behind) => {
            tracing::warn!(subscription = %subscriber.feed.subscription.id, "dropped a subscriber that fell behind");
            subscriber.registry.metrics.dropped_subscribers.inc();
            (close_code::AGAIN, "too far behind; connect again for a new sync")
        }
    };
    let _ = subscriber.send(Message::Close(Some(CloseFrame { code, reason: reason.into() }))).await;
}

impl Subscriber {
    async fn run(&mut self, state: Vec<Arc<Resource>>) -> Result<std::convert::Infallible, Stop> {
        let subscription = self.feed.subscription.clone();
        let Some(ancestry) = subscription.query.ancestry else {
            self.tell(state.iter().map(|resource| [Some(resource); 2]).collect()).await?;
            drop(state);
            loop {
                let changes = self.next_changes().await?;
                self.tell(changes.iter().map(|change| [change.pre.as_ref(), change.post.as_ref()]).collect()).await?;
            }
        };

        // One resource's change can make relatives of others, so the whole family is worked out again each time.
        let mut all: BTreeMap<Id, Arc<Resource>> = state.into_iter().map(|resource| (resource.id, resource)).collect();
        let family = |all: &BTreeMap<Id, Arc<Resource>>| -> BTreeMap<Id, Arc<Resource>> {
            ancestry.among(all.values()).into_iter().filter_map(|id| Some((id, all.get(&id)?.clone()))).collect()
        };
        let mut before = family(&all);
        self.tell(before.values().map(|resource| [Some(resource); 2]).collect()).await?;
        loop {
            for change in self.next_changes().await? {
                change.pre.map(|old| all.remove(&old.id));
                all.extend(change.post.map(|new| (new.id, new)));
            }
            let after = family(&all);
            let ids: HashSet<&Id> = before.keys().chain(after.keys()).collect();
            let events = ids.into_iter().map(|id| [before.get(id), after.get(id)]);
            self.tell(events.filter(|[pre, post]| pre.map(Arc::as_ptr) != post.map(Arc::as_ptr)).collect()).await?;
            before = after;
        }
    }

    async fn next_changes(&mut self) -> Result<Vec<crate::store::Change>, Stop> {
        loop {
            match tokio::time::timeout(PING_GAP, self.feed.next()).await {
                Ok(changes) => return changes.map_err(Stop::Ended),
                Err(_) => self.send(Message::Ping(Default::default())).await?,
            }
        }
    }

    /// Sends what the filter lets through, and then pauses for as long as the subscription asks.
    async fn tell(&mut self, events: Vec<Event<'_>>) -> Result<(), Stop> {
        let subscription = self.feed.subscription.clone();
        let (mut entries, mut seen, mut bytes, mut has_sent) = (Vec::new(), HashSet::new(), 0, false);
        for event in events {
            tokio::task::coop::consume_budget().await;
            let Some(id) = event.iter().flatten().next().map(|resource| resource.id) else { continue };
            let views = event.map(|resource| subscription.query.view(resource?));
            if views.iter().all(Option::is_none) {
                continue;
            }
            let sides = ["pre", "post"].into_iter().zip(views).filter_map(|(side, view)| Some((side, view?)));
            let entry = json::object([("path", format!("\"{id}\"").into())].into_iter().chain(sides));
            // A grain may not hold the same entry twice, which a resource that comes, goes and comes again would make.
            if bytes > GRAIN_BYTES || seen.contains(&(id, event.map(|side| side.map(|resource| resource.version)))) {
                self.send_grain(std::mem::take(&mut entries)).await?;
                (seen, bytes) = (HashSet::new(), 0);
            }
            seen.insert((id, event.map(|side| side.map(|resource| resource.version))));
            (bytes, has_sent) = (bytes + entry.len(), true);
            entries.push(entry);
        }
        if has_sent {
            self.send_grain(entries).await?;
            let pause = Duration::from_millis(subscription.terms.max_update_rate_ms.parse().unwrap_or(0));
            tokio::time::sleep(pause.min(LONGEST_PAUSE)).await;
        }
        Ok(())
    }

    async fn send_grain(&mut self, entries: Vec<String>) -> Result<(), Stop> {
        let subscription = &self.feed.subscription;
        let now = json::quoted(&self.registry.with(|state| state.store.clock.tick(SystemTime::now())).to_string());
        let no_rate = r#"{"numerator":0,"denominator":1}"#;
        let topic = format!("\"/{}/\"", subscription.terms.kind.plural());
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
        let sent = tokio::time::timeout(SEND_TIMEOUT, self.sink.send(message)).await;
        sent.map_err(|_| Stop::Ended(End::Behind))?.map_err(|_| Stop::Gone)
    }
}
