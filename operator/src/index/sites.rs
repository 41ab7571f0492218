//! Gives Sites their ids, and keeps their statuses.
//!
//! No write starts until the watch has shown the result of the one before. That keeps two Sites from getting one id.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{LOCAL_SITE, READY, Site, SiteStatus};

use super::counts::PeerCounts;
use crate::events::Notice;
use crate::status::Conditions;
use crate::time::Now;
use crate::writes::Write;

/// Every sidecar watches Sites, so a change in counts alone is written no more often than this.
const COUNT_WRITE_INTERVAL: Duration = Duration::from_secs(3);

/// A write whose result the watch has yet to show.
#[derive(Debug)]
struct PendingWrite {
    site: String,
    /// The resource version that the write was planned from, or `None` if it creates the Site.
    version: Option<String>,
}

/// Every Site, and the state of the writes to them.
#[derive(Debug, Default)]
pub struct Sites {
    mirror: Mirror<Site>,
    /// The rules that place a peer at a site.
    pub map: SiteMap,
    pending: Option<PendingWrite>,
    /// When each Site's status was last written.
    last_written: HashMap<String, Instant>,
    /// Whether the Sites have been compared with what they should be since the last change or review.
    is_reconciled: bool,
}

impl Sites {
    /// Whether the first list has arrived.
    pub fn is_synced(&self) -> bool {
        self.mirror.is_synced
    }

    /// Takes in a change, and says whether peers may belong elsewhere because of it.
    pub fn observe(&mut self, change: Change<Site>) -> bool {
        self.mirror.apply(change);
        let sites = &self.mirror.objects;
        if let Some(pending) = &self.pending
            && sites.get(&pending.site).and_then(ResourceExt::resource_version) != pending.version
        {
            self.pending = None;
        }
        self.last_written.retain(|name, _| sites.contains_key(name));
        self.is_reconciled = false;
        let map: SiteMap = sites.values().collect();
        let has_changed = map != self.map;
        self.map = map;
        has_changed
    }

    /// Makes the next poll look at every Site again, since its counts may have changed.
    pub fn review(&mut self) {
        self.is_reconciled = false;
    }

    /// Forgets the pending write, which has failed.
    pub fn retry(&mut self) {
        self.pending = None;
    }

    /// Whether [`poll`](Self::poll) may have a write.
    pub fn may_have_work(&self) -> bool {
        self.pending.is_none() && !self.is_reconciled
    }

    /// The next write: the creation of the local Site, or else the status of the oldest Site that needs a new one.
    pub fn poll(&mut self, now: Now, counts: &PeerCounts) -> Option<Write> {
        if !self.may_have_work() {
            return None;
        }
        self.is_reconciled = true;
        if !self.mirror.objects.contains_key(LOCAL_SITE) {
            self.pending = Some(PendingWrite { site: LOCAL_SITE.to_owned(), version: None });
            return Some(Write::CreateLocalSite);
        }
        let mut sites: Vec<&Site> = self.mirror.objects.values().collect();
        sites.sort_by_key(|site| site.creation_timestamp());
        for site in sites {
            let (status, notices) = self.desired(site, counts, now);
            if self.is_write_due(site, &status, now.instant) {
                self.last_written.insert(site.name_any(), now.instant);
                self.pending = Some(PendingWrite { site: site.name_any(), version: site.resource_version() });
                return Some(Write::SiteStatus(Box::new(site.clone()), status, notices));
            }
        }
        None
    }

    fn is_write_due(&self, site: &Site, desired: &SiteStatus, now: Instant) -> bool {
        let Some(current) = &site.status else { return true };
        if current == desired {
            return false;
        }
        let only_counts_differ = current.id == desired.id && current.conditions == desired.conditions;
        let was_just_written =
            self.last_written.get(&site.name_any()).is_some_and(|&at| now < at + COUNT_WRITE_INTERVAL);
        !(only_counts_differ && was_just_written)
    }

    /// The status that a Site should have, and the Events to record when it is written.
    fn desired(&self, site: &Site, counts: &PeerCounts, now: Now) -> (SiteStatus, Vec<Notice>) {
        let mut status = site.status.clone().unwrap_or_default();
        let site_counts = counts.in_site(&site.name_any());
        status.peers = site_counts.all;
        status.ready_peers = site_counts.ready;
        let id = match status.id {
            Some(id) => Ok(id),
            None => self.choose_id(site),
        };
        status.id = id.as_ref().ok().copied();
        let notice = match id {
            Ok(id) => Notice::normal("IdAssigned", format!("The Site has id {id}.")),
            Err(problem) => Notice::warning("IdConflict", problem),
        };
        let is_already_reported =
            status.conditions.iter().any(|condition| condition.type_ == READY && condition.message == notice.note);
        let mut conditions = Conditions { list: &mut status.conditions, metadata: &site.metadata, now };
        conditions.set(READY, !notice.is_warning, notice.reason, &notice.note);
        let notices = if is_already_reported { Vec::new() } else { vec![notice] };
        (status, notices)
    }

    /// The id that the Site asks for, or else the lowest that is free. An error says why it can have none.
    fn choose_id(&self, site: &Site) -> Result<u16, String> {
        if site.name_any() == LOCAL_SITE {
            return Ok(0);
        }
        let mut sites = self.mirror.objects.values();
        let assigned_id = |site: &Site| site.status.as_ref()?.id;
        if let Some(id) = site.spec.id {
            return match sites.find(|other| assigned_id(other) == Some(id)) {
                Some(other) => {
                    Err(format!("The Site {} has id {id}; choose another, or remove spec.id.", other.name_any()))
                }
                None => Ok(id),
            };
        }
        let taken: HashSet<u16> = sites.flat_map(|other| [assigned_id(other), other.spec.id]).flatten().collect();
        (1..=u16::MAX).find(|id| !taken.contains(id)).ok_or_else(|| "Every id is taken.".to_owned())
    }
}
