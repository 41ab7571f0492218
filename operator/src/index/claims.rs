//! Which peer holds each DNS name.

use std::collections::BTreeMap;

use super::Name;

/// Orders the peers that want one name. Creation times have whole seconds, so ties are common: they go to the peer
/// whose status had the name when this replica first saw it, and then to the one that it saw first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    /// When the PeerNode was created, in Unix time.
    pub created: i64,
    /// Whether its status lacked the name when this replica first saw the claim.
    pub is_challenger: bool,
    /// The claim's place in the order in which this replica saw them.
    pub arrival: u64,
}

/// Every claim to a DNS name. It maps the DNS name and the claim's seniority to the name of the PeerNode.
#[derive(Debug, Default)]
pub struct Claims(BTreeMap<(Name, Seniority), Name>);

impl Claims {
    /// The PeerNode that has the most senior claim to a DNS name.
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

    /// The peers that are affected when a claim comes or goes: all claimants if it outranks them, and otherwise none.
    fn affected(&self, wanted: &Name, changed: Seniority) -> Vec<Name> {
        let outranks_all = self.claimants(wanted).next().is_some_and(|(most_senior, _)| changed <= most_senior);
        if !outranks_all {
            return Vec::new();
        }
        self.claimants(wanted).map(|(_, name)| name.clone()).collect()
    }

    /// The PeerNodes that want a DNS name, the most senior first.
    fn claimants<'a>(&'a self, wanted: &Name) -> impl Iterator<Item = (Seniority, &'a Name)> {
        let most_senior = Seniority { created: i64::MIN, is_challenger: false, arrival: 0 };
        let claims = self.0.range((wanted.clone(), most_senior)..).take_while(move |((name, _), _)| name == wanted);
        claims.map(|((_, seniority), name)| (*seniority, name))
    }
}
