//! A watch that never ends, and that no single object can stop.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Debug;
use std::time::{Duration, Instant};

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use kube::api::ObjectMeta;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use crate::{Backoff, Error, FailureLog};

/// A watch is renewed this often, which is how a silently dead connection is noticed.
pub(crate) const WATCH_SECONDS: u32 = 25;

/// A list comes in pages of this many objects. Decoding a page takes about 15 kB for each object, and the heap does not
/// give that memory back.
const PAGE_SIZE: u32 = 50;

/// Two failures to reach the API server that are closer together than this are one outage. It is longer than the
/// time that a request can take to fail.
const OUTAGE_GAP: Duration = Duration::from_secs(45);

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
    /// Why the watch is interrupted, if this is [`Change::Failed`].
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

type Events<K> = BoxStream<'static, watcher::Result<Event<DeserializeGuard<K>>>>;

/// What a watch keeps between the changes that it reports.
struct State<K> {
    /// Makes a stream of events that begins with a list.
    start: Box<dyn Fn() -> Events<K> + Send>,
    events: Events<K>,
    /// When the API server was last found to be out of reach.
    last_unavailable: Option<Instant>,
    /// The keys of the objects in the list that is arriving.
    listed: HashSet<String>,
    backoff: Backoff,
    /// How long to wait before the next event is read, after a failure.
    pause: Duration,
    failure_log: FailureLog,
    /// Whether the kind's CRD may be missing without that being a fault.
    is_optional: bool,
}

/// Lists and then watches the objects that `config` selects. It logs its own failures.
pub fn watch<K>(api: Api<DeserializeGuard<K>>, config: watcher::Config) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    start(api, config, false)
}

/// Like [`watch`], for a kind whose CRD need not be installed. It waits for the CRD, and does not log its absence.
pub fn watch_if_installed<K>(api: Api<DeserializeGuard<K>>, config: watcher::Config) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    start(api, config, true)
}

fn start<K>(api: Api<DeserializeGuard<K>>, config: watcher::Config, is_optional: bool) -> BoxStream<'static, Change<K>>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let config = config.timeout(WATCH_SECONDS).page_size(PAGE_SIZE);
    let start = move || events(api.clone(), config.clone());
    let state = State {
        events: start(),
        start: Box::new(start),
        last_unavailable: None,
        listed: HashSet::new(),
        backoff: Backoff::default(),
        pause: Duration::ZERO,
        failure_log: FailureLog::default(),
        is_optional,
    };
    stream::unfold(state, async |mut state| Some((state.next().await?, state))).boxed()
}

/// A stream of events that begins with a list.
fn events<K>(api: Api<DeserializeGuard<K>>, config: watcher::Config) -> Events<K>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    if !K::metadata_api() || api.namespace().is_some() {
        return watcher::watcher(api, config).boxed();
    }
    // The guard hides from kube that only metadata is wanted. Metadata can always be read, and so needs no guard.
    let guarded = |object| DeserializeGuard(Ok(object));
    let unguarded = watcher::watcher(Api::<K>::all(api.into_client()), config);
    let events = unguarded.map_ok(move |event| match event {
        Event::Init => Event::Init,
        Event::InitApply(object) => Event::InitApply(guarded(object)),
        Event::InitDone => Event::InitDone,
        Event::Apply(object) => Event::Apply(guarded(object)),
        Event::Delete(object) => Event::Delete(guarded(object)),
    });
    events.boxed()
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
        if !(self.is_optional && matches!(error, Error::MissingCrds)) {
            self.failure_log.report(&format!("watch {}", K::plural(&())), &error);
        }
        if matches!(error, Error::Unavailable(_)) {
            self.note_unavailable();
        }
        self.pause = self.backoff.after(&error);
        Change::Failed(error)
    }

    /// After an outage the watch lists again, because etcd may have gone back to a snapshot. The API server does not
    /// refuse to resume from a version that it has yet to reach; it only reports nothing.
    fn note_unavailable(&mut self) {
        let earlier = self.last_unavailable.replace(Instant::now());
        if earlier.is_some_and(|earlier| earlier.elapsed() < OUTAGE_GAP) {
            self.events = (self.start)();
        }
    }
}

/// The change for an object that was added or modified. One that cannot be read is reported as deleted.
fn applied<K: Resource<DynamicType = ()>>(object: DeserializeGuard<K>) -> Change<K> {
    match object.0 {
        Ok(mut object) => {
            object.meta_mut().managed_fields = None;
            Change::Applied(object)
        }
        Err(invalid) => {
            let kind = K::kind(&());
            let name = invalid.metadata.name.as_deref();
            tracing::warn!(%kind, name, error = invalid.error, "ignoring an object that cannot be read");
            Change::Deleted(invalid.metadata)
        }
    }
}

/// A whole copy of a small collection, which its watch keeps current.
#[derive(Debug)]
pub struct Mirror<K> {
    /// The objects, by [`Change::key`].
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
    /// Applies one change from the watch.
    pub fn apply(&mut self, change: Change<K>) {
        match change {
            Change::Applied(object) => {
                self.objects.insert(Change::<K>::key(object.meta()), object);
            }
            Change::Deleted(metadata) => {
                self.objects.remove(&Change::<K>::key(&metadata));
            }
            Change::Listed(keys) => {
                self.objects.retain(|key, _| keys.contains(key));
                self.is_synced = true;
            }
            Change::Failed(_) => {}
        }
    }
}
