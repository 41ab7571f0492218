//! Reads where the settings of a cluster's DNS send the questions for a zone.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

const DNS_PORT: u16 = 53;

/// The servers that a Corefile, or kube-dns's `stubDomains`, forwards `zone` to. It is `None` if the text does not
/// have the zone, and leaves out a server that is not given by its address.
pub fn forwarders(text: &str, zone: &str) -> Option<Vec<SocketAddr>> {
    if let Ok(stub_domains) = serde_json::from_str::<BTreeMap<String, Vec<String>>>(text) {
        let (_, servers) = stub_domains.iter().find(|(domain, _)| is_zone(domain, zone))?;
        return Some(servers.iter().filter_map(|server| address(server)).collect());
    }
    let mut found = None;
    let mut depth = 0_usize;
    let mut is_in_block = false;
    for line in text.lines() {
        let code = line.split('#').next().unwrap_or_default().replace('{', " { ").replace('}', " } ");
        let words: Vec<&str> = code.split([' ', '\t', '\r', ',']).filter(|word| !word.is_empty()).collect();
        if depth == 0 {
            is_in_block = words.iter().take_while(|word| **word != "{").any(|word| is_zone(word, zone));
        }
        if is_in_block {
            found.get_or_insert_default();
        }
        if let Some(place) = words.iter().position(|word| *word == "forward")
            && let [from, servers @ ..] = &words[place + 1..]
            && (is_in_block || is_zone(from, zone))
        {
            let found: &mut Vec<_> = found.get_or_insert_default();
            found.extend(servers.iter().filter_map(|server| address(server)));
        }
        depth = (depth + code.matches('{').count()).saturating_sub(code.matches('}').count());
    }
    found
}

/// Whether a word such as `dns://Peers.Internal.:53` names the zone.
fn is_zone(word: &str, zone: &str) -> bool {
    let name = word.trim_start_matches("dns://").split(':').next().unwrap_or_default();
    name.trim_end_matches('.').eq_ignore_ascii_case(zone)
}

fn address(word: &str) -> Option<SocketAddr> {
    let word = word.trim_start_matches("dns://");
    word.parse().ok().or_else(|| Some(SocketAddr::new(word.parse::<IpAddr>().ok()?, DNS_PORT)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn each_way_to_forward_a_zone_is_read() {
        for (text, expected) in [
            (
                ".:53 {\n forward . 1.1.1.1\n}\na.b:53 {\r\n errors\n forward . 10.0.0.1:54 {\n force_tcp\n}\n}",
                Some("10.0.0.1:54"),
            ),
            ("x.y dns://A.B.:53 { forward . dns://10.0.0.1 }\n. { forward . 1.1.1.1 }", Some("10.0.0.1:53")),
            (".:53 {\n forward a.b [fd00::1]:53\n forward . 1.1.1.1\n}", Some("[fd00::1]:53")),
            ("a.b {\n forward . __PILLAR__CLUSTER__DNS__\n}", Some("")),
            (r#"{"a.b": ["10.0.0.1"], "c": ["1.1.1.1"]}"#, Some("10.0.0.1:53")),
            ("# a.b:53 {\n#  forward . 10.0.0.1\n# }", None),
            ("xa.b {\n forward . 10.0.0.1\n}", None),
        ] {
            let found = forwarders(text, "a.b").map(|all| all.iter().map(SocketAddr::to_string).collect::<String>());
            assert_eq!(found.as_deref(), expected, "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(18), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn only_what_the_text_has_is_found(text in "(a\\.b|forward|10\\.0\\.0\\.1|[{}#. \n:é]){0,16}") {
            let found = forwarders(&text, "a.b");
            prop_assert!(found.is_none() || text.contains("a.b"));
            prop_assert!(found.unwrap_or_default().is_empty() || text.contains("forward"));
        }
    }
}
