//! What crosses a link, and how it changes on the way: pure functions of one announcement.
//!
//! An announcement carries the list of sites that it has left, and never enters one of them again. That is all that
//! keeps chains, rings and parallel links free of loops.

use lanyard_discovery::announce::{Announcement, InvalidAnnouncement};
use lanyard_discovery::{Roles, printable};
use wildmatch::WildMatch;

/// The ids of a link's two sites. They differ, and neither is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sites {
    /// The id of this gateway's site.
    pub local: u16,
    /// The id of the site at the other end.
    pub remote: u16,
}

/// Which peers are exported. A peer must match both the roles and the names. An empty set of either matches every peer.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    roles: Roles,
    names: Vec<WildMatch>,
}

impl Filter {
    /// Peers with any of `roles`, whose names match any of `names`, in which `*` and `?` are wildcards.
    pub fn new(roles: Roles, names: &[String]) -> Self {
        let names = names.iter().filter(|name| !name.is_empty());
        Self { roles, names: names.map(|name| WildMatch::new_case_insensitive(name)).collect() }
    }

    fn passes(&self, announcement: &Announcement) -> bool {
        let name = printable(&announcement.name);
        let has_role = self.roles == Roles::default() || self.roles.intersects(announcement.roles);
        let has_name = self.names.is_empty() || self.names.iter().any(|pattern| pattern.matches(&name));
        has_role && has_name
    }
}

/// Why an announcement does not cross.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the export filter leaves it out")]
    Filtered,
    #[error("it has been at that site already")]
    Loop,
    #[error("it announces the id of the site at the other end of the link")]
    SiteClash,
    #[error("site 0 arrived on the link; the other gateway must translate it")]
    SiteZero,
    #[error("it is not a valid announcement, or has crossed too many links")]
    Invalid,
    #[error("its address is outside the subnet that it was heard on")]
    OutsideSubnet,
    #[error("there is no room for another remote peer")]
    Full,
    #[error("no port in the gateway's range is free")]
    NoPort,
}

impl Refusal {
    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Filtered => "filtered",
            Self::Loop => "loop",
            Self::SiteClash => "site_clash",
            Self::SiteZero => "site_zero",
            Self::Invalid => "invalid",
            Self::OutsideSubnet => "off_link",
            Self::Full => "full",
            Self::NoPort => "no_port",
        }
    }
}

/// What to send for an announcement heard on this site's LAN.
pub fn outbound(heard: &Announcement, sites: Sites, filter: &Filter) -> Result<Announcement, Refusal> {
    let via = heard.via();
    if via.contains(&sites.remote) || via.contains(&sites.local) {
        return Err(Refusal::Loop);
    }
    if heard.site_id == sites.remote {
        return Err(Refusal::SiteClash);
    }
    if !filter.passes(heard) {
        return Err(Refusal::Filtered);
    }
    let mut sent = heard.clone();
    if sent.site_id == 0 {
        sent.site_id = sites.local;
    }
    let extension = sent.extension.get_or_insert_default();
    extension.via.push(sites.local);
    // The gateway that announces it next has an interval of its own.
    extension.interval = None;
    if matches!(sent.validate(), Err(InvalidAnnouncement::Size(_))) {
        tracing::warn!(
            peer = printable(&sent.name),
            "the announcement is too large to relay whole, so it crosses without attributes"
        );
        sent.extension.get_or_insert_default().attributes.clear();
    }
    sent.validate().map_err(|_| Refusal::Invalid)?;
    Ok(sent)
}

/// Checks an announcement that arrived on the link.
pub fn inbound(arrived: &Announcement, sites: Sites) -> Result<(), Refusal> {
    let via = arrived.via();
    if arrived.site_id == 0 || via.contains(&0) {
        return Err(Refusal::SiteZero);
    }
    if arrived.site_id == sites.local || via.contains(&sites.local) {
        return Err(Refusal::Loop);
    }
    let has_flag = arrived.extension.as_ref().is_some_and(|extension| extension.goodbye || extension.solicit);
    if via.last() != Some(&sites.remote) || has_flag || arrived.validate().is_err() {
        return Err(Refusal::Invalid);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SITES: Sites = Sites { local: 1, remote: 2 };

    fn camera(site_id: u16) -> Announcement {
        Announcement { site_id, port: 8000, roles: Roles::SOURCE, name: "V4L2:microscope".into(), extension: None }
    }

    #[test]
    fn site_0_is_translated_and_other_ids_are_kept() {
        let sent =
            |site| outbound(&camera(site), SITES, &Filter::default()).map(|sent| (sent.site_id, sent.via().to_vec()));
        assert_eq!(
            [sent(0), sent(1), sent(7), sent(2)],
            [Ok((1, vec![1])), Ok((1, vec![1])), Ok((7, vec![1])), Err(Refusal::SiteClash)]
        );
        assert_eq!(inbound(&camera(0), SITES), Err(Refusal::SiteZero));
        assert_eq!(inbound(&camera(2), SITES), Err(Refusal::Invalid));
    }

    #[test]
    fn a_filter_takes_a_role_and_a_name() {
        for (roles, name, passes) in [
            (Roles::default(), "v4l2:*", true),
            (Roles::SOURCE | Roles::SINK, "", true),
            (Roles::SINK, "v4l2:*", false),
            (Roles::SOURCE, "v4l2", false),
        ] {
            assert_eq!(Filter::new(roles, &[name.to_owned()]).passes(&camera(0)), passes, "{roles:?} {name}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), ..ProptestConfig::default() })]

        #[test]
        fn in_any_mesh_an_announcement_reaches_each_linked_site_and_never_returns(
            pairs in prop::collection::vec((1..7u16, 1..7u16), 0..9),
        ) {
            let mut links = Vec::new();
            for (a, b) in pairs.into_iter().filter(|(a, b)| a != b) {
                links.push(Sites { local: a, remote: b });
                links.push(Sites { local: b, remote: a });
            }
            let mut heard = vec![(1, camera(0))];
            let mut reached = BTreeSet::new();
            while let Some((site, announcement)) = heard.pop() {
                for &link in links.iter().filter(|link| link.local == site) {
                    let Ok(sent) = outbound(&announcement, link, &Filter::default()) else { continue };
                    prop_assert_eq!(inbound(&sent, Sites { local: link.remote, remote: site }), Ok(()));
                    prop_assert!(sent.peer_id().as_str() == "1:V4L2:microscope" && link.remote != 1);
                    reached.insert(link.remote);
                    heard.push((link.remote, sent));
                }
            }
            reached.insert(1);
            prop_assert!(links.iter().all(|link| reached.contains(&link.local) == reached.contains(&link.remote)));
        }
    }
}
