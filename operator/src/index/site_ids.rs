//! Which id each Site has, or is about to get.
//!
//! An id that is offered to a Site is kept for it until the watch shows it in the Site's status. So no two Sites get
//! one id, and none waits for another's write.

use std::collections::{BTreeSet, HashMap};

use super::Name;

/// What one Site's object says of its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SiteId {
    /// `status.id`.
    pub assigned: Option<u16>,
    /// `spec.id`, or else the id that it had before a restore from a backup.
    pub requested: Option<u16>,
}

/// Ids, each with the Sites that it concerns.
#[derive(Debug, Default)]
struct Holders(BTreeSet<(u16, Name)>);

impl Holders {
    fn set(&mut self, site: &Name, old: Option<u16>, new: Option<u16>) {
        if let Some(old) = old {
            self.0.remove(&(old, site.clone()));
        }
        if let Some(new) = new {
            self.0.insert((new, site.clone()));
        }
    }

    /// A Site other than `site` that has this id.
    fn other(&self, id: u16, site: &Name) -> Option<&Name> {
        let with_id = self.0.range((id, Name::default())..).take_while(|(held, _)| *held == id);
        with_id.map(|(_, name)| name).find(|name| *name != site)
    }
}

/// The ids of all Sites.
#[derive(Debug, Default)]
pub struct SiteIds {
    assigned: Holders,
    requested: Holders,
    offered: Holders,
    offers: HashMap<Name, u16>,
    /// Every id from 1 up to this one is taken.
    taken_up_to: u16,
}

impl SiteIds {
    /// Takes in a change to a Site's ids, and says whether another Site may have one because of it.
    pub fn replace(&mut self, site: &Name, old: SiteId, new: Option<SiteId>) -> bool {
        if new == Some(old) {
            return false;
        }
        let new = new.unwrap_or_default();
        self.assigned.set(site, old.assigned, new.assigned);
        self.requested.set(site, old.requested, new.requested);
        let offer = self.offers.remove(site);
        self.offered.set(site, offer, None);

        let before = [old.assigned, old.requested, offer].into_iter().flatten();
        let lowest_freed = before.filter(|&id| new.assigned != Some(id)).min();
        if let Some(id) = lowest_freed {
            self.taken_up_to = self.taken_up_to.min(id.saturating_sub(1));
        }
        lowest_freed.is_some()
    }

    /// Offers a Site the id that it asks for, or else the lowest that is free. An error says why it can have none.
    pub fn offer(&mut self, site: &Name, requested: Option<u16>) -> Result<u16, String> {
        let earlier = self.offers.remove(site);
        self.offered.set(site, earlier, None);
        // Another leader may have given the earlier offer away.
        let still_free = earlier.filter(|&id| self.assigned.other(id, site).is_none());
        let id = match requested.or(still_free) {
            Some(id) => id,
            None => self.lowest_free(site).ok_or("Every id is taken.")?,
        };
        if let Some(other) = self.other_holder(id, site) {
            return Err(format!("The Site {other} has id {id}; choose another, or remove spec.id."));
        }
        self.offers.insert(site.clone(), id);
        self.offered.set(site, None, Some(id));
        Ok(id)
    }

    /// A Site other than `site` that has this id, or has been offered it.
    pub fn other_holder(&self, id: u16, site: &Name) -> Option<&Name> {
        self.assigned.other(id, site).or(self.offered.other(id, site))
    }

    fn lowest_free(&mut self, site: &Name) -> Option<u16> {
        let all = [&self.assigned, &self.requested, &self.offered];
        let is_free = |id: &u16| all.iter().all(|holders| holders.other(*id, site).is_none());
        let id = (self.taken_up_to.checked_add(1)?..=u16::MAX).find(is_free)?;
        self.taken_up_to = id;
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(12), ..ProptestConfig::default() })]

        /// Each step creates a Site, offers it an id, stores the offer or deletes the Site.
        #[test]
        fn no_id_is_given_twice_whichever_writes_are_stored(
            steps in prop::collection::vec((0..6u8, 0..4u8, prop::option::weighted(0.3, 1..5u16)), 1..60),
        ) {
            let mut ids = SiteIds::default();
            let mut sites: HashMap<Name, SiteId> = HashMap::new();
            for (site, step, requested) in steps {
                let name: Name = site.to_string().into();
                match (step, sites.get(&name).copied()) {
                    (0, None) => {
                        let new = SiteId { assigned: None, requested };
                        ids.replace(&name, SiteId::default(), Some(new));
                        sites.insert(name, new);
                    }
                    (1 | 2, Some(old @ SiteId { assigned: None, .. })) => {
                        let Ok(id) = ids.offer(&name, old.requested) else {
                            prop_assert!(old.requested.is_some());
                            continue;
                        };
                        prop_assert!(id <= 12 && sites.values().all(|other| other.assigned != Some(id)));
                        prop_assert_eq!(ids.offers.values().filter(|&&offer| offer == id).count(), 1);
                        if step == 2 {
                            let new = SiteId { assigned: Some(id), ..old };
                            ids.replace(&name, old, Some(new));
                            sites.insert(name, new);
                        }
                    }
                    (3, Some(old)) => {
                        ids.replace(&name, old, None);
                        sites.remove(&name);
                    }
                    _ => {}
                }
            }
        }
    }
}
