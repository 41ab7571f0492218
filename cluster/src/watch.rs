//! A watch that never ends, and that no single object can stop.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Debug;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use kube::api::ObjectMeta;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use crate::{Backoff, Error, FailureLog};

/// A watch is renewed this often, which is how a silently dead connection is noticed.
pub(crate) const WATCH_SECONDS: u32 = 25;

/// A list comes in pages of this many. Decoding one takes about 15 kB an object, which the heap then keeps.
const PAGE: u32 = 50;

/// What a watch reports.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "every object holds its metadata, so `Applied` is the largest")]
pub enum Change<K> {
    /// The object as it is now.
    Applied(K),
    /// The object is gone, or can no longer be read.
    Deleted(ObjectMeta),
    /// A full list has been reported. Objects whose [`Change::key`] is not in it are gone.
    Listed(HashSet<String>),
    /// The watch is interrupted, and will resume by itself.
    Failed(Error),
}

impl<K> Change<K> {
    /// Why the watch is interrupted, if that is the news.
    pub fn failure(&self) -> Option<&Error> {
        if let Self::Failed(error) = self { Some(error) } else { None }
    }

    /// An object's name, after `<namespace>/` if it has one.
    pub fn key(metadata: &ObjectMeta) -> String {
        let name = metadata.name.as_deref().unwrap_or_default();
        metadata.namespace.as_ref().map_or_else(|| name.to_owned(), |namespace| format!("{namespace}/{name}"))
    }
}

/// An object's resource version, which grows with each write.
pub fn version_of(metadata: &ObjectMeta) -> u64 {
    metadata.resource_version.as_deref().and_then(|version| version.parse().ok()).unwrap_or_default()
}

struct State<K> {
    events: BoxStream<'static, watcher::Result<Event<DeserializeGuard<K>>>>,
    listed: HashSet<String>,
    backoff: Backoff,
    pause: Duration,
    failure_log: FailureLog,
}

/// Lists and then watches the objects that `config` selects. It logs its own failures.
pub fn watch<K>(api: Api<DeserializeGuard<K>>, config: watcher::Config) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let events = watcher::watcher(api, config.timeout(WATCH_SECONDS).page_size(PAGE)).boxed();
    let (listed, backoff, pause, failure_log) = Default::default();
    let state = State { events, listed, backoff, pause, failure_log };
    stream::unfold(state, async |mut state| Some((state.next().await?, state))).boxed()
}

impl<K: Resource<DynamicType = ()>> State<K> {
    async fn next(&mut self) -> Option<Change<K>> {
        loop {
            if !self.pause.is_zero() {
                tokio::time::sleep(std::mem::take(&mut self.pause)).await;
            }
            let change = match self.events.next().await? {
                Ok(Event::Init) => {
                    self.listed.clear();
                    continue;
                }
                Ok(Event::InitApply(object)) => {
                    self.listed.insert(Change::<K>::key(object.meta()));
                    applied(object)
                }
                Ok(Event::InitDone) => Change::Listed(std::mem::take(&mut self.listed)),
                Ok(Event::Apply(object)) => applied(object),
                Ok(Event::Delete(object)) => Change::Deleted(object.meta().clone()),
                // The resource version has expired, and the watcher lists again.
                Err(watcher::Error::WatchError(status)) if status.code == 410 => continue,
                Err(error) => return Some(self.failed(error)),
            };
            self.backoff.reset();
            return Some(change);
        }
    }

    fn failed(&mut self, error: watcher::Error) -> Change<K> {
        use watcher::Error::{InitialListFailed, NoResourceVersion, WatchError, WatchFailed, WatchStartFailed};
        let error = match error {
            InitialListFailed(error) | WatchStartFailed(error) | WatchFailed(error) => error.into(),
            WatchError(status) => kube::Error::Api(status).into(),
            NoResourceVersion => Error::Unavailable(error.to_string()),
        };
        self.failure_log.report(&format!("watch {}", K::plural(&())), &error);
        self.pause = self.backoff.after(&error);
        Change::Failed(error)
    }
}

fn applied<K: Resource<DynamicType = ()>>(object: DeserializeGuard<K>) -> Change<K> {
    match object.0 {
        Ok(mut object) => {
            object.meta_mut().managed_fields = None;
            Change::Applied(object)
        }
        Err(invalid) => {
            let (kind, name) = (K::kind(&()), invalid.metadata.name.as_deref());
            tracing::warn!(%kind, name, error = invalid.error, "ignoring an object that cannot be read");
            Change::Deleted(invalid.metadata)
        }
    }
}

/// A whole copy of a small collection, kept by its watch.
#[derive(Debug)]
pub struct Mirror<K> {
    /// By [`Change::key`].
    pub objects: BTreeMap<String, K>,
    /// Whether the first list has arrived.
    pub is_synced: bool,
}

impl<K> Default for Mirror<K> {
    fn default() -> Self {
        Self { objects: BTreeMap::new(), is_synced: false }
    }
}

impl<K: ResourceExt> Mirror<K> {
    /// Takes in one change.
    pub fn apply(&mut self, change: Change<K>) {
        match change {
            Change::Applied(object) => drop(self.objects.insert(Change::<K>::key(object.meta()), object)),
            Change::Deleted(metadata) => drop(self.objects.remove(&Change::<K>::key(&metadata))),
            Change::Listed(keys) => {
                self.objects.retain(|key, _| keys.contains(key));
                self.is_synced = true;
            }
            Change::Failed(_) => {}
        }
    }
}
