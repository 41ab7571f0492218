//! The numbers of PeerNodes that the gauges and the Sites' statuses show.

use std::collections::HashMap;

use lanyard_crds::{PeerNode, Phase};

/// How many PeerNodes one site has.
#[derive(Clone, Copy, Debug, Default)]
pub struct SiteCounts {
    pub all: i32,
    pub ready: i32,
}

/// Running counts of PeerNodes, by what their statuses say. An object without a phase is not counted.
#[derive(Debug, Default)]
pub struct PeerCounts {
    sites: HashMap<String, SiteCounts>,
    phases: HashMap<Phase, i32>,
}

impl PeerCounts {
    /// Counts an object.
    pub fn add(&mut self, object: &PeerNode) {
        self.adjust(object, 1);
    }

    /// Stops counting an object, which must be as it was when it was added.
    pub fn remove(&mut self, object: &PeerNode) {
        self.adjust(object, -1);
    }

    /// The counts of the site with this name.
    pub fn in_site(&self, site: &str) -> SiteCounts {
        self.sites.get(site).copied().unwrap_or_default()
    }

    /// How many PeerNodes of all sites are in a phase.
    pub fn in_phase(&self, phase: Phase) -> i32 {
        self.phases.get(&phase).copied().unwrap_or_default()
    }

    fn adjust(&mut self, object: &PeerNode, step: i32) {
        let Some((site_name, phase)) = counted_as(object) else { return };
        *self.phases.entry(phase).or_default() += step;
        let site = self.sites.entry(site_name.to_owned()).or_default();
        site.all += step;
        if phase.is_ready() {
            site.ready += step;
        }
        if site.all == 0 {
            self.sites.remove(site_name);
        }
    }
}

/// The site and the phase that an object counts towards, if it has a phase.
pub fn counted_as(object: &PeerNode) -> Option<(&str, Phase)> {
    let status = object.status.as_ref()?;
    Some((&status.site, status.phase?))
}
