//! Which peer holds each DNS name.

use std::collections::BTreeMap;

use super::Name;

/// Orders the peers that want one name. Creation times have whole seconds, so ties are common: they go to the peer
/// whose status had the name when this replica first saw it, and then to the one that it saw first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    pub created: i64,
    pub is_challenger: bool,
    pub arrival: u64,
}

/// From a DNS name and a claim's rank to the claimant.
#[derive(Debug, Default)]
pub struct Claims(BTreeMap<(Name, Seniority), Name>);

impl Claims {
    pub fn holder(&self, wanted: &Name) -> Option<&Name> {
        self.claimants(wanted).next().map(|(_, name)| name)
    }

    /// Adds a claim, and returns the peers whose name may change for it.
    pub fn add(&mut self, wanted: &Name, seniority: Seniority, name: &Name) -> Vec<Name> {
        self.0.insert((wanted.clone(), seniority), name.clone());
        self.affected(wanted, seniority)
    }

    /// Withdraws a claim, and returns the peers whose name may change for it.
    pub fn remove(&mut self, wanted: &Name, seniority: Seniority) -> Vec<Name> {
        self.0.remove(&(wanted.clone(), seniority));
        self.affected(wanted, seniority)
    }

    /// All claimants, if the one that came or went outranks them.
    fn affected(&self, wanted: &Name, changed: Seniority) -> Vec<Name> {
        let outranks = self.claimants(wanted).next().is_some_and(|(first, _)| changed <= first);
        self.claimants(wanted).take_while(|_| outranks).map(|(_, name)| name.clone()).collect()
    }

    fn claimants<'a>(&'a self, wanted: &Name) -> impl Iterator<Item = (Seniority, &'a Name)> {
        let first = Seniority { created: i64::MIN, is_challenger: false, arrival: 0 };
        let claims = self.0.range((wanted.clone(), first)..).take_while(move |((name, _), _)| name == wanted);
        claims.map(|((_, seniority), name)| (*seniority, name))
    }
}
