//! Gives Sites their ids, and keeps their statuses. A change to one Site costs the same however many there are.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::api::{ObjectMeta, Patch};
use lanyard_cluster::{Change, Schedule};
use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{LOCAL_SITE, READY, Site, SiteSpec, labels};
use serde_json::json;

use super::Name;
use super::counts::SiteCounts;
use super::site_ids::{SiteId, SiteIds};
use crate::events::Notice;
use crate::reconcile::Write;
use crate::status::Conditions;
use crate::time::Now;

/// Every sidecar watches Sites, so once one has its id, its status is written no more often than this.
const WRITE_INTERVAL: Duration = Duration::from_secs(3);
/// Changes to a Site's counts are gathered for this long, so that they do not compete with the peers' own writes.
const COUNT_DELAY: Duration = Duration::from_secs(1);

/// Every Site, and the rules that place a peer at one.
#[derive(Debug, Default)]
pub struct Sites {
    /// The Sites, without the CIDRs, which are in `map`.
    objects: HashMap<Name, Site>,
    /// Whether the first list has arrived.
    pub is_synced: bool,
    pub map: SiteMap,
    ids: SiteIds,
    /// The Sites that have yet to be offered an id, oldest first.
    unoffered: BTreeSet<(Option<Time>, Name)>,
    /// The Sites that ask for an id which another has.
    conflicting: HashSet<Name>,
    /// When each Site is next to be reconciled.
    pub schedule: Schedule,
}

impl Sites {
    /// Takes in a change, and says whether peers may belong elsewhere because of it.
    pub fn observe(&mut self, now: Instant, change: Change<Site>) -> bool {
        match change {
            Change::Applied(site) => self.replace(now, site.name_any().into(), Some(site)),
            Change::Deleted(metadata) => self.replace(now, metadata.name.unwrap_or_default().into(), None),
            Change::Listed(listed) => {
                self.is_synced = true;
                self.schedule.add(&LOCAL_SITE.into(), now);
                let gone: Vec<Name> = self.objects.keys().filter(|name| !listed.contains(&***name)).cloned().collect();
                let mut peers_may_move = false;
                for name in gone {
                    peers_may_move |= self.replace(now, name, None);
                }
                peers_may_move
            }
            Change::Failed(_) => false,
        }
    }

    /// Notes that the Site with this name has more or fewer peers.
    pub fn count_changed(&mut self, now: Instant, name: &str) {
        if let Some((name, _)) = self.objects.get_key_value(name) {
            self.schedule.add(name, now + COUNT_DELAY);
        }
    }

    /// Whether the Site with this name exists and has no id, so that its peers wait for its status.
    pub fn lacks_id(&self, name: &Name) -> bool {
        self.objects.get(name).is_some_and(|site| id_of(site).assigned.is_none())
    }

    /// The write that a Site needs: its status, or for the local Site, its creation.
    pub fn plan(&mut self, now: Now, name: &Name, counts: SiteCounts) -> Option<Write> {
        if **name == *LOCAL_SITE && !self.objects.contains_key(name) {
            let metadata = ObjectMeta { name: Some(LOCAL_SITE.to_owned()), ..ObjectMeta::default() };
            let build = |metadata| Site { metadata, spec: SiteSpec::default(), status: None };
            return Some(Write::put("site", metadata, 0, "spec", build));
        }
        let id = self.id_for(name)?;
        let site = self.objects.get(name)?;
        let mut status = site.status.clone().unwrap_or_default();
        status.peers = counts.all;
        status.ready_peers = counts.ready;
        status.id = id.as_ref().ok().copied();
        let notice = match id {
            Ok(id) => Notice::normal("IdAssigned", format!("The Site has id {id}.")),
            Err(problem) => Notice::warning("IdConflict", problem),
        };
        let is_already_reported =
            status.conditions.iter().any(|condition| condition.type_ == READY && condition.message == notice.note);
        let mut conditions = Conditions { list: &mut status.conditions, metadata: &site.metadata, now };
        conditions.set(READY, !notice.is_warning, notice.reason, &notice.note);
        if site.status.as_ref() == Some(&status) {
            return None;
        }

        let mut write = Write::status("site", site, site.status.as_ref(), &status);
        if status.id.is_some() {
            write.interval = WRITE_INTERVAL;
        }
        if !is_already_reported {
            write.notices.push(notice);
        }
        Some(write)
    }

    /// The write that records the id that a Site was given, in a place that a backup keeps.
    pub fn id_annotation_write(&self, name: &Name) -> Option<Write> {
        let site = self.objects.get(name)?;
        let id = id_of(site).assigned?;
        if id == 0 || site.spec.id.is_some() || remembered_id(site) == Some(id) {
            return None;
        }
        let patch = json!({"metadata": {"annotations": {labels::SITE_ID: id.to_string()}}});
        Some(Write::patch("site_id", site, Patch::Merge, patch, vec![format!("the annotation {}", labels::SITE_ID)]))
    }

    /// Adds, changes or removes a Site, and says whether peers may belong elsewhere because of it.
    fn replace(&mut self, now: Instant, name: Name, new: Option<Site>) -> bool {
        let old = self.objects.remove(&name);
        let old_id = old.as_ref().map(id_of).unwrap_or_default();
        let has_freed_id = self.ids.replace(&name, old_id, new.as_ref().map(id_of));
        self.conflicting.remove(&name);
        if let Some(old) = old {
            self.unoffered.remove(&(old.creation_timestamp(), name.clone()));
        }
        if has_freed_id {
            for name in std::mem::take(&mut self.conflicting) {
                self.enqueue(now, &name);
            }
        }

        let Some(mut site) = new else {
            self.enqueue(now, &name);
            return self.map.remove(&name);
        };
        let peers_may_move = self.map.insert(&site);
        site.spec.cidrs = Vec::new();
        site.annotations_mut().retain(|key, _| key == labels::SITE_ID);
        self.objects.insert(name.clone(), site);
        self.enqueue(now, &name);
        peers_may_move
    }

    /// Schedules a Site, and lines it up for an id if it has none.
    fn enqueue(&mut self, now: Instant, name: &Name) {
        self.schedule.add(name, now);
        if let Some(site) = self.objects.get(name).filter(|site| id_of(site).assigned.is_none()) {
            self.unoffered.insert((site.creation_timestamp(), name.clone()));
        }
    }

    /// The id that a Site has or should get, or why it can have none. It is `None` if there is no such Site.
    fn id_for(&mut self, name: &Name) -> Option<Result<u16, String>> {
        if let Some(id) = id_of(self.objects.get(name)?).assigned {
            return Some(Ok(id));
        }
        // Older Sites choose first, in whatever order the statuses are written.
        while let Some((_, older)) = self.unoffered.pop_first() {
            self.offer(&older);
        }
        self.offer(name)
    }

    fn offer(&mut self, name: &Name) -> Option<Result<u16, String>> {
        let site = self.objects.get(name)?;
        // A copy of another Site's manifest remembers an id that is not its own.
        let remembered = remembered_id(site).filter(|&id| self.ids.other_holder(id, name).is_none());
        let requested = if **name == *LOCAL_SITE { Some(0) } else { site.spec.id.or(remembered) };
        let offer = self.ids.offer(name, requested);
        if offer.is_err() {
            self.conflicting.insert(name.clone());
        }
        Some(offer)
    }
}

fn id_of(site: &Site) -> SiteId {
    let assigned = site.status.as_ref().and_then(|status| status.id);
    let remembered = if assigned.is_none() { remembered_id(site) } else { None };
    SiteId { assigned, requested: site.spec.id.or(remembered) }
}

/// The id in a Site's annotation.
fn remembered_id(site: &Site) -> Option<u16> {
    site.annotations().get(labels::SITE_ID)?.trim().parse().ok().filter(|&id| id != 0)
}
