//! The rules that place a peer in a Site.

use std::collections::BTreeMap;

use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{PeerNodeSpec, Site};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{from_value, json};

#[test]
fn a_peer_is_placed_by_id_then_subnet_then_node() {
    let sites = [
        ("campus", json!(1), json!({"cidrs": ["10.0.0.0/8"]})),
        ("lab", json!(2), json!({"cidrs": ["10.1.0.9/16"]})),
        ("truck", json!(3), json!({"cidrs": ["10.1.0.0/16"], "nodeSelector": {"where": "truck"}})),
        ("pending", json!(null), json!({"cidrs": ["10.1.1.0/24"]})),
    ];
    let sites: Vec<Site> = sites
        .map(|(name, id, spec)| {
            from_value(json!({"metadata": {"name": name}, "spec": spec, "status": {"id": id}})).unwrap()
        })
        .into();
    let map: SiteMap = sites.iter().collect();
    for (announced, address, node, expected) in [
        (1, "10.1.1.1", "truck", ("campus", 1)),
        (9, "10.1.1.1", "truck", ("site-9", 9)),
        (0, "10.1.1.1", "studio", ("lab", 2)),
        (0, "10.1.1.1", "truck", ("truck", 3)),
        (0, "10.2.1.1", "truck", ("campus", 1)),
        (0, "192.168.1.1", "truck", ("truck", 3)),
        (0, "192.168.1.1", "studio", ("local", 0)),
    ] {
        let mut spec = PeerNodeSpec::new("a:b");
        spec.site_id = announced;
        spec.addresses = vec![address.parse().unwrap()];
        let placement = map.place(&spec, Some(&BTreeMap::from([("where".to_owned(), node.to_owned())])));
        assert_eq!((placement.name.as_str(), placement.id), expected, "{announced} {address} {node}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(15), ..ProptestConfig::default() })]

    /// Each edit gives a Site some CIDRs within 10.0.0.0/24, or removes it.
    #[test]
    fn after_any_edits_a_peer_is_at_the_longest_match(
        edits in prop::collection::vec(
            (1..6u16, prop::option::of(prop::collection::vec((any::<u8>(), 23..29u8), 0..4))),
            1..20,
        ),
        hosts in prop::collection::vec(any::<u8>(), 1..3),
    ) {
        let mut map = SiteMap::default();
        let mut sites = BTreeMap::new();
        for (id, cidrs) in edits {
            let name = format!("s{id}");
            let Some(cidrs) = cidrs else {
                prop_assert_eq!(map.remove(&name), sites.remove(&id).is_some());
                continue;
            };
            let texts: Vec<String> = cidrs.iter().map(|(host, length)| format!("10.0.0.{host}/{length}")).collect();
            let site = json!({"metadata": {"name": name}, "spec": {"cidrs": texts}, "status": {"id": id}});
            let site: Site = from_value(site).unwrap();
            map.insert(&site);
            prop_assert!(!map.insert(&site));
            sites.insert(id, (site, cidrs));
        }
        prop_assert_eq!(&map, &sites.values().map(|(site, _)| site).collect());

        let holds = |(base, length): &&(u8, u8)| hosts.iter().any(|host| u32::from(host ^ base) >> (32 - length) == 0);
        type Entry<'a> = (&'a u16, &'a (Site, Vec<(u8, u8)>));
        let longest = |(id, (_, cidrs)): Entry<'_>| {
            Some((cidrs.iter().filter(holds).map(|(_, length)| 32 - length).min()?, *id))
        };
        let mut spec = PeerNodeSpec::new("a:b");
        spec.addresses = hosts.iter().map(|&host| [10, 0, 0, host].into()).collect();
        prop_assert_eq!(map.place(&spec, None).id, sites.iter().filter_map(longest).min().map_or(0, |(_, id)| id));
    }
}
