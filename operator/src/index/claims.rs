//! Which peer holds each DNS name.

use std::collections::BTreeMap;

use super::Name;

/// So many of a name's claimants are looked at, to find one peer's PeerNodes on its several networks.
pub const MAX_TWINS: usize = 16;

/// Orders the peers that want one name. Creation times have whole seconds, so ties are common: they go to the peer
/// whose status had the name when this replica first saw it, and then to the one that it saw first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    /// See [`seniority::since`](super::seniority::since).
    pub since: i64,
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

    /// The claimant just ahead of one.
    pub fn ahead_of(&self, wanted: &Name, seniority: Seniority) -> Option<&Name> {
        let ((name, _), ahead) = self.0.range(..(wanted.clone(), seniority)).next_back()?;
        if name == wanted { Some(ahead) } else { None }
    }

    /// The PeerNodes that want a DNS name, the most senior first.
    pub fn claimants<'a>(&'a self, wanted: &Name) -> impl Iterator<Item = (Seniority, &'a Name)> {
        self.claimants_from(wanted, Seniority { since: i64::MIN, is_challenger: false, arrival: 0 })
    }

    /// The peers that are affected when a claim comes or goes. They are all claimants if it outranks them. Otherwise
    /// they are the most senior few, which may be its twins, and the next behind it.
    fn affected(&self, wanted: &Name, changed: Seniority) -> Vec<Name> {
        let outranks_all = self.claimants(wanted).next().is_some_and(|(most_senior, _)| changed <= most_senior);
        let most_senior = self.claimants(wanted).take(if outranks_all { usize::MAX } else { MAX_TWINS });
        let next = self.claimants_from(wanted, changed).find(|&(seniority, _)| seniority != changed);
        most_senior.chain(next).map(|(_, name)| name.clone()).collect()
    }

    fn claimants_from<'a>(&'a self, wanted: &Name, first: Seniority) -> impl Iterator<Item = (Seniority, &'a Name)> {
        let claims = self.0.range((wanted.clone(), first)..).take_while(move |((name, _), _)| name == wanted);
        claims.map(|((_, seniority), name)| (*seniority, name))
    }
}
