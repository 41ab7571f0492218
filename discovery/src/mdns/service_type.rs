//! Service types, and the names that they have in DNS-SD.

use std::fmt;
use std::str::FromStr;

use hickory_proto::rr::Name;

use crate::printable;

/// The types of media and lab devices: NDI, RTSP, NMOS nodes, Dante, RAVENNA, Blackmagic, Axis, Sennheiser and LXI.
pub const MEDIA_TYPES: &str = "_ndi._tcp,_rtsp._tcp,_nmos-node._tcp,_netaudio-arc._udp,_ravenna._sub._http._tcp,\
    _blackmagic._tcp,_switcher_ctrl._udp,_hyperdeck_ctrl._tcp,_videohub._tcp,_axis-video._tcp,_ssc._udp,_ssc._tcp,\
    _lxi._tcp";

const ALL_TYPES: [&[u8]; 4] = [b"_services", b"_dns-sd", b"_udp", b"local"];

/// The subtypes of `_rtsp._tcp` by which RAVENNA tells a device's own RTSP server from a stream.
pub(super) const RAVENNA_NODE: &str = "_ravenna";
pub(super) const RAVENNA_SESSION: &str = "_ravenna_session";

/// What to browse: a type such as `_rtsp._tcp`, a subtype such as `_ravenna._sub._http._tcp`, or `all`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServiceType(pub(super) Name);

/// Text that is no [`ServiceType`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a service type; write one such as _rtsp._tcp, or all")]
pub struct InvalidServiceType(String);

impl FromStr for ServiceType {
    type Err = InvalidServiceType;

    /// Letter case, surrounding space and a final `.local` make no difference.
    fn from_str(text: &str) -> Result<Self, InvalidServiceType> {
        let plain = text.trim().to_ascii_lowercase();
        let labels: Vec<&[u8]> =
            plain.trim_end_matches('.').trim_end_matches(".local").split('.').map(str::as_bytes).collect();
        let name = match labels[..] {
            [b"all"] => all_types(),
            [service, transport] | [_, b"_sub", service, transport] if is_type(service, transport) => {
                Name::from_labels(labels.into_iter().chain([&b"local"[..]])).ok()
            }
            _ => None,
        };
        name.map(Self).ok_or_else(|| InvalidServiceType(text.to_owned()))
    }
}

impl fmt::Display for ServiceType {
    /// Writes the name that is asked for, such as `_rtsp._tcp.local.`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn is_type(service: &[u8], transport: &[u8]) -> bool {
    let is_name = |name: &[u8]| {
        !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    service.strip_prefix(b"_").is_some_and(is_name)
        && [b"_tcp", b"_udp"].iter().any(|known| transport.eq_ignore_ascii_case(*known))
}

/// Whether three labels are `_service._tcp.local` or `_service._udp.local`.
pub(super) fn is_type_labels(service: &[u8], transport: &[u8], domain: &[u8]) -> bool {
    is_type(service, transport) && domain.eq_ignore_ascii_case(b"local")
}

/// Whether a name is a service type's.
pub(super) fn is_type_name(name: &Name) -> bool {
    let labels: Vec<&[u8]> = name.iter().collect();
    matches!(labels[..], [service, transport, domain] if is_type_labels(service, transport, domain))
}

/// Whether two names end in the same three labels, which for an instance or a subtype are its type.
pub(super) fn have_same_type(one: &Name, other: &Name) -> bool {
    let pairs = one.iter().rev().zip(other.iter().rev()).take(3);
    pairs.filter(|(one, other)| one.eq_ignore_ascii_case(other)).count() == 3
}

pub(super) fn all_types() -> Option<Name> {
    Name::from_labels(ALL_TYPES).ok()
}

/// Whether a name is the one that lists every type.
pub(super) fn is_all_types(name: &Name) -> bool {
    has_labels(name, &ALL_TYPES)
}

/// The last three labels of a name, which for an instance or a subtype are its type.
pub(super) fn type_of(name: &Name) -> Option<Name> {
    Name::from_labels(name.iter().skip(name.iter().len().checked_sub(3)?)).ok()
}

/// The name of a `subtype` of `_rtsp._tcp`.
pub(super) fn rtsp_subtype(subtype: &str) -> Option<Name> {
    Name::from_labels([subtype, "_sub", "_rtsp", "_tcp", "local"].map(str::as_bytes)).ok()
}

/// Whether a name is `_rtsp._tcp` itself.
pub(super) fn is_rtsp(name: &Name) -> bool {
    has_labels(name, &[b"_rtsp", b"_tcp", b"local"])
}

/// Whether a name is that of this `subtype` of `_rtsp._tcp`.
pub(super) fn is_rtsp_subtype(name: &Name, subtype: &str) -> bool {
    has_labels(name, &[subtype.as_bytes(), b"_sub", b"_rtsp", b"_tcp", b"local"])
}

fn has_labels(name: &Name, labels: &[&[u8]]) -> bool {
    name.iter().len() == labels.len() && name.iter().zip(labels).all(|(label, known)| label.eq_ignore_ascii_case(known))
}

/// A name as a person would write it, without `.local`.
pub(super) fn shown(name: &Name) -> String {
    let labels: Vec<String> = name.iter().take(name.iter().len().saturating_sub(1)).map(printable).collect();
    labels.join(".")
}
