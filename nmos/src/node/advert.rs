//! A registry, as DNS-SD or the user describes it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use crate::dns_sd::scheme;
use crate::model::ApiVersion;

/// A Registration API that a Node could use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Advert {
    /// The lowest is tried first.
    pub priority: u32,
    /// The scheme, the host and the port.
    pub url: String,
    /// Where the URL's host is, if discovery has said so.
    pub address: Option<IpAddr>,
}

impl Advert {
    /// Reads an instance's TXT entries. `None` means that it does not suit a Node that speaks `api`, with TLS or without.
    pub fn discovered(
        (api, is_secure): (ApiVersion, bool),
        host: &str,
        address: SocketAddr,
        text: &BTreeMap<String, String>,
    ) -> Option<Self> {
        let entry = |key| text.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value.trim());
        let is_suitable = entry("api_ver").unwrap_or("v1.0").split(',').any(|version| version.parse() == Ok(api))
            && entry("api_proto").unwrap_or("http").eq_ignore_ascii_case(scheme(is_secure))
            && !entry("api_auth").is_some_and(|auth| auth.eq_ignore_ascii_case("true"));
        let is_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        // A certificate names a host. Without one, the address spares a lookup.
        let url = match is_secure {
            true => is_name.then(|| format!("https://{}:{}", host.trim_end_matches('.'), address.port()))?,
            false => format!("http://{address}"),
        };
        let priority = entry("pri").and_then(|priority| priority.parse().ok()).unwrap_or(u32::MAX);
        is_suitable.then_some(Self { priority, url, address: Some(address.ip()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_registry_with_the_nodes_version_and_protocol_and_no_authorization_suits() {
        let read = |is_secure, entries: &str| {
            let text = entries
                .split(';')
                .filter_map(|entry| entry.split_once('='))
                .map(|(k, v)| (k.into(), v.into()))
                .collect();
            let advert =
                Advert::discovered((ApiVersion::V1_3, is_secure), "reg.local.", "10.0.0.1:80".parse().unwrap(), &text);
            advert.map(|advert| format!("{} {}", advert.priority, advert.url))
        };
        assert_eq!(read(false, "API_VER=v1.2, v1.3;api_proto=HTTP;pri=7").unwrap(), "7 http://10.0.0.1:80");
        assert_eq!(read(true, "api_ver=v1.3;api_proto=https;pri=0").unwrap(), "0 https://reg.local:80");
        for unsuitable in ["pri=0", "api_ver=v1.2", "api_ver=v1.3;api_proto=https", "api_ver=v1.3;api_auth=true"] {
            assert_eq!(read(false, unsuitable), None, "{unsuitable}");
        }
    }
}
