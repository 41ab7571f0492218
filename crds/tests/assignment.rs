//! The rules that place a peer in a Site.

use std::collections::BTreeMap;

use lanyard_crds::assignment::SiteMap;
use lanyard_crds::{PeerNodeSpec, Site};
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
