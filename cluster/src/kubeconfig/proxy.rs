//! Which proxy leads to the API server, by the rules that kubectl has from Go.

use std::net::IpAddr;

use http::Uri;
use ipnet::IpNet;

/// The proxy for `server`: the kubeconfig's own, or else the environment's, unless `NO_PROXY` exempts the server.
pub fn choose(
    configured: Option<&str>,
    server: &Uri,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<Option<Uri>, String> {
    let read = |name: &str| {
        let spellings = [name.to_owned(), name.to_ascii_lowercase()];
        spellings.iter().filter_map(|name| variable(name)).find(|value| !value.trim().is_empty())
    };
    let proxy = match configured {
        Some(proxy) => proxy.to_owned(),
        None if is_exempt(server, &read("NO_PROXY").unwrap_or_default()) => return Ok(None),
        None => match read(if is_secure(server) { "HTTPS_PROXY" } else { "HTTP_PROXY" }) {
            Some(proxy) => proxy,
            None => return Ok(None),
        },
    };
    let scheme = if proxy.contains("://") { "" } else { "http://" };
    // The error leaves the URL out, because it may hold a password.
    let url = format!("{scheme}{}", proxy.trim()).parse();
    url.map(Some).map_err(|error| format!("the proxy for the API server is not a URL: {error}"))
}

/// Whether `server` is reached directly: it is this machine, or an entry of `no_proxy` covers it.
pub fn is_exempt(server: &Uri, no_proxy: &str) -> bool {
    let host = server.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    let port = server.port_u16().unwrap_or(if is_secure(server) { 443 } else { 80 });
    let is_local = host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
    is_local || no_proxy.to_ascii_lowercase().split(',').any(|entry| covers(entry.trim(), &host, port))
}

/// Whether an entry covers a server. It is `*`, a subnet, or an address or a domain with an optional port.
fn covers(entry: &str, host: &str, port: u16) -> bool {
    let address = host.parse::<IpAddr>().ok();
    if let Ok(subnet) = entry.parse::<IpNet>() {
        return address.is_some_and(|address| subnet.contains(&address));
    }
    let name = match entry.rsplit_once(':') {
        Some(_) if entry.parse::<IpAddr>().is_ok() => entry,
        Some((name, entry_port)) if entry_port.parse() == Ok(port) => name,
        Some(_) => return false,
        None => entry,
    };
    if address.is_some() {
        return entry == "*" || name.trim_matches(['[', ']']).parse().ok() == address;
    }
    // `a.b` covers itself and the names below it. `.a.b` and `*.a.b` cover only those below.
    match name.trim_start_matches('*') {
        "" => entry == "*",
        below if below.starts_with('.') => host.ends_with(below),
        domain => host == domain || host.ends_with(&format!(".{domain}")),
    }
}

fn is_secure(server: &Uri) -> bool {
    server.scheme_str() == Some("https")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn no_proxy_is_read_as_go_reads_it() {
        for (server, no_proxy, expected) in [
            ("https://10.0.0.1:6443", " ,10.0.0.1 ", true),
            ("https://10.0.0.1:6443", "10.0.0.0/8", true),
            ("https://10.0.0.1:6443", "10.0.0.1:6443", true),
            ("https://10.0.0.1:6443", "10.0.0.1:443,.0.1,<local>", false),
            ("https://[fd00::1]:6443", "fd00:0::1", true),
            ("https://[fd00::1]", "[fd00::1]:443", true),
            ("https://127.0.0.1:6443", "", true),
            ("https://API.a.b", "A.B", true),
            ("https://api.a.b", "*.a.b", true),
            ("https://a.b", ".a.b", false),
            ("https://xa.b", "a.b,", false),
            ("https://a.b", "*", true),
        ] {
            assert_eq!(is_exempt(&Uri::from_static(server), no_proxy), expected, "{server} with {no_proxy}");
        }
    }

    #[test]
    fn the_kubeconfigs_own_proxy_goes_before_every_variable() {
        let variable = |name: &str| match name {
            "https_proxy" => Some("proxy:3128".to_owned()),
            "NO_PROXY" => Some("direct".to_owned()),
            _ => None,
        };
        for (configured, server, expected) in [
            (None, "https://api", Some("http://proxy:3128/")),
            (None, "http://api", None),
            (None, "https://direct", None),
            (Some("socks5://own:1080"), "https://direct", Some("socks5://own:1080/")),
        ] {
            let proxy = choose(configured, &Uri::from_static(server), variable).unwrap();
            assert_eq!(proxy.map(|url| url.to_string()).as_deref(), expected, "{server}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(20), ..ProptestConfig::default() })]

        #[test]
        fn other_entries_neither_hide_an_exemption_nor_make_one(others in "[x-z0-9.:/\\[\\], é]{0,24}") {
            let server = Uri::from_static("https://api.a.b");
            prop_assert!(!is_exempt(&server, &others));
            let with_entry = format!("{others},a.b");
            prop_assert!(is_exempt(&server, &with_entry));
        }
    }
}
