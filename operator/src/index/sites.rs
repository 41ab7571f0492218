//! Gives Sites their ids, and keeps their statuses.
//!
//! One write is open at a time, until the watch shows its result. That is what keeps two Sites from getting one id.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use kube::ResourceExt;
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{LOCAL_SITE, READY, Site, SiteStatus};

use super::census::Census;
use crate::events::Notice;
use crate::status::Conditions;
use crate::time::Now;
use crate::writes::Write;

/// Every sidecar watches Sites, so a change in counts alone is written no more often than this.
const COUNT_GAP: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub struct Sites {
    mirror: Mirror<Site>,
    pub map: SiteMap,
    /// The Site being written, and the version that it had.
    open: Option<(String, Option<String>)>,
    written: HashMap<String, Instant>,
    is_settled: bool,
}

impl Sites {
    pub fn is_synced(&self) -> bool {
        self.mirror.is_synced
    }

    /// Takes in a change, and says whether peers may now belong elsewhere.
    pub fn observe(&mut self, change: Change<Site>) -> bool {
        self.mirror.apply(change);
        let sites = &self.mirror.objects;
        self.open.take_if(|(name, version)| sites.get(name).and_then(ResourceExt::resource_version) != *version);
        self.written.retain(|name, _| sites.contains_key(name));
        self.is_settled = false;
        let map = sites.values().collect();
        std::mem::replace(&mut self.map, map) != self.map
    }

    pub fn review(&mut self) {
        self.is_settled = false;
    }

    pub fn retry(&mut self) {
        self.open = None;
    }

    pub fn may_have_work(&self) -> bool {
        self.open.is_none() && !self.is_settled
    }

    pub fn poll(&mut self, now: Now, census: &Census) -> Option<Write> {
        if !self.may_have_work() {
            return None;
        }
        self.is_settled = true;
        if !self.mirror.objects.contains_key(LOCAL_SITE) {
            self.open = Some((LOCAL_SITE.to_owned(), None));
            return Some(Write::CreateLocalSite);
        }
        let mut sites: Vec<&Site> = self.mirror.objects.values().collect();
        sites.sort_by_key(|site| site.creation_timestamp());
        let (site, status, notices) = sites.into_iter().find_map(|site| {
            let (status, notices) = self.desired(site, census, now);
            let old = site.status.as_ref();
            let is_recount = old.is_some_and(|old| (old.id, &old.conditions) == (status.id, &status.conditions));
            let is_recent = self.written.get(&site.name_any()).is_some_and(|&at| now.instant < at + COUNT_GAP);
            (old != Some(&status) && !(is_recount && is_recent)).then(|| (site.clone(), status, notices))
        })?;
        self.written.insert(site.name_any(), now.instant);
        self.open = Some((site.name_any(), site.resource_version()));
        Some(Write::SiteStatus(Box::new(site), status, notices))
    }

    fn desired(&self, site: &Site, census: &Census, now: Now) -> (SiteStatus, Vec<Notice>) {
        let mut status = site.status.clone().unwrap_or_default();
        (status.peers, status.ready_peers) = census.in_site(&site.name_any());
        let id = status.id.map_or_else(|| self.choose_id(site), Ok);
        status.id = id.as_ref().ok().copied();
        let notice = match id {
            Ok(id) => Notice::normal("IdAssigned", format!("The Site has id {id}.")),
            Err(problem) => Notice::warning("IdConflict", problem),
        };
        let is_news = !status.conditions.iter().any(|c| c.type_ == READY && c.message == notice.note);
        let mut conditions = Conditions { list: &mut status.conditions, of: &site.metadata, now };
        conditions.set(READY, !notice.is_warning, (notice.reason, &notice.note));
        (status, is_news.then_some(notice).into_iter().collect())
    }

    fn choose_id(&self, site: &Site) -> Result<u16, String> {
        let sites = || self.mirror.objects.values();
        let held = |site: &Site| site.status.as_ref()?.id;
        match site.spec.id {
            _ if site.name_any() == LOCAL_SITE => Ok(0),
            Some(id) => match sites().find(|other| held(other) == Some(id)) {
                Some(other) => {
                    Err(format!("The Site {} has id {id}; choose another, or remove spec.id.", other.name_any()))
                }
                None => Ok(id),
            },
            None => {
                let taken: HashSet<u16> = sites().flat_map(|other| [held(other), other.spec.id]).flatten().collect();
                (1..=u16::MAX).find(|id| !taken.contains(id)).ok_or_else(|| "Every id is taken.".to_owned())
            }
        }
    }
}
