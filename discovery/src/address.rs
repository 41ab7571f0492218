//! Which of a peer's addresses are published. Each one becomes a DNS record and an endpoint, so each must be reachable.

use std::net::IpAddr;

use ipnet::Ipv4Net;

use crate::Peer;

/// The attribute that lists the addresses which a peer advertises, and which are not published.
pub const OTHER_ADDRESSES_ATTRIBUTE: &str = "lanyard.dev/other-addresses";
/// A PeerNode holds no more attributes than this.
const MAX_ATTRIBUTES: usize = 64;
const MAX_OTHER_ADDRESSES: usize = 32;

/// Whether another host could connect to `address` at all.
pub(crate) fn is_usable(address: IpAddr) -> bool {
    let is_broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
    !(address.is_loopback() || address.is_unspecified() || address.is_multicast() || is_broadcast)
}

/// Whether `address` is an IPv4 address in `subnet`.
pub(crate) fn is_in(subnet: Ipv4Net, address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(address) if subnet.contains(&address))
}

impl Peer {
    /// Keeps the addresses that can be reached from the `subnets` on which the peer was heard.
    ///
    /// If the peer has an address in one of them, its other IPv4 addresses go to [`OTHER_ADDRESSES_ATTRIBUTE`]. They
    /// are most often Docker's, a VPN's or link-local. Otherwise it keeps what it advertises. If none of that is
    /// usable, it gets the `source` of its datagram.
    pub fn keep_reachable_addresses(&mut self, subnets: &[Ipv4Net], source: Option<IpAddr>) {
        // A sidecar that is told to use the loopback interface has its peers there.
        let is_near = |address: IpAddr| subnets.iter().any(|&subnet| is_in(subnet, address));
        self.addresses.retain(|&address| is_usable(address) || is_near(address));
        if self.addresses.is_empty() {
            self.addresses.extend(source.filter(|&source| is_usable(source) || is_near(source)));
        }
        if !self.addresses.iter().any(|&address| is_near(address)) {
            return;
        }
        let is_elsewhere = |address: &mut IpAddr| address.is_ipv4() && !is_near(*address);
        let others: Vec<IpAddr> = self.addresses.extract_if(.., is_elsewhere).collect();
        if !others.is_empty() && self.attributes.len() < MAX_ATTRIBUTES {
            let others: Vec<String> = others.iter().take(MAX_OTHER_ADDRESSES).map(IpAddr::to_string).collect();
            self.attributes.insert(OTHER_ADDRESSES_ATTRIBUTE.to_owned(), others.join(","));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PeerId;

    /// The published addresses and the other ones, of a peer that is heard on 10.0.0.0/24 from 10.0.0.9.
    fn published(advertised: &str) -> (String, Option<String>) {
        let mut peer = Peer::new("test", PeerId::new("a"), "a:b".into());
        peer.addresses = advertised.split_terminator(',').map(|address| address.parse().unwrap()).collect();
        peer.keep_reachable_addresses(&["10.0.0.0/24".parse().unwrap()], "10.0.0.9".parse().ok());
        let addresses: Vec<String> = peer.addresses.iter().map(IpAddr::to_string).collect();
        (addresses.join(","), peer.attributes.remove(OTHER_ADDRESSES_ATTRIBUTE))
    }

    #[test]
    fn addresses_on_the_network_put_the_other_ipv4_ones_aside() {
        let (addresses, others) = published("172.17.0.1,10.0.0.4,169.254.7.9,10.0.0.5,fd00::1");
        assert_eq!(addresses, "10.0.0.4,10.0.0.5,fd00::1");
        assert_eq!(others.as_deref(), Some("172.17.0.1,169.254.7.9"));
    }

    #[test]
    fn without_one_the_advertised_addresses_stand_and_then_the_source() {
        assert_eq!(published("192.168.9.4,127.0.0.1"), ("192.168.9.4".into(), None));
        assert_eq!(published("127.0.0.1,0.0.0.0,255.255.255.255,224.0.0.1,::1"), ("10.0.0.9".into(), None));
        assert_eq!(published(""), ("10.0.0.9".into(), None));
    }
}
