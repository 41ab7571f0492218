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
        let Some(status) = &object.status else { return };
        let Some(phase) = status.phase else { return };
        *self.phases.entry(phase).or_default() += step;
        let site = self.sites.entry(status.site.clone()).or_default();
        site.all += step;
        if phase.is_ready() {
            site.ready += step;
        }
        if site.all == 0 {
            self.sites.remove(&status.site);
        }
    }
}
