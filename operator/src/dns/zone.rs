//! The Ready peers, arranged for lookup. A change costs a few map operations, however large the zone is.
//!
//! Names here are relative to the zone. Records are made when they are asked for.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::Change;
use lanyard_crds::identity::identity;
use lanyard_crds::names::{dns_label, instance_label};
use lanyard_crds::{PeerNode, Role, Service, Site, Transport};

use super::name::ZoneName;
use super::name_servers::NameServer;

/// The peers of one DNS-SD type at one site: from the DNS-SD instance label to the peer's name.
pub type Instances = BTreeMap<Arc<str>, Arc<str>>;

/// The peers that are served, by name and by DNS-SD type.
#[derive(Debug)]
pub struct Zone {
    pub name: ZoneName,
    /// The SOA record's serial number, which grows with each change.
    pub serial: u32,
    /// Whether every PeerNode is loaded. Until then the answer is SERVFAIL, because a partial zone would deny peers
    /// that exist.
    pub is_open: bool,
    /// Where clients reach the zone, if that is known.
    pub name_servers: Vec<NameServer>,
    /// A live peer's object that someone has deleted is served for this long, in which a sidecar makes it anew.
    grace: Duration,
    /// The deleted objects that are still served, each with the end of its grace period.
    deleted: VecDeque<(Instant, Arc<PeerNode>)>,
    /// For each peer name, every PeerNode whose status has it, oldest first.
    peers: HashMap<String, Vec<Arc<PeerNode>>>,
    /// How many peer names are below each `<namespace>.<site>` and `<site>`.
    branches: HashMap<String, usize>,
    /// The DNS-SD instances by type, such as `_source._tcp` or `_rtsp._tcp`, and then by site.
    types: BTreeMap<String, BTreeMap<String, Instances>>,
    /// For each Ready Device, the name of the peer that answers for it.
    devices: HashMap<Arc<str>, String>,
    /// The name of every Site, whether it has peers or not.
    sites: HashSet<String>,
}

impl Zone {
    /// An empty zone that is not open yet. It serves a live peer for `grace` after its object is deleted.
    pub fn new(name: ZoneName, grace: Duration) -> Self {
        Self {
            name,
            serial: 1,
            is_open: false,
            name_servers: Vec::new(),
            grace,
            deleted: VecDeque::new(),
            peers: HashMap::new(),
            branches: HashMap::new(),
            types: BTreeMap::new(),
            devices: HashMap::new(),
            sites: HashSet::new(),
        }
    }

    /// The PeerNodes behind a name: one peer, on each network where it is heard. While a name changes hands, two
    /// statuses may briefly have it; only the older peer answers.
    ///
    /// A gateway's address and port belong together, so a relayed PeerNode answers alone, and only if none is nearer.
    pub fn peer(&self, name: &str) -> impl Iterator<Item = &PeerNode> + Clone {
        let objects = self.peers.get(name).map_or(&[][..], Vec::as_slice);
        let is_oldest_peer = |object: &&PeerNode| objects.len() == 1 || identity(object) == identity(&objects[0]);
        let of_oldest_peer = objects.iter().map(Arc::as_ref).filter(is_oldest_peer);
        let fewest_hops = of_oldest_peer.clone().map(|object| object.spec.via.len()).min();
        let nearest = of_oldest_peer.filter(move |object| Some(object.spec.via.len()) == fewest_hops);
        let is_heard_directly = fewest_hops == Some(0);
        nearest.take(if is_heard_directly { usize::MAX } else { 1 })
    }

    /// Whether any peer's name is below this `<site>` or `<namespace>.<site>`.
    pub fn has_branch(&self, name: &str) -> bool {
        self.branches.contains_key(name)
    }

    /// The name of the peer that answers for a Device.
    pub fn device(&self, name: &str) -> Option<&str> {
        self.devices.get(name).map(String::as_str)
    }

    /// Whether this is a site's name, so that the names below it are the site's.
    pub fn is_site(&self, name: &str) -> bool {
        self.sites.contains(name) || self.has_branch(name)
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
        let present = self.types.iter().filter(move |(_, sites)| site.is_none_or(|site| sites.contains_key(site)));
        present.map(|(kind, _)| kind)
    }

    /// The name that an object is served by, if it is served.
    pub fn name_of<'a>(&self, object: &'a PeerNode) -> Option<&'a str> {
        let name = self.name.inner(&object.status.as_ref()?.dns_name)?;
        if object.is_ready() && name.split('.').count() == 3 { Some(name) } else { None }
    }

    /// Applies a change to one PeerNode. `old` must be the same `Arc` that was last given as `new`.
    pub fn replace(&mut self, now: Instant, old: Option<&Arc<PeerNode>>, new: Option<&Arc<PeerNode>>) {
        match old {
            Some(old) if new.is_none() && old.spec.observer.is_some() && old.is_ready() => {
                self.deleted.push_back((now + self.grace, old.clone()));
            }
            Some(old) => self.remove(old),
            None => {}
        }
        if let Some(new) = new
            && let Some(name) = self.name_of(new)
        {
            self.edit(name, |objects| {
                objects.retain(|object| object.metadata.name != new.metadata.name);
                objects.reserve_exact(1);
                objects.push(new.clone());
                objects.sort_by_key(|object| (object.creation_timestamp(), object.name_any()));
            });
        }
    }

    /// Has `peer` answer for a Device's name, or with `None`, takes the name out of the zone.
    pub fn set_device(&mut self, name: &Arc<str>, peer: Option<&PeerNode>) {
        let target = peer.and_then(|peer| self.name_of(peer));
        if target == self.device(name) {
            return;
        }
        self.serial = self.serial.wrapping_add(1);
        match target {
            Some(target) => self.devices.insert(name.clone(), target.to_owned()),
            None => self.devices.remove(name),
        };
    }

    /// Takes in a change from the watch of Sites.
    pub fn observe_site(&mut self, change: &Change<Site>) {
        match change {
            Change::Applied(site) => {
                self.sites.insert(site.name_any());
            }
            Change::Deleted(metadata) => {
                self.sites.remove(&Change::<Site>::key(metadata));
            }
            Change::Listed(names) => self.sites.clone_from(names),
            Change::Failed(_) => {}
        }
    }

    /// Stops serving the deleted objects whose grace period is over.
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

    /// Changes the PeerNodes that have a name, and keeps the branches and the DNS-SD instances in step.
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

        let label: Arc<str> = instance_label(namespace, instance).into();
        for kind in old_types {
            self.remove_instance(&kind, site, &label);
        }
        let shared_name: Arc<str> = name.into();
        for kind in self.types_of(name) {
            let instances = self.types.entry(kind).or_default().entry(site.to_owned()).or_default();
            instances.insert(label.clone(), shared_name.clone());
        }
    }

    /// Removes a DNS-SD instance, and its site and its type too if that leaves them empty.
    fn remove_instance(&mut self, kind: &str, site: &str, label: &str) {
        let Some(sites) = self.types.get_mut(kind) else { return };
        if let Some(instances) = sites.get_mut(site) {
            instances.remove(label);
            if instances.is_empty() {
                sites.remove(site);
            }
        }
        if sites.is_empty() {
            self.types.remove(kind);
        }
    }

    /// The types that a peer is browsed by: its roles and its services. A service cannot claim a role by its name.
    fn types_of(&self, name: &str) -> BTreeSet<String> {
        let mut types = BTreeSet::new();
        for object in self.peer(name) {
            let spec = &object.spec;
            // A role's SRV record needs the port of a service.
            if spec.reachable_services().next().is_none() {
                continue;
            }
            types.extend(spec.roles.iter().map(|role| format!("_{role}._tcp")));
            types.extend(spec.reachable_services().flat_map(service_types).filter(|kind| !is_role(kind)));
        }
        types
    }
}

/// A service's DNS-SD types, such as `_rtsp._tcp`. A name with an underscore has two: as it is, and with a hyphen.
pub fn service_types(service: &Service) -> Vec<String> {
    let transport = match service.transport {
        Transport::Tcp => "_tcp",
        Transport::Udp => "_udp",
    };
    let mut types = vec![format!("_{}.{transport}", dns_label(&service.name))];
    let is_label =
        service.name.len() < 63 && service.name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
    if is_label && service.name.contains('_') {
        types.push(format!("_{}.{transport}", service.name.to_ascii_lowercase()));
    }
    types
}

/// Whether a DNS-SD type stands for a role, as `_source._tcp` does.
pub fn is_role(kind: &str) -> bool {
    let name = kind.strip_prefix('_').and_then(|kind| kind.strip_suffix("._tcp"));
    Role::ALL.iter().any(|role| Some(role.as_str()) == name)
}
