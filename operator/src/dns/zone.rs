//! The Ready peers, arranged for lookup. A change costs a few map operations, however large the zone is.
//!
//! Names here are relative to the zone. Records are made when they are asked for.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_crds::names::{dns_label, instance_label};
use lanyard_crds::{PeerNode, Role, Service, Transport};

use super::ZoneName;
use crate::identity::identity;

/// The peers of one DNS-SD type at one site: from the DNS-SD instance label to the peer's name.
pub type Instances = BTreeMap<Arc<str>, Arc<str>>;

#[derive(Debug)]
pub struct Zone {
    pub name: ZoneName,
    pub serial: u32,
    /// Until every PeerNode is loaded the answer is SERVFAIL, because a partial zone would deny peers that exist.
    pub is_open: bool,
    /// A live peer's object that someone has deleted is served for this long, in which a sidecar makes it anew.
    grace: Duration,
    deleted: VecDeque<(Instant, Arc<PeerNode>)>,
    /// Every PeerNode whose status has the name, oldest first.
    peers: HashMap<String, Vec<Arc<PeerNode>>>,
    /// How many peer names are below each `<namespace>.<site>` and `<site>`.
    branches: HashMap<String, usize>,
    /// By type, such as `_source._tcp` or `_rtsp._tcp`, and then by site.
    types: BTreeMap<String, BTreeMap<String, Instances>>,
}

impl Zone {
    pub fn new(name: ZoneName, grace: Duration) -> Self {
        let (deleted, peers, branches, types) = Default::default();
        Self { name, serial: 1, is_open: false, grace, deleted, peers, branches, types }
    }

    /// The PeerNodes behind a name: one peer, on each network where it is heard. While a name changes hands, two
    /// statuses may briefly have it; only the older peer answers.
    ///
    /// A gateway's address and port belong together, so a relayed PeerNode answers alone, and only if none is nearer.
    pub fn peer(&self, name: &str) -> impl Iterator<Item = &PeerNode> + Clone {
        let objects = self.peers.get(name).map_or(&[][..], Vec::as_slice);
        let is_same = |object: &&PeerNode| objects.len() == 1 || identity(object) == identity(&objects[0]);
        let same = objects.iter().map(Arc::as_ref).filter(is_same);
        let hops = same.clone().map(|object| object.spec.via.len()).min();
        same.filter(move |object| Some(object.spec.via.len()) == hops).take(if hops == Some(0) {
            usize::MAX
        } else {
            1
        })
    }

    pub fn has_branch(&self, name: &str) -> bool {
        self.branches.contains_key(name)
    }

    /// Each site that has peers of a type, or only `site`.
    pub fn of_type<'a>(
        &'a self,
        kind: &str,
        site: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a String, &'a Instances)> + use<'a> {
        self.types.get(kind).into_iter().flatten().filter(move |(name, _)| site.is_none_or(|site| site == *name))
    }

    /// The types that have peers at any site, or at `site`.
    pub fn types<'a>(&'a self, site: Option<&'a str>) -> impl Iterator<Item = &'a String> {
        self.types
            .iter()
            .filter(move |(_, sites)| site.is_none_or(|site| sites.contains_key(site)))
            .map(|(kind, _)| kind)
    }

    /// The name that an object is served by, if it is served.
    pub fn name_of<'a>(&self, object: &'a PeerNode) -> Option<&'a str> {
        let name = self.name.inner(&object.status.as_ref()?.dns_name)?;
        Some(name).filter(|name| object.is_ready() && name.split('.').count() == 3)
    }

    pub fn replace(&mut self, now: Instant, old: Option<&Arc<PeerNode>>, new: Option<&Arc<PeerNode>>) {
        match old {
            Some(old) if new.is_none() && old.spec.observer.is_some() && old.is_ready() => {
                self.deleted.push_back((now + self.grace, old.clone()));
            }
            Some(old) => self.remove(old),
            None => {}
        }
        if let Some((new, name)) = new.and_then(|new| Some((new, self.name_of(new)?))) {
            self.edit(name, |objects| {
                objects.retain(|object| object.metadata.name != new.metadata.name);
                objects.reserve_exact(1);
                objects.push(new.clone());
                objects.sort_by_key(|object| (object.creation_timestamp(), object.name_any()));
            });
        }
    }

    /// Stops serving the deleted objects whose grace is over.
    pub fn expire(&mut self, now: Instant) {
        while let Some((_, object)) = self.deleted.pop_front_if(|(until, _)| *until <= now) {
            self.remove(&object);
        }
    }

    fn remove(&mut self, old: &Arc<PeerNode>) {
        if let Some(name) = self.name_of(old) {
            self.edit(name, |objects| objects.retain(|object| !Arc::ptr_eq(object, old)));
        }
    }

    fn edit(&mut self, name: &str, change: impl FnOnce(&mut Vec<Arc<PeerNode>>)) {
        let Some((instance, branch)) = name.split_once('.') else { return };
        let Some((namespace, site)) = branch.split_once('.') else { return };
        self.serial = self.serial.wrapping_add(1);

        let old_types = self.types_of(name);
        let objects = self.peers.entry(name.to_owned()).or_default();
        let existed = !objects.is_empty();
        change(objects);
        let exists = !objects.is_empty();
        if !exists {
            self.peers.remove(name);
        }
        for branch in [branch, site] {
            let count = self.branches.entry(branch.to_owned()).or_default();
            *count = *count + usize::from(exists) - usize::from(existed);
            if *count == 0 {
                self.branches.remove(branch);
            }
        }

        let (label, shared): (Arc<str>, Arc<str>) = (instance_label(namespace, instance).into(), name.into());
        for kind in old_types {
            let Some(sites) = self.types.get_mut(&kind) else { continue };
            if sites.get_mut(site).is_some_and(|instances| instances.remove(&label).is_some() && instances.is_empty()) {
                sites.remove(site);
            }
            if sites.is_empty() {
                self.types.remove(&kind);
            }
        }
        for kind in self.types_of(name) {
            self.types
                .entry(kind)
                .or_default()
                .entry(site.to_owned())
                .or_default()
                .insert(label.clone(), shared.clone());
        }
    }

    /// The types that a peer is browsed by: its roles and its services. A service cannot claim a role by its name.
    fn types_of(&self, name: &str) -> BTreeSet<String> {
        let specs =
            self.peer(name).map(|object| &object.spec).filter(|spec| spec.reachable_services().next().is_some());
        let roles = specs.clone().flat_map(|spec| &spec.roles).map(|role| format!("_{role}._tcp"));
        roles
            .chain(specs.flat_map(|spec| spec.reachable_services()).map(service_type).filter(|kind| !is_role(kind)))
            .collect()
    }
}

/// A service's DNS-SD type, such as `_rtsp._tcp`.
pub fn service_type(service: &Service) -> String {
    let transport = match service.transport {
        Transport::Tcp => "_tcp",
        Transport::Udp => "_udp",
    };
    format!("_{}.{transport}", dns_label(&service.name))
}

pub fn is_role(kind: &str) -> bool {
    kind.strip_prefix('_')
        .and_then(|kind| kind.strip_suffix("._tcp"))
        .is_some_and(|name| Role::ALL.iter().any(|role| role.as_str() == name))
}
