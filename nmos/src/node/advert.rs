//! A registry, as DNS-SD or the user describes it.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use crate::dns_sd::scheme;
use crate::model::ApiVersion;

/// A Registration API that a Node could use.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Advert {
    /// The registry with the lowest number is tried first.
    pub priority: u32,
    /// The scheme, the host and the port.
    pub url: String,
    /// Where the URL's host is, if discovery has said so.
    pub address: Option<IpAddr>,
}

impl Advert {
    /// Reads a DNS-SD instance's TXT entries. It returns `None` if the registry does not suit a Node that speaks `api`,
    /// with TLS if `is_secure` and without it otherwise.
    pub fn discovered(
        (api, is_secure): (ApiVersion, bool),
        host: &str,
        address: SocketAddr,
        text: &BTreeMap<String, String>,
    ) -> Option<Self> {
        let entry = |key| text.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value.trim());
        let has_version = entry("api_ver").unwrap_or("v1.0").split(',').any(|version| version.parse() == Ok(api));
        let has_scheme = entry("api_proto").unwrap_or("http").eq_ignore_ascii_case(scheme(is_secure));
        let needs_authorization = entry("api_auth").is_some_and(|auth| auth.eq_ignore_ascii_case("true"));
        if !has_version || !has_scheme || needs_authorization {
            return None;
        }
        // With TLS, the URL needs the host name that the certificate is for. Without, an address saves a lookup.
        let url = if is_secure {
            let is_host_name = host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
            if !is_host_name {
                return None;
            }
            format!("https://{}:{}", host.trim_end_matches('.'), address.port())
        } else {
            format!("http://{address}")
        };
        let priority = entry("pri").and_then(|priority| priority.parse().ok()).unwrap_or(u32::MAX);
        Some(Self { priority, url, address: Some(address.ip()) })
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
                .map(|(key, value)| (key.into(), value.into()))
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
