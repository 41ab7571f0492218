//! Which peer holds each DNS name.

use std::collections::{BTreeMap, HashMap};

use super::Name;

/// Orders the peers that want one name. Creation times have whole seconds, so ties are common: they go to the peer
/// whose status had the name when this replica first saw it, and then to the one that it saw first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    pub created: i64,
    pub is_challenger: bool,
    pub arrival: u64,
}

#[derive(Debug, Default)]
pub struct Claims(HashMap<String, BTreeMap<Seniority, Name>>);

impl Claims {
    pub fn holder(&self, wanted: &str) -> Option<&Name> {
        self.0.get(wanted)?.values().next()
    }

    /// Adds a claim, and returns the peers whose name may change for it.
    pub fn add(&mut self, wanted: &str, seniority: Seniority, name: &Name) -> Vec<Name> {
        self.0.entry(wanted.to_owned()).or_default().insert(seniority, name.clone());
        self.affected(wanted, seniority)
    }

    /// Withdraws a claim, and returns the peers whose name may change for it.
    pub fn remove(&mut self, wanted: &str, seniority: Seniority) -> Vec<Name> {
        if let Some(claims) = self.0.get_mut(wanted) {
            claims.remove(&seniority);
            if claims.is_empty() {
                self.0.remove(wanted);
            }
        }
        self.affected(wanted, seniority)
    }

    /// All claimants, if the one that came or went outranks them.
    fn affected(&self, wanted: &str, changed: Seniority) -> Vec<Name> {
        let claims = self.0.get(wanted).filter(|claims| claims.keys().next().is_some_and(|&first| changed <= first));
        claims.into_iter().flat_map(BTreeMap::values).cloned().collect()
    }
}
