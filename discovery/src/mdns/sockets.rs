//! The sockets of mDNS, which the browser and the responder each have.

use std::collections::VecDeque;
use std::net::{SocketAddr, SocketAddrV4};

use super::{GROUP_V4, GROUP_V6, PORT};
use crate::engine::{Socket, Transmit};

const HOPS: u32 = 255;
const IPV4: Socket = Socket::Multicast { group: SocketAddrV4::new(GROUP_V4, PORT), hops: HOPS };
const IPV6: Socket = Socket::MulticastV6 { group: GROUP_V6, port: PORT, hops: HOPS };

/// They send too, because only a message from port 5353 counts as mDNS.
pub(super) const ALL: &[Socket] = &[IPV4, IPV6];

/// The browser sends one-shot queries from a port of its own, and gets their answers there (RFC 6762 §5.1).
pub(super) const OWN_PORT: Socket = Socket::Unicast { broadcasts: false };
pub(super) const OF_BROWSER: &[Socket] = &[IPV4, IPV6, OWN_PORT];

/// The datagrams that carry a message to one resolver, or else to both groups.
pub(super) fn transmits(bytes: Vec<u8>, resolver: Option<SocketAddr>) -> VecDeque<Transmit> {
    if let Some(to) = resolver {
        let socket = if to.is_ipv4() { IPV4 } else { IPV6 };
        return [Transmit { socket, to, bytes }].into();
    }
    let by_ipv4 = Transmit { socket: IPV4, to: (GROUP_V4, PORT).into(), bytes: bytes.clone() };
    let by_ipv6 = Transmit { socket: IPV6, to: (GROUP_V6, PORT).into(), bytes };
    [by_ipv4, by_ipv6].into()
}
