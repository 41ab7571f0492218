use lanyard_crds::identity::is_same_machine;
use lanyard_crds::matching::{Matcher, Pattern};
use lanyard_crds::{PeerNode, labels};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn peer(spec: &str, site: &str) -> PeerNode {
    serde_yaml::from_str(&format!("{{metadata: {{name: a}}, spec: {{{spec}}}, status: {{site: {site}}}}}")).unwrap()
}

fn matches(entry: &str, peer: &PeerNode) -> bool {
    Matcher::new(&serde_yaml::from_str(entry).unwrap()).is_some_and(|matcher| matcher.matches(peer))
}

#[test]
fn an_entry_needs_every_key_and_takes_text_as_people_type_it() {
    let spec = "protocol: onvif, id: 'urn:1', name: 'onvif:Caméra 1?', addresses: [10.0.0.7], attributes: {serial: X1}";
    let camera = peer(spec, "lab");
    for (entry, expected) in [
        ("{protocol: ' ONVIF', attributes: {Serial: x1}}", true),
        ("{protocol: mdns, attributes: {serial: X1}}", false),
        ("{attributes: {serial: X}}", false),
        ("{attributes: {mac: '*'}}", false),
        ("{name: 'onvif:CAMÉRA*', site: Lab}", true),
        ("{name: \"came\\u0301ra 1?\"}", true),
        ("{name: 'camér? 1?'}", false),
        ("{name: 'rtsp:*'}", false),
        ("{id: 'URN:*', site: truck}", false),
        ("{cidr: 10.0.0.7}", true),
        ("{cidr: ' 10.0.0.99/24'}", true),
        ("{cidr: '::/0'}", false),
        ("{cidr: nonsense, protocol: onvif}", false),
        ("{}", false),
    ] {
        assert_eq!(matches(entry, &camera), expected, "{entry}");
    }
    assert!(!matches("{cidr: 10.0.0.7}", &peer(&format!("{spec}, via: [2]"), "lab")));
}

#[test]
fn a_machine_is_told_by_its_identity_or_by_its_address() {
    let camera = peer("protocol: onvif, id: a, name: a, network: red, addresses: [10.0.0.7]", "lab");
    for (spec, site, expected) in [
        ("protocol: onvif, id: a, network: blue, addresses: [10.1.0.7]", "lab", true),
        ("protocol: mdns, id: b, network: red, addresses: [10.0.0.7]", "lab", true),
        ("addresses: [10.0.0.7]", "lab", true),
        ("protocol: mdns, id: b, network: red, addresses: [10.0.0.8]", "lab", false),
        ("protocol: mdns, id: b, network: blue, addresses: [10.0.0.7]", "lab", false),
        ("protocol: mdns, id: b, network: red, addresses: [10.0.0.7], via: [2]", "lab", false),
        ("protocol: onvif, id: a, network: red, addresses: [10.0.0.7]", "truck", false),
    ] {
        assert_eq!(is_same_machine(&camera, &peer(&format!("name: b, {spec}"), site)), expected, "{spec}");
    }
}

#[test]
fn a_label_that_a_person_has_overwritten_is_theirs() {
    let mut camera = peer("name: a", "lab");
    let metadata = "{annotations: {lanyard.dev/device-labels: 'owner=news,rack=b4,gone=1,nonsense'}, \
        labels: {owner: news, rack: c1, slot: a, lanyard.dev/device: wide, lanyard.dev/site: lab}}";
    camera.metadata = serde_yaml::from_str(metadata).unwrap();
    assert_eq!(Vec::from_iter(labels::given_by_device(&camera)), [("owner", "news")]);
    assert_eq!(Vec::from_iter(labels::set_by_user(&camera)), [("rack", "c1"), ("slot", "a")]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), ..ProptestConfig::default() })]

    #[test]
    fn text_fits_itself_with_any_part_starred(
        parts in prop::collection::vec(("[a-cA-CéÉ?:]{0,4}", any::<bool>()), 0..6),
    ) {
        let text: String = parts.iter().map(|(part, _)| part.as_str()).collect();
        let pattern: String = parts.iter().map(|(part, is_starred)| if *is_starred { "*" } else { part }).collect();
        prop_assert!(Pattern::new(&pattern.to_uppercase()).matches(&text));
        prop_assert!(!Pattern::new(&(pattern + "z")).matches(&text));
    }
}
