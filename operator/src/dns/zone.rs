//! The Ready peers, arranged for lookup. A change costs a few map operations, however large the zone is.
//!
//! Names here are relative to the zone. Records are made when they are asked for.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kube::ResourceExt;
use lanyard_crds::names::instance_label;
use lanyard_crds::{PeerNode, Role};

use super::ZoneName;
use crate::index::identity;

/// The peers with one role at one site: from the DNS-SD instance label to the peer's name.
pub type Instances = BTreeMap<String, String>;

#[derive(Debug)]
pub struct Zone {
    pub name: ZoneName,
    pub serial: u32,
    /// Every PeerNode whose status has the name, oldest first.
    peers: HashMap<String, Vec<Arc<PeerNode>>>,
    /// How many peer names are below each `<namespace>.<site>` and `<site>`.
    branches: HashMap<String, usize>,
    roles: BTreeMap<Role, BTreeMap<String, Instances>>,
}

impl Zone {
    pub fn new(name: ZoneName) -> Self {
        Self { name, serial: 1, peers: HashMap::new(), branches: HashMap::new(), roles: BTreeMap::new() }
    }

    /// The PeerNodes behind a name: one peer, on each network where it is heard. While a name changes hands, two
    /// statuses may briefly have it; only the older peer answers.
    ///
    /// A gateway's address and port belong together, so a relayed PeerNode answers alone, and only if none is nearer.
    pub fn peer(&self, name: &str) -> impl Iterator<Item = &PeerNode> + Clone {
        let objects = self.peers.get(name).map_or(&[][..], Vec::as_slice);
        let same = objects.iter().map(Arc::as_ref).filter(|object| identity(object) == identity(&objects[0]));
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

    /// Each site that has peers with `role`, or only `site`.
    pub fn with_role<'a>(
        &'a self,
        role: Role,
        site: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a String, &'a Instances)> {
        self.roles.get(&role).into_iter().flatten().filter(move |(name, _)| site.is_none_or(|site| site == *name))
    }

    /// The name that an object is served by, if it is served.
    pub fn name_of<'a>(&self, object: &'a PeerNode) -> Option<&'a str> {
        let name = self.name.inner(&object.status.as_ref()?.dns_name)?;
        Some(name).filter(|name| object.is_ready() && name.split('.').count() == 3)
    }

    pub fn replace(&mut self, old: Option<&Arc<PeerNode>>, new: Option<&Arc<PeerNode>>) {
        if let Some((old, name)) = old.and_then(|old| Some((old, self.name_of(old)?))) {
            self.edit(name, |objects| objects.retain(|object| object.metadata.name != old.metadata.name));
        }
        if let Some((new, name)) = new.and_then(|new| Some((new, self.name_of(new)?))) {
            self.edit(name, |objects| {
                objects.push(new.clone());
                objects.sort_by_key(|object| (object.creation_timestamp(), object.name_any()));
            });
        }
    }

    fn edit(&mut self, name: &str, change: impl FnOnce(&mut Vec<Arc<PeerNode>>)) {
        let Some((instance, branch)) = name.split_once('.') else { return };
        let Some((namespace, site)) = branch.split_once('.') else { return };
        self.serial = self.serial.wrapping_add(1);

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

        let label = instance_label(namespace, instance);
        for &role in Role::ALL {
            let offers =
                self.peer(name).any(|object| object.spec.roles.contains(&role) && !object.spec.services.is_empty());
            let sites = self.roles.entry(role).or_default();
            if offers {
                sites.entry(site.to_owned()).or_default().insert(label.clone(), name.to_owned());
            } else if let Some(instances) = sites.get_mut(site) {
                instances.remove(&label);
                if instances.is_empty() {
                    sites.remove(site);
                }
            }
        }
    }
}
