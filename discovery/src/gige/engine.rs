//! Asks one network for its cameras.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::{Dropped, PORT, wire};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::table::{Due, Ending, PeerTable};
use crate::{Liveness, Now, PeerId, Refusal, SenderKey};

const SOCKET: Socket = Socket::Unicast { broadcasts: true };
/// The first broadcast is repeated after this long, so that one lost datagram does not hide a camera from a scan.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// A camera that is plugged in is found within this, however long the timeout is.
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long a camera may leave every question unanswered.
    pub peer_timeout: Duration,
    /// New cameras past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
}

impl Config {
    /// Keeps up to `max_peers`, each for `peer_timeout`.
    pub fn new(peer_timeout: Duration, max_peers: usize) -> Self {
        Self { peer_timeout, max_peers }
    }
}

/// Reports each camera as a peer. Drive it as an [`engine::Engine`].
///
/// It broadcasts at least three times in each timeout. A camera that has been quiet for half of its timeout is also
/// asked directly, five times, because some switches limit broadcasts.
#[derive(Debug)]
pub struct Engine {
    timeout: Duration,
    /// The table holds a camera's address as its sender, and nothing else is needed.
    table: PeerTable<()>,
    subnet: Option<Ipv4Net>,
    next_broadcast: Option<Instant>,
    /// The addresses to send the discovery command to.
    outbox: VecDeque<IpAddr>,
}

impl Engine {
    /// An engine that is silent until it is [started](engine::Engine::start).
    pub fn new(config: Config) -> Self {
        Self {
            timeout: config.peer_timeout,
            table: PeerTable::new(config.max_peers),
            subnet: None,
            next_broadcast: None,
            outbox: VecDeque::new(),
        }
    }

    fn broadcast_interval(&self) -> Duration {
        (self.timeout / 3).min(LONGEST_INTERVAL)
    }

    fn broadcast(&mut self, next: Instant) {
        // The standard names this address, and not the subnet's, which a camera with a wrong address would not hear.
        self.outbox.push_back(Ipv4Addr::BROADCAST.into());
        self.next_broadcast = Some(next);
    }

    fn take_answer(&mut self, now: Instant, from: IpAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let camera = wire::decode(bytes)?;
        let address = match from {
            IpAddr::V4(address) if self.subnet.is_some_and(|subnet| subnet.contains(&address)) => address,
            _ => return Err(Dropped::Source),
        };
        let liveness = Liveness { sender: SenderKey::new(address, PORT), heard: now, timeout: self.timeout };
        let quiet_after = self.timeout / 2;
        let mut entry = self.table.get_or_insert(&camera.id(), liveness, || ())?;
        // A camera has moved only if its old address has gone quiet. Otherwise the peer would swing between two.
        let known = entry.liveness();
        if known.sender != liveness.sender && now < known.heard + quiet_after {
            return Err(Dropped::Duplicate);
        }
        entry.renew(liveness);
        entry.set_timer(Some(now + quiet_after));
        entry.report(camera.describe(entry.id().clone(), address));
        Ok(())
    }

    fn ask_directly(&mut self, now: Instant, id: &PeerId) {
        if let Some(mut entry) = self.table.get_mut(id.as_str()) {
            self.outbox.push_back(entry.liveness().sender.address());
            entry.set_timer(Some(now + (self.timeout / 10).max(Duration::from_millis(1))));
        }
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = wire::MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = &[SOCKET];

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.subnet = Some(address.trunc());
        self.broadcast(now.instant + FIRST_INTERVAL.min(self.broadcast_interval()));
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let result = self.take_answer(now.instant, datagram.from.ip(), datagram.bytes);
        self.table.refusals.record(now.instant, datagram.from.ip(), result);
        result
    }

    fn advance(&mut self, now: Now) {
        if self.next_broadcast.is_some_and(|due| due <= now.instant) {
            self.broadcast(now.instant + self.broadcast_interval());
        }
        while let Some((id, due)) = self.table.pop_due(now.instant) {
            match due {
                Due::Timer => self.ask_directly(now.instant, &id),
                Due::Timeout => {
                    self.table.remove(id.as_str(), Ending::Lost);
                }
            }
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.next_broadcast.into_iter().chain(self.table.deadline()).min()
    }

    fn poll_output(&mut self) -> Option<Output> {
        if let Some(address) = self.outbox.pop_front() {
            let bytes = wire::DISCOVERY_COMMAND.to_vec();
            return Some(Output::Transmit(Transmit { socket: SOCKET, to: (address, PORT).into(), bytes }));
        }
        self.table.poll_event().map(Output::Event)
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.table.liveness(id.as_str())
    }

    fn refusals(&self) -> &[Refusal] {
        self.table.refusals.all()
    }
}
