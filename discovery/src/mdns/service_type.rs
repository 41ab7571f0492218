use std::str::FromStr;

use hickory_proto::rr::Name;

/// NDI, RTSP, NMOS nodes, Dante and RAVENNA.
pub const MEDIA_TYPES: &str = "_ndi._tcp,_rtsp._tcp,_nmos-node._tcp,_netaudio-arc._udp,_ravenna._sub._http._tcp";

const ALL_TYPES: [&[u8]; 4] = [b"_services", b"_dns-sd", b"_udp", b"local"];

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
    name.iter().len() == ALL_TYPES.len()
        && name.iter().zip(ALL_TYPES).all(|(label, known)| label.eq_ignore_ascii_case(known))
}

/// The last three labels of a name, which for an instance or a subtype are its type.
pub(super) fn type_of(name: &Name) -> Option<Name> {
    Name::from_labels(name.iter().skip(name.iter().len().checked_sub(3)?)).ok()
}
