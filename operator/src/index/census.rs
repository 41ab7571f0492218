use std::collections::HashMap;

use lanyard_crds::{PeerNode, Phase};

/// Running counts of PeerNodes, by what their statuses say.
#[derive(Debug, Default)]
pub struct Census {
    /// All peers, and Ready ones.
    sites: HashMap<String, (i32, i32)>,
    phases: HashMap<Phase, i32>,
}

impl Census {
    /// Counts an object in with a `step` of 1, or out with -1.
    pub fn count(&mut self, object: &PeerNode, step: i32) {
        let Some((status, phase)) = object.status.as_ref().and_then(|status| Some((status, status.phase?))) else {
            return;
        };
        *self.phases.entry(phase).or_default() += step;
        let (all, ready) = self.sites.entry(status.site.clone()).or_default();
        *all += step;
        *ready += step * i32::from(phase.is_ready());
        if *all == 0 {
            self.sites.remove(&status.site);
        }
    }

    pub fn in_site(&self, site: &str) -> (i32, i32) {
        self.sites.get(site).copied().unwrap_or_default()
    }

    pub fn in_phase(&self, phase: Phase) -> i32 {
        self.phases.get(&phase).copied().unwrap_or_default()
    }
}
