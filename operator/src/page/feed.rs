//! The events that keep one viewer's page current.
//!
//! | event | data |
//! |---|---|
//! | `sites`, `links`, `workloads` | The whole list |
//! | `devices` | `rows` that are new or changed, and the keys that are `gone` |
//! | `peers` | The same. With `reset`, the viewer starts again from nothing. With `complete`, it is up to date. |
//! | `heartbeat` | `age`: how many milliseconds ago all that was sent was known to be current |

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use futures::stream::{self, Stream, StreamExt};
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

use super::model::{PageModel, Topic};

/// The most objects that are described at once, so that a viewer costs little memory however many there are.
const MAX_ROWS: usize = 100;
/// Changes are gathered for this long.
const BATCH_DELAY: Duration = Duration::from_millis(200);
/// The longest time between two heartbeats, for a viewer that is up to date.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// An event's name, and its data.
pub type Event = (&'static str, Value);

/// One open page.
struct Viewer {
    model: PageModel,
    /// What the viewer lacks the latest state of.
    unsent: BTreeSet<Topic>,
    /// What the model's `verified` was when `unsent` was filled.
    verified: Option<Instant>,
    /// `None` until the first event, and after the viewer has fallen too far behind.
    changes: Option<Receiver<Topic>>,
    /// The viewer's place within the limit on viewers, which is given back when its stream is dropped.
    _permit: OwnedSemaphorePermit,
}

/// Every event for one viewer. It never ends.
pub fn events(model: PageModel, permit: OwnedSemaphorePermit) -> impl Stream<Item = Event> {
    let viewer = Viewer { model, unsent: BTreeSet::new(), verified: None, changes: None, _permit: permit };
    let batches = stream::unfold(viewer, async |mut viewer| Some((viewer.next_events().await, viewer)));
    batches.flat_map(stream::iter)
}

impl Viewer {
    async fn next_events(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        if self.unsent.is_empty() {
            self.gather_changes().await;
        }
        if self.changes.is_none() {
            self.verified = self.model.verified();
            let (all, changes) = self.model.subscribe();
            self.unsent = all.into_iter().collect();
            self.changes = Some(changes);
            events.push(("peers", json!({"reset": true, "complete": false, "rows": [], "gone": []})));
        }
        if !self.unsent.is_empty() {
            events.extend(self.describe_some());
        }
        if self.unsent.is_empty() {
            let age = self.verified.map(|verified| verified.elapsed().as_millis());
            events.push(("heartbeat", json!({"age": age})));
        }
        events
    }

    /// Waits for changes, or until a heartbeat is due.
    async fn gather_changes(&mut self) {
        let Some(mut changes) = self.changes.take() else { return };
        match tokio::time::timeout(HEARTBEAT_INTERVAL, changes.recv()).await {
            Ok(Ok(first)) => {
                self.unsent.insert(first);
                tokio::time::sleep(BATCH_DELAY).await;
            }
            Ok(Err(RecvError::Lagged(_) | RecvError::Closed)) => return,
            Err(_) => {}
        }
        self.verified = self.model.verified();
        loop {
            match changes.try_recv() {
                Ok(topic) => self.unsent.insert(topic),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Lagged(_) | TryRecvError::Closed) => return,
            };
        }
        self.changes = Some(changes);
    }

    /// The events for the first of the topics that are unsent. The last is always a `peers` event.
    fn describe_some(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        let mut devices = Rows::default();
        let mut peers = Rows::default();
        for topic in std::iter::from_fn(|| self.unsent.pop_first()).take(MAX_ROWS) {
            let description = self.model.describe(&topic);
            match topic {
                Topic::Sites => events.push(("sites", description.into())),
                Topic::Links => events.push(("links", description.into())),
                Topic::Workloads => events.push(("workloads", description.into())),
                Topic::Device(key) => devices.add(&key, description),
                Topic::Peer(key) => peers.add(&key, description),
            }
        }
        if !devices.rows.is_empty() || !devices.gone.is_empty() {
            events.push(("devices", json!({"rows": devices.rows, "gone": devices.gone})));
        }
        let is_complete = self.unsent.is_empty() && self.model.is_synced();
        let recent = is_complete.then(|| self.model.recent());
        let Rows { rows, gone } = peers;
        events.push((
            "peers",
            json!({"reset": false, "complete": is_complete, "rows": rows, "gone": gone, "recent": recent}),
        ));
        events
    }
}

/// The changes to the objects of one kind.
#[derive(Default)]
struct Rows {
    rows: Vec<Value>,
    gone: Vec<String>,
}

impl Rows {
    fn add(&mut self, key: &str, row: Option<Value>) {
        match row {
            Some(row) => self.rows.push(row),
            None => self.gone.push(key.to_owned()),
        }
    }
}
