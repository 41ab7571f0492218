//! What a Node asks of a registry next, and of which. It does no I/O and reads no clock.
//!
//! It compares the resources that it should have registered with those that it believes the registry to hold. Every
//! answer that the specification names only corrects that belief.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_pacing::Backoff;

use super::{Advert, Resources};
use crate::model::{ApiVersion, Id, Kind, Timestamp};
use crate::resource::Resource;

/// After the first registry is heard of, the others have this long to be heard of too.
const SETTLE: Duration = Duration::from_millis(600);
/// The pauses before the registries are tried again, once all of them have failed.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30)).with_jitter(0.25);
/// A registry that has failed is passed over for this long, while there is another to try.
const DISTRUST: Duration = Duration::from_secs(60);
/// After this long, a leaving Node deletes only itself, which takes the rest with it.
const ORDERLY_LEAVE: Duration = Duration::from_millis(1500);

/// One request to the Registration API.
#[derive(Clone, Debug)]
pub enum Request {
    /// `POST /resource`.
    Register(Arc<Resource>),
    /// `DELETE /resource/<kind>/<id>`, through a version that may not be the Node's own.
    Delete(ApiVersion, Kind, Id),
    /// `POST /health/nodes/<id>`.
    Heartbeat(Id),
}

/// What came of a [`Request`].
#[derive(Clone, Copy, Debug)]
pub enum Answer {
    /// A status other than 409.
    Status(u16),
    /// 409, and the version in its `Location`.
    Conflict(Option<ApiVersion>),
    /// No connection, or no answer in time.
    Failed,
}

#[derive(Debug)]
struct Held {
    resource: Arc<Resource>,
    /// The registry failed before it answered, so it may or may not have this.
    is_in_doubt: bool,
}

/// One Node's registration. Each request from [`poll`](Self::poll) must be [`finish`](Self::finish)ed before the next.
#[derive(Debug)]
pub struct Client {
    api: ApiVersion,
    interval: Duration,
    rng: fastrand::Rng,
    wanted: Resources,
    held: BTreeMap<(Kind, Id), Held>,
    /// What a registry has refused is not sent to it again until it has changed.
    refused: HashSet<(String, Id, Timestamp)>,
    /// Registrations from before this run, to be deleted first.
    leftovers: Vec<Request>,
    has_swept: bool,
    registries: Vec<Advert>,
    current: Option<Advert>,
    failed: HashMap<String, Instant>,
    choose_from: Instant,
    /// When the registries that have failed are tried again.
    retry_at: Option<Instant>,
    backoff: Backoff,
    next_heartbeat: Instant,
    leaving_since: Option<Instant>,
}

impl Client {
    /// A Node that speaks `api`, and sends a heartbeat each `interval`. Its choices are drawn from `seed`.
    pub fn new(api: ApiVersion, interval: Duration, now: Instant, seed: u64) -> Self {
        let (wanted, held, refused, leftovers, registries, failed) = Default::default();
        Self {
            api,
            interval,
            rng: fastrand::Rng::with_seed(seed),
            wanted,
            held,
            refused,
            leftovers,
            has_swept: false,
            registries,
            current: None,
            failed,
            choose_from: now,
            retry_at: None,
            backoff: BACKOFF,
            next_heartbeat: now,
            leaving_since: None,
        }
    }

    /// Sets what should be registered.
    pub fn set_resources(&mut self, resources: Resources) {
        let versions: HashSet<_> = resources.iter().map(|resource| (resource.id, resource.version)).collect();
        self.refused.retain(|&(_, id, version)| versions.contains(&(id, version)));
        self.wanted = resources;
    }

    /// Sets the registries to choose from. The one in use is kept until it fails.
    pub fn set_registries(&mut self, now: Instant, registries: Vec<Advert>) {
        if self.registries.is_empty() {
            self.choose_from = now + SETTLE;
        }
        // One that is advertised again has been restarted, or replaced.
        let is_known = |url: &String| self.current.iter().chain(&registries).any(|registry| registry.url == *url);
        self.failed.retain(|url, _| is_known(url));
        self.refused.retain(|(url, ..)| is_known(url));
        self.registries = registries;
    }

    /// From now on, only unregister. [`poll`](Self::poll) has no request once that is done.
    pub fn leave(&mut self, now: Instant) {
        self.leaving_since = Some(now);
        self.set_resources(Resources::default());
    }

    /// The registry that has the Node.
    pub fn registered_with(&self) -> Option<&Advert> {
        self.current.as_ref().filter(|_| self.held_node().is_some())
    }

    /// The next request, and the registry that it is for.
    pub fn poll(&mut self, now: Instant) -> Option<(Advert, Request)> {
        if self.current.is_none() && self.leaving_since.is_none() {
            self.choose(now);
        }
        let registry = self.current.clone()?;
        let request = match (self.leftovers.last(), self.held_node(), self.leaving_since) {
            (Some(leftover), ..) => leftover.clone(),
            (_, Some(node), Some(since)) if now >= since + ORDERLY_LEAVE => Request::Delete(self.api, Kind::Node, node),
            (_, Some(node), None) if now >= self.next_heartbeat => {
                self.next_heartbeat = now + self.interval;
                Request::Heartbeat(node)
            }
            _ => self.obsolete().or_else(|| self.missing(&registry.url))?,
        };
        Some((registry, request))
    }

    /// When [`poll`](Self::poll) may next have a request, after it had none.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match self.current {
            Some(_) => self.held_node().map(|_| self.next_heartbeat),
            None => Some(self.choose_from).filter(|from| *from > now).or(self.retry_at),
        }
    }

    /// Takes in the answer to the last request.
    pub fn finish(&mut self, now: Instant, request: &Request, answer: Answer) {
        use Answer::{Conflict, Status};
        let Some(url) = self.current.as_ref().map(|registry| registry.url.clone()) else { return };
        let is_rejection = matches!(answer, Status(400..=499) | Conflict(_)) && !matches!(answer, Status(408 | 429));
        match (request, answer) {
            (Request::Heartbeat(_), Status(200)) => {
                self.backoff.reset();
                self.retry_at = None;
            }
            (Request::Heartbeat(_), Status(404)) => self.forget_all(),
            (&Request::Heartbeat(node), Conflict(api)) if !self.has_swept => self.sweep(node, api),
            (Request::Register(node), Conflict(api)) if node.kind == Kind::Node && !self.has_swept => {
                self.sweep(node.id, api)
            }
            (Request::Register(node), Status(200)) if self.held_node().is_none() && !self.has_swept => {
                self.sweep(node.id, Some(self.api));
            }
            (Request::Register(resource), Status(200 | 201)) => {
                if self.held_node().is_none() {
                    self.next_heartbeat = now + self.interval;
                } else if resource.kind == Kind::Node && matches!(answer, Status(201)) {
                    self.forget_all();
                }
                self.has_swept = false;
                self.hold(resource, false);
            }
            (Request::Register(resource), Status(_) | Conflict(_)) if is_rejection => {
                self.refused.insert((url, resource.id, resource.version));
                if self.held_node().is_none() {
                    (self.current, self.has_swept) = (None, false);
                }
            }
            (&Request::Delete(_, kind, id), _) if is_rejection || matches!(answer, Status(200..=299)) => {
                self.leftovers.pop();
                self.forget(kind, id);
            }
            _ => {
                if let (Request::Register(resource), Some(_)) = (request, self.held_node()) {
                    self.hold(resource, true);
                }
                self.failed.insert(url, now);
                (self.current, self.has_swept, self.leftovers) = (None, false, Vec::new());
            }
        }
    }

    fn choose(&mut self, now: Instant) {
        if now < self.choose_from {
            return;
        }
        if self.retry_at.take_if(|at| now >= *at).is_some() {
            self.failed.clear();
        }
        self.failed.retain(|_, at| now < *at + DISTRUST);
        let Some(node) = self.wanted.first() else { return };
        self.rng.shuffle(&mut self.registries);
        let willing =
            self.registries.iter().filter(|r| !self.refused.contains(&(r.url.clone(), node.id, node.version)));
        self.current = willing.filter(|r| !self.failed.contains_key(&r.url)).min_by_key(|r| r.priority).cloned();
        if self.current.is_some() {
            // The first word to a new registry is a heartbeat: it may share its store with the last.
            (self.next_heartbeat, self.retry_at) = (now, None);
        } else if self.retry_at.is_none() && !self.failed.is_empty() {
            self.retry_at = Some(now + self.backoff.next_pause(self.rng.f32()));
        }
    }

    fn held_node(&self) -> Option<Id> {
        self.held.keys().next().filter(|(kind, _)| *kind == Kind::Node).map(|&(_, id)| id)
    }

    /// A resource that is no longer wanted, or not under that parent. Children go first.
    fn obsolete(&self) -> Option<Request> {
        let wanted: HashMap<_, _> = self.wanted.iter().map(|new| ((new.kind, new.id), new.parent)).collect();
        let (&(kind, id), _) = self.held.iter().rfind(|(key, held)| wanted.get(key) != Some(&held.resource.parent))?;
        Some(Request::Delete(self.api, kind, id))
    }

    /// A resource that the registry lacks, and would take.
    fn missing(&self, url: &str) -> Option<Request> {
        let is_due = |new: &&Arc<Resource>| {
            let held = self.held.get(&(new.kind, new.id));
            let parent = new.kind.parent(self.api).zip(new.parent).map(|((kind, _), id)| (kind, id));
            held.is_none_or(|held| held.is_in_doubt || held.resource.version != new.version)
                && parent.is_none_or(|parent| self.held.contains_key(&parent))
                && !self.refused.contains(&(url.to_owned(), new.id, new.version))
        };
        self.wanted.iter().find(is_due).cloned().map(Request::Register)
    }

    fn hold(&mut self, resource: &Arc<Resource>, is_in_doubt: bool) {
        self.held.insert((resource.kind, resource.id), Held { resource: resource.clone(), is_in_doubt });
    }

    fn forget(&mut self, kind: Kind, id: Id) {
        self.held.remove(&(kind, id));
        let children = self.held.iter().filter(|(_, held)| held.resource.parent == Some(id));
        children.map(|(&key, _)| key).collect::<Vec<_>>().into_iter().for_each(|(kind, id)| self.forget(kind, id));
    }

    /// The registry has lost the Node, which may be why it refused what belongs to it.
    fn forget_all(&mut self) {
        self.held.clear();
        let node = self.wanted.first().map(|node| node.id);
        self.refused.retain(|&(_, id, _)| Some(id) == node);
    }

    /// Deletes an earlier registration, through `api`, or through every other version if the registry did not say.
    fn sweep(&mut self, node: Id, api: Option<ApiVersion>) {
        let versions = ApiVersion::ALL.into_iter().filter(|&each| api.map_or(each != self.api, |api| each == api));
        self.leftovers = versions.map(|api| Request::Delete(api, Kind::Node, node)).collect();
        self.has_swept = true;
        self.forget_all();
    }
}
