//! What the user has said of the device: an address or a name.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use lanyard_crds::labels::OTHER_ADDRESSES;
use lanyard_crds::names::dns_label;
use lanyard_crds::{PeerAddress, PeerNode};

use crate::lookup;

pub enum Query {
    Address(IpAddr),
    Name(String),
}

impl Query {
    /// An address may have a port after it.
    pub fn new(text: &str) -> Self {
        let with_port = || text.parse().map(|address: SocketAddr| address.ip());
        text.parse().or_else(|_| with_port()).map_or_else(|_| Self::Name(text.to_owned()), Self::Address)
    }

    pub fn address(&self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(*address),
            Self::Name(_) => None,
        }
    }

    /// The PeerNodes that it may mean.
    pub fn peers<'a>(&self, all: &'a [PeerNode]) -> Vec<&'a PeerNode> {
        let name = match self {
            Self::Address(address) => return all.iter().filter(|peer| has_address(peer, *address)).collect(),
            Self::Name(name) => name,
        };
        let exact = lookup::find_objects(all, name);
        if !exact.is_empty() {
            return exact;
        }
        all.iter().filter(|peer| self.is_peer_name(&peer.spec.name)).collect()
    }

    /// Whether it is a DNS name in the zone of `dns_name`, and yet another one.
    pub fn is_other_name_than(&self, dns_name: &str) -> bool {
        let Self::Name(name) = self else { return false };
        let name = name.trim_end_matches('.').to_lowercase();
        let zone = dns_name.splitn(4, '.').nth(3).unwrap_or(dns_name);
        name.ends_with(&format!(".{zone}")) && name != dns_name
    }

    /// Whether it gives the instance of this `spec.name`, in any spelling and under any namespace or site.
    pub fn is_peer_name(&self, peer_name: &str) -> bool {
        matches!(self, Self::Name(name) if is_instance(&PeerAddress::new(None, peer_name).instance, name))
    }

    /// Whether it names the thing that a sidecar has not listed, such as `Printer._ipp._tcp`.
    pub fn is_named_by(&self, subject: &str) -> bool {
        let Self::Name(name) = self else { return false };
        let instance = subject.rsplitn(3, '.').nth(2).unwrap_or(subject);
        is_instance(instance, name) || self.is_peer_name(subject) || subject.eq_ignore_ascii_case(name)
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => f.write_str(name),
        }
    }
}

fn has_address(peer: &PeerNode, address: IpAddr) -> bool {
    let mut others = peer.spec.attributes.get(OTHER_ADDRESSES).into_iter().flat_map(|list| list.split(','));
    peer.spec.addresses.contains(&address) || others.any(|other| other.parse() == Ok(address))
}

/// Whether `name` is `instance` as a DNS label would spell it: alone, after a namespace, or at the start of a DNS name.
fn is_instance(instance: &str, name: &str) -> bool {
    let readings = [Some(name), name.rsplit(':').next(), name.split('.').next()];
    readings.into_iter().flatten().any(|reading| dns_label(reading) == dns_label(instance))
}
