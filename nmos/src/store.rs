//! The registered resources, and the rules for changing them. It does no I/O and reads no clock.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crate::model::{ApiVersion, Clock, Id, Kind, Timestamp};
use crate::resource::Resource;

/// About what a resource costs beside its text.
const OVERHEAD: usize = 400;

/// How much a store takes in. Past either limit it refuses newcomers, and keeps what it has.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most Nodes.
    pub nodes: usize,
    /// The most memory for resources.
    pub bytes: usize,
}

/// Why a request changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Refusal {
    #[error("no {0} with the id {1} is registered")]
    Unknown(Kind, Id),
    #[error("the {0} {1} is registered through {2}; use that version, or unregister it there first")]
    OtherApi(Kind, Id, ApiVersion),
    #[error("the id {0} belongs to a {1} already")]
    IdTaken(Id, Kind),
    #[error("the version is older than the one registered, {0}")]
    Outdated(Timestamp),
    #[error("the resource has changed, but its version is still {0}")]
    SameVersion(Timestamp),
    #[error("its parent cannot change from {0}; delete the resource first")]
    ParentChanged(Id),
    #[error("its parent, the {0} {1}, is not registered; register that first")]
    NoParent(Kind, Id),
    #[error("its parent must be a {0}, but {1} is a {2}")]
    ParentKind(Kind, Id, Kind),
    #[error("its parent is registered through {0}; a Node must use one version for all its resources")]
    ParentApi(ApiVersion),
    #[error("the registry is full: it holds {0}")]
    Full(String),
}

/// A resource before and after a change.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub pre: Option<Arc<Resource>>,
    pub post: Option<Arc<Resource>>,
    /// The Node that it belongs to.
    pub node: Id,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Health {
    heard: Instant,
    pub wall: SystemTime,
    /// Where the Node registered from.
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Created,
    Updated,
}

pub(crate) type Timeline = BTreeMap<Timestamp, Arc<Resource>>;

/// Every resource in it has its parent in it, up to a Node.
#[derive(Debug)]
pub struct Store {
    limits: Limits,
    bytes: usize,
    resources: HashMap<Id, Arc<Resource>>,
    /// Pairs of a parent and a child.
    families: BTreeSet<(Id, Id)>,
    /// By kind, then by order.
    timelines: [[Timeline; 2]; 6],
    health: HashMap<Id, Health>,
    pub(crate) clock: Clock,
    /// The newest paging cursor of any resource.
    pub(crate) latest: Timestamp,
    /// What has changed since its owner last emptied this.
    pub(crate) changes: Vec<Change>,
}

impl Store {
    /// An empty one.
    pub fn new(limits: Limits) -> Self {
        let (bytes, resources, families, timelines, health, clock, latest, changes) = Default::default();
        Self { limits, bytes, resources, families, timelines, health, clock, latest, changes }
    }

    /// Adds or updates a resource, and says whether it is new. Registering a Node counts as its heartbeat.
    pub fn register(
        &mut self,
        now: Instant,
        wall: SystemTime,
        from: IpAddr,
        mut new: Resource,
    ) -> Result<bool, Refusal> {
        let old = self.resources.get(&new.id).cloned();
        match &old {
            Some(old) => check_update(old, &new)?,
            None => self.check_parent(&new)?,
        }
        let bytes = self.bytes + size(&new) - old.as_deref().map_or(0, size);
        if bytes > self.limits.bytes {
            return Err(Refusal::Full(format!("{} MiB of resources", self.limits.bytes >> 20)));
        }
        if new.kind == Kind::Node {
            if old.is_none() && self.health.len() >= self.limits.nodes {
                return Err(Refusal::Full(format!("{} Nodes", self.limits.nodes)));
            }
            self.health.insert(new.id, Health { heard: now, wall, address: from });
        }
        if old.as_ref().is_some_and(|old| old.version == new.version) {
            return Ok(false);
        }

        self.latest = self.clock.tick(wall);
        (new.created, new.updated) = (old.as_ref().map_or(self.latest, |old| old.created), self.latest);
        let (new, is_new) = (Arc::new(new), old.is_none());
        let [created, updated] = &mut self.timelines[new.kind as usize];
        old.iter().for_each(|old| _ = updated.remove(&old.updated));
        created.insert(new.created, new.clone());
        updated.insert(new.updated, new.clone());
        self.families.extend(new.parent.map(|parent| (parent, new.id)));
        self.resources.insert(new.id, new.clone());
        self.bytes = bytes;
        self.changes.push(Change { node: self.node_of(&new), pre: old, post: Some(new) });
        Ok(is_new)
    }

    /// A resource, whichever version it was registered through.
    pub fn find(&self, kind: Kind, id: Id) -> Result<&Arc<Resource>, Refusal> {
        self.resources.get(&id).filter(|resource| resource.kind == kind).ok_or(Refusal::Unknown(kind, id))
    }

    /// A resource, for the Registration API of `api`.
    pub fn get(&self, api: ApiVersion, kind: Kind, id: Id) -> Result<&Arc<Resource>, Refusal> {
        let resource = self.find(kind, id)?;
        if resource.api == api { Ok(resource) } else { Err(Refusal::OtherApi(kind, id, resource.api)) }
    }

    /// Removes a resource, and everything below it.
    pub fn delete(&mut self, api: ApiVersion, kind: Kind, id: Id) -> Result<(), Refusal> {
        let node = self.node_of(self.get(api, kind, id)?);
        self.remove(id, node);
        Ok(())
    }

    /// Keeps a Node, and everything below it.
    pub fn heartbeat(&mut self, now: Instant, wall: SystemTime, api: ApiVersion, id: Id) -> Result<(), Refusal> {
        self.get(api, Kind::Node, id)?;
        self.health.entry(id).and_modify(|health| (health.heard, health.wall) = (now, wall));
        Ok(())
    }

    /// Removes the Nodes that have been silent for longer than `expiry`, and returns them.
    pub fn collect(&mut self, now: Instant, expiry: Duration) -> Vec<Id> {
        let silent = self.health.iter().filter(|(_, health)| now > health.heard + expiry);
        let nodes: Vec<Id> = silent.map(|(&id, _)| id).collect();
        nodes.iter().for_each(|&node| self.remove(node, node));
        nodes
    }

    /// How many resources of a kind there are.
    pub fn count(&self, kind: Kind) -> usize {
        self.timeline(kind, Order::Created).len()
    }

    /// Every resource of a kind, oldest first.
    pub fn all(&self, kind: Kind) -> Vec<Arc<Resource>> {
        self.timeline(kind, Order::Created).values().cloned().collect()
    }

    pub(crate) fn health(&self, node: Id) -> Option<Health> {
        self.health.get(&node).copied()
    }

    pub(crate) fn timeline(&self, kind: Kind, order: Order) -> &Timeline {
        &self.timelines[kind as usize][order as usize]
    }

    /// Everything below a resource, each child before its parent.
    pub(crate) fn descendants(&self, id: Id) -> Vec<Arc<Resource>> {
        let children = self.families.range((id, Id::MIN)..=(id, Id::MAX)).map(|&(_, child)| child);
        children
            .flat_map(|child| self.descendants(child).into_iter().chain(self.resources.get(&child).cloned()))
            .collect()
    }

    fn check_parent(&self, new: &Resource) -> Result<(), Refusal> {
        let Some(((kind, _), id)) = new.kind.parent(new.api).zip(new.parent) else { return Ok(()) };
        match self.resources.get(&id) {
            None => Err(Refusal::NoParent(kind, id)),
            Some(parent) if parent.kind != kind => Err(Refusal::ParentKind(kind, id, parent.kind)),
            Some(parent) if parent.api != new.api => Err(Refusal::ParentApi(parent.api)),
            Some(_) => Ok(()),
        }
    }

    fn node_of(&self, resource: &Resource) -> Id {
        resource
            .parent
            .and_then(|parent| self.resources.get(&parent))
            .map_or(resource.id, |parent| self.node_of(parent))
    }

    fn remove(&mut self, id: Id, node: Id) {
        for old in self.descendants(id).into_iter().chain(self.resources.get(&id).cloned()) {
            let [created, updated] = &mut self.timelines[old.kind as usize];
            created.remove(&old.created);
            updated.remove(&old.updated);
            old.parent.inspect(|&parent| _ = self.families.remove(&(parent, old.id)));
            self.resources.remove(&old.id);
            self.bytes -= size(&old);
            self.changes.push(Change { pre: Some(old), post: None, node });
        }
        self.health.remove(&id);
    }
}

fn check_update(old: &Resource, new: &Resource) -> Result<(), Refusal> {
    Err(match old.parent {
        _ if old.kind != new.kind => Refusal::IdTaken(old.id, old.kind),
        _ if old.api != new.api => Refusal::OtherApi(old.kind, old.id, old.api),
        Some(parent) if old.parent != new.parent => Refusal::ParentChanged(parent),
        _ if new.version < old.version => Refusal::Outdated(old.version),
        _ if new.version == old.version && !old.is_same_as(new) => Refusal::SameVersion(old.version),
        _ => return Ok(()),
    })
}

fn size(resource: &Resource) -> usize {
    resource.text().len() + OVERHEAD
}
