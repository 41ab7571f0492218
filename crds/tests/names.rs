//! Names are a promise: the values here were computed apart from the code, and must never change.

use lanyard_crds::PeerAddress;
use lanyard_crds::names::{dns_label, fallback_name, object_name, peer_name};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[test]
fn object_names_are_stable() {
    assert_eq!(object_name("announce", "192.168.1.0/24", "v4l2:microscope"), "v4l2-microscope-8byct8k1rk");
    assert_eq!(object_name("announce", "192.168.2.0/24", "v4l2:microscope"), "v4l2-microscope-q1caerv807");
}

#[test]
fn dns_names_are_stable() {
    for (name, expected) in [
        ("v4l2:microscope", "microscope.v4l2.lab"),
        ("Régie:Caméra  N°1", "camera-n-1.regie.lab"),
        ("a.b:*.c_d:e", "c-d-e.a-b.lab"),
        ("lonely", "lonely.default.lab"),
        (":lonely", "lonely.default.lab"),
        ("cam:カメラ", "peer-tn08jn9f6p.cam.lab"),
    ] {
        assert_eq!(peer_name(name, "lab"), expected);
    }
    assert_eq!(fallback_name("a.cam.lab", "announce", "cam:A"), "a--x4f07n0ztv.cam.lab");
}

#[test]
fn addresses_are_read_with_or_without_a_site() {
    let read = |text: &str| text.parse::<PeerAddress>().map(|a| (a.site_id, a.namespace, a.instance));
    assert_eq!(read(" 2:v4l2:microscope\n"), Ok((Some(2), "v4l2".into(), "microscope".into())));
    assert_eq!(read("v4l2:a:b"), Ok((None, "v4l2".into(), "a:b".into())));
    assert_eq!(read("2:b"), Ok((None, "2".into(), "b".into())));
    assert!(read("70000:a:b").is_err() && read(" ").is_err());
}

fn is_label(label: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..=63).contains(&label.len()) && label.bytes().all(allowed) && label.trim_matches('-') == label
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..ProptestConfig::default() })]

    #[test]
    fn any_text_gives_valid_labels(text in "(.|[a-z -]){0,300}") {
        let label = dns_label(&text);
        prop_assert!(is_label(&label) && !label.contains("--"));
        prop_assert!(is_label(&object_name("announce", "10.0.0.0/8", &text)));
        prop_assert!(fallback_name(&peer_name(&text, "lab"), "announce", &text).split('.').all(is_label));
    }

    #[test]
    fn a_full_address_reads_back(site: u16, name in "[a-z0-9:]{1,12}") {
        let address = PeerAddress::new(Some(site), &name);
        prop_assert_eq!(address.to_string().parse(), Ok(address));
    }
}

#[test]
fn every_network_has_a_label_of_its_own() {
    use lanyard_crds::labels::{NETWORK_PREFIX, of_network};

    assert_eq!(of_network("192.168.1.0/24"), "network.lanyard.dev/192.168.1.0-24");
    assert_eq!(of_network("Truck_2/10.0.0.0/8"), "network.lanyard.dev/Truck_2-10.0.0.0-8");
    let long = "x".repeat(63);
    let odd = [format!("{long}/10.0.0.0/8"), format!("{long}/10.0.0.0/9"), "é/".to_owned(), "a b".to_owned()];
    let labels: std::collections::BTreeSet<String> = odd.iter().map(|network| of_network(network)).collect();
    assert_eq!(labels.len(), odd.len());
    for label in labels {
        let name = label.strip_prefix(NETWORK_PREFIX).unwrap();
        assert!(name.len() <= 63 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'), "{name}");
    }
}
