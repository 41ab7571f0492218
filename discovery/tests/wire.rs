//! The wire format, against bytes written out from the specification.

use std::time::Duration;

use lanyard_discovery::Roles;
use lanyard_discovery::announce::wire::{Form, MAX_DATAGRAM, decode, encode};
use lanyard_discovery::announce::{Announcement, Dropped, Extension, InvalidAnnouncement};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// The announcement `plain("a:b")` in each of the four forms.
const VECTORS: [(Form, &[u8]); 4] = [
    (Form::LongLittle, b"\x10\x00\x00\x00\x0b\x00\x00\x00\x01\x02\x00\x40\x1f\x05\x00\x03a:b"),
    (Form::LongBig, b"\x00\x10\x00\x00\x00\x00\x00\x0b\x01\x00\x02\x1f\x40\x00\x05\x03a:b"),
    (Form::ShortLittle, b"\x10\x00\x0b\x00\x00\x00\x01\x02\x00\x40\x1f\x05\x00\x03a:b"),
    (Form::ShortBig, b"\x00\x10\x00\x00\x00\x0b\x01\x00\x02\x1f\x40\x00\x05\x03a:b"),
];

/// A version 1 announcement.
fn plain(name: &str) -> Announcement {
    Announcement { site_id: 2, port: 8000, roles: Roles::SOURCE | Roles::SINK, name: name.into(), extension: None }
}

/// A version 2 datagram from `a:b`, followed by these encoded fields.
fn version_2(fields: &[u8]) -> Vec<u8> {
    let payload = [b"\x02\x02\x00\x40\x1f\x05\x00\x03a:b\xc2\x11\x3a\x9f", fields].concat();
    [b"\x10\x00\x00\x00", &(payload.len() as u32).to_le_bytes()[..], &payload].concat()
}

#[test]
fn all_four_forms_match_the_specification() {
    for (form, bytes) in VECTORS {
        let frame = decode(bytes).unwrap();
        assert_eq!((frame.form, &frame.announcement), (form, &plain("a:b")));
        assert_eq!(encode(&frame.announcement, form), bytes);
    }
}

#[test]
fn version_2_matches_its_documentation() {
    let bytes = version_2(
        b"\x01\x02\x00id\x02\x04\x00\x88\x13\x00\x00\x03\x00\x00\x04\x00\x00\
          \x07\x04\x00\x02\x00\x03\x00\x05\x05\x00k=v=w",
    );
    let announcement = decode(&bytes).unwrap().announcement;
    let extension = announcement.extension.as_ref().unwrap();
    assert_eq!(extension.boot_nonce, 0x9f3a11c2);
    assert_eq!(extension.stable_id.as_deref(), Some(&b"id"[..]));
    assert_eq!(extension.interval, Some(Duration::from_secs(5)));
    assert_eq!(extension.via, [2, 3]);
    assert!(extension.goodbye && extension.solicit);
    assert_eq!(extension.attributes["k"], "v=w");
    assert_eq!(encode(&announcement, Form::default()), bytes);
}

#[test]
fn unknown_fields_are_skipped_and_intervals_are_bounded() {
    let interval = |fields: &[u8]| decode(&version_2(fields)).unwrap().announcement.extension.unwrap().interval;
    assert_eq!(interval(b"\x63\x03\x00new\x02\x04\x00\x00\x00\x00\x00"), Some(Duration::from_millis(100)));
    assert_eq!(interval(b"\x02\x04\x00\xff\xff\xff\xff"), Some(Duration::from_secs(600)));
}

#[test]
fn each_fault_has_its_reason() {
    let query = b"\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x03cam\x05local\x00\x00\x01\x00\x01";
    let mut version_9 = VECTORS[0].1.to_vec();
    version_9[8] = 9;
    let cases: [(&[u8], Dropped); 10] = [
        (b"", Dropped::Foreign),
        (b"GET / HTTP/1.1\r\n", Dropped::Foreign),
        (&[b"\x00\x00", &query[..]].concat(), Dropped::Mdns),
        (&[b"\x00\x10", &query[..]].concat(), Dropped::Mdns),
        (&version_2(&[0x63; MAX_DATAGRAM]), Dropped::Oversized),
        (&[VECTORS[0].1, b"x"].concat(), Dropped::Malformed),
        (&encode(&plain(""), Form::default()), Dropped::Malformed),
        (&version_2(b"\x05\x02\x00=v"), Dropped::Malformed),
        (&version_2(b"\x01\x09\x00id"), Dropped::Truncated),
        (&version_9, Dropped::Version),
    ];
    for (bytes, reason) in cases {
        assert_eq!(decode(bytes).err(), Some(reason), "{bytes:02x?}");
    }
    for (_, bytes) in VECTORS {
        for len in 2..bytes.len() {
            assert_eq!(decode(&bytes[..len]).err(), Some(Dropped::Truncated), "{:02x?}", &bytes[..len]);
        }
    }
}

#[test]
fn what_would_not_fit_is_refused_before_it_is_sent() {
    assert_eq!(plain(&"n".repeat(256)).validate(), Err(InvalidAnnouncement::Name(256)));
    let mut large = plain("a:b");
    large.extension.get_or_insert_default().attributes.insert("k".into(), "v".repeat(1350));
    assert!(matches!(large.validate(), Err(InvalidAnnouncement::Size(_))));
}

#[test]
fn a_local_name_cannot_pass_for_another_sites_node() {
    assert_eq!(plain("a:b").peer_id().as_str(), "2:a:b");
    assert_eq!(Announcement { site_id: 0, ..plain("a:b") }.peer_id().as_str(), "a:b");
    assert_eq!(Announcement { site_id: 0, ..plain("2:a:b") }.peer_id().as_str(), "2%3Aa:b");
}

prop_compose! {
    fn extensions()(
        nonce: u32, goodbye: bool, solicit: bool,
        id in prop::option::of(prop::collection::vec(any::<u8>(), 1..=128)),
        interval in prop::option::of(100..600_000u64),
        via in prop::collection::vec(any::<u16>(), 0..=8),
        attributes in prop::collection::btree_map("[a-z./]{1,20}", "[ -~é]{0,30}", 0..8),
    ) -> Extension {
        let mut extension = Extension::default();
        extension.boot_nonce = nonce;
        extension.goodbye = goodbye;
        extension.solicit = solicit;
        extension.stable_id = id;
        extension.attributes = attributes;
        extension.via = via;
        extension.interval = interval.map(Duration::from_millis);
        extension
    }
}

prop_compose! {
    fn announcements()(
        site_id: u16, port: u16, roles: u16,
        name in prop::collection::vec(any::<u8>(), 1..=255),
        extension in prop::option::of(extensions()),
    ) -> Announcement {
        Announcement { site_id, port, roles: Roles(roles), name, extension }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn every_announcement_survives_every_form(announcement in announcements(), form in 0..4usize) {
        let bytes = encode(&announcement, Form::ALL[form]);
        let frame = decode(&bytes).unwrap();
        prop_assert_eq!((frame.form, frame.announcement), (Form::ALL[form], announcement));
    }

    #[test]
    fn a_damaged_frame_is_refused_or_still_has_a_printable_id(
        announcement in announcements(),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = encode(&announcement, Form::default());
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Ok(frame) = decode(&bytes) {
            prop_assert!(!frame.announcement.peer_id().as_str().contains(char::is_control));
        }
    }

    #[test]
    fn different_names_have_different_ids(
        a in "[12:%3A\x01]{1,4}",
        b in "[12:%3A\x01]{1,4}",
        sites in (0..3u16, 0..3u16),
    ) {
        let id = |site_id, name: &str| Announcement { site_id, ..plain(name) }.peer_id();
        prop_assert_eq!(id(sites.0, &a) == id(sites.1, &b), (sites.0, &a) == (sites.1, &b));
    }
}
