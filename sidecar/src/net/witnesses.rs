//! Tells a network that has stopped carrying multicast from one that has none to carry.
//!
//! A witness is a peer whose multicast should be arriving. Silence is a fault only while there is one, and its host is
//! still on the network. So an idle network is no fault, and nor is one whose last camera has been switched off.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use lanyard_discovery::{PeerEvent, PeerId};

/// This long without a datagram from another host is silence.
pub const SILENCE: Duration = Duration::from_secs(30);
/// A peer that has kept multicasting for this long would not just stop. Others may be answering by unicast.
const STEADY_TIME: Duration = Duration::from_secs(60);
/// The most hosts that are followed.
const MAX_WITNESSES: usize = 16;
/// The port at which every host throws datagrams away.
const DISCARD_PORT: u16 = 9;

/// A host that has a peer.
#[derive(Debug)]
struct Witness {
    address: Ipv4Addr,
    peer: PeerId,
    /// When its latest run of multicast began, and when it was last heard.
    run: Option<(Instant, Instant)>,
    is_lost: bool,
}

#[derive(Debug, Default)]
pub struct Witnesses {
    all: Vec<Witness>,
    /// The latest multicast from another host, which is what any new peer was heard by.
    latest: Option<(IpAddr, Instant)>,
}

impl Witnesses {
    /// Notes a multicast from another host. The network works, so the peers that were lost are really gone.
    pub fn heard(&mut self, now: Instant, from: IpAddr) {
        self.latest = Some((from, now));
        self.all.retain(|witness| !witness.is_lost);
        if let Some(witness) = self.all.iter_mut().find(|witness| witness.address == from) {
            let began = witness.run.filter(|(_, last)| now <= *last + SILENCE).map_or(now, |(began, _)| began);
            witness.run = Some((began, now));
        }
    }

    /// Takes in a change to the engine's peers.
    pub fn observe(&mut self, event: &PeerEvent) {
        let place = self.all.iter().position(|witness| witness.peer == *event.id());
        match (event, place) {
            (PeerEvent::Lost(_), Some(place)) => self.all[place].is_lost = true,
            (PeerEvent::Departed(_), Some(place)) => {
                self.all.swap_remove(place);
            }
            (PeerEvent::Present(peer), _) => {
                let Some(&IpAddr::V4(address)) = peer.addresses.first() else { return };
                self.all.retain(|witness| witness.peer != peer.id || witness.address == address);
                if let Some(known) = self.all.iter_mut().find(|witness| witness.address == address) {
                    known.is_lost &= known.peer != peer.id;
                } else if self.all.len() < MAX_WITNESSES {
                    let run = self.latest.filter(|(from, _)| *from == address).map(|(_, at)| (at, at));
                    self.all.push(Witness { address, peer: peer.id.clone(), run, is_lost: false });
                }
            }
            _ => {}
        }
    }

    /// The hosts that were multicasting when the silence began, and that should not have stopped.
    pub fn missed(&self) -> Vec<Ipv4Addr> {
        let Some((_, silent_since)) = self.latest else { return Vec::new() };
        let is_missed = |witness: &&Witness| {
            let Some((began, last)) = witness.run else { return false };
            silent_since <= last + SILENCE && (witness.is_lost || last >= began + STEADY_TIME)
        };
        self.all.iter().filter(is_missed).map(|witness| witness.address).collect()
    }
}

/// Whether any of these hosts may still be on the network, which the kernel knows from ARP. Each call has the kernel
/// ask them again, so a host that has gone shows within a minute.
pub fn is_any_reachable(own_address: Ipv4Addr, hosts: &[Ipv4Addr]) -> bool {
    if hosts.is_empty() {
        return false;
    }
    if let Ok(socket) = UdpSocket::bind((own_address, 0))
        && socket.set_nonblocking(true).is_ok()
    {
        for &host in hosts {
            // A failure to send shows in the table too.
            let _ = socket.send_to(&[], (host, DISCARD_PORT));
        }
    }
    let table = std::fs::read_to_string("/proc/net/arp").unwrap_or_default();
    !hosts.iter().all(|&host| is_unanswered(&table, host))
}

/// Whether the kernel's ARP table has a host, and no hardware address for it.
fn is_unanswered(table: &str, host: Ipv4Addr) -> bool {
    const INCOMPLETE: &str = "0x0";
    let host = host.to_string();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let flags: Vec<&str> =
        rows.filter(|row| row.first() == Some(&host.as_str())).filter_map(|row| row.get(2).copied()).collect();
    !flags.is_empty() && flags.iter().all(|flags| *flags == INCOMPLETE)
}

#[cfg(test)]
mod tests {
    use lanyard_discovery::Peer;

    use super::*;

    const CAMERA: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 7);

    /// Whether the camera is missed after these steps, which are ten seconds apart.
    fn is_missed(steps: &str) -> bool {
        let mut witnesses = Witnesses::default();
        let mut now = Instant::now();
        let id = PeerId::new("a");
        for step in steps.split(' ') {
            now += Duration::from_secs(10);
            let mut peer = Peer::new("test", id.clone(), "a:b".into());
            peer.addresses = vec![CAMERA.into()];
            match step {
                "camera" => witnesses.heard(now, CAMERA.into()),
                "other" => witnesses.heard(now, [10, 0, 0, 9].into()),
                "present" => witnesses.observe(&PeerEvent::Present(peer.into())),
                "lost" => witnesses.observe(&PeerEvent::Lost(id.clone())),
                _ => witnesses.observe(&PeerEvent::Departed(id.clone())),
            }
        }
        witnesses.missed() == [CAMERA]
    }

    #[test]
    fn only_a_peer_that_should_be_multicasting_is_missed() {
        for (steps, expected) in [
            ("other other other", false),
            ("camera present lost", true),
            ("camera present lost other", false),
            ("camera present departed", false),
            ("camera present camera", false),
            ("camera present camera camera camera camera camera", true),
            ("other present lost", false),
            ("camera present lost present", false),
        ] {
            assert_eq!(is_missed(steps), expected, "{steps}");
        }
    }

    #[test]
    fn a_host_is_gone_only_if_arp_has_failed_for_it() {
        let table = "IP address HW type Flags\n10.0.0.7 0x1 0x0 00:00 * a\n10.0.0.8 0x1 0x2 ab:cd * a\n";
        assert_eq!([7, 8, 9].map(|host| is_unanswered(table, [10, 0, 0, host].into())), [true, false, false]);
    }
}
