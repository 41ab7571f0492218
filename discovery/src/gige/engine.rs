//! Asks one network for its cameras.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::camera::Camera;
use super::{Dropped, PORT, wire};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::rate_limit::RateLimit;
use crate::table::{Admitted, Claim, Due, Ending, PeerTable, Wait};
use crate::{Liveness, Now, PeerId, Refusal, SenderKey};

const SOCKET: Socket = Socket::Unicast { broadcasts: true };
/// The first broadcast is repeated after this long, so that one lost datagram does not hide a camera from a scan.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// A camera that is plugged in is found within this, however long the timeout is.
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// A camera has moved if it does not answer at its old address within this.
const MOVE_WAIT: Wait = Wait::Answer(Duration::from_secs(2));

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
/// asked directly, eight times, because some switches limit broadcasts.
#[derive(Debug)]
pub struct Engine {
    timeout: Duration,
    /// The table holds a camera's address as its sender, and nothing else is needed.
    table: PeerTable<(), (Camera, Ipv4Addr)>,
    direct_questions: RateLimit,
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
            direct_questions: RateLimit::DIRECT_QUESTIONS,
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
            IpAddr::V4(address) if self.table.is_in_subnet(from) => address,
            _ => return Err(Dropped::Source),
        };
        let claim = Claim { id: &camera.id(), sender: SenderKey::new(address, PORT), wait: MOVE_WAIT };
        match self.table.identify(now, claim, |()| false, (camera, address))? {
            Some(admitted) => self.admit(admitted),
            None => Ok(()),
        }
    }

    fn admit(&mut self, Admitted { row, heard, message }: Admitted<(Camera, Ipv4Addr)>) -> Result<(), Dropped> {
        let (camera, address) = message;
        let liveness = Liveness { sender: SenderKey::new(address, PORT), heard, timeout: self.timeout };
        let mut entry = self.table.get_or_insert(row.as_str(), liveness, || ())?;
        entry.renew(liveness);
        entry.set_timer(Some(heard + self.timeout / 2));
        entry.report(camera.describe(row, address));
        Ok(())
    }

    /// Attends to the cameras that share an id.
    fn settle_identities(&mut self, now: Instant) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let (_, address) = admitted.message;
            let result = self.admit(admitted);
            self.table.refusals.record(now, address.into(), result);
        }
        while let Some(row) = self.table.poll_question() {
            self.ask_directly(now, &row);
        }
    }

    fn ask_directly(&mut self, now: Instant, row: &PeerId) {
        let Some(mut entry) = self.table.get_mut(row.as_str()) else { return };
        if self.direct_questions.take(now) {
            self.outbox.push_back(entry.liveness().sender.address());
        }
        entry.set_timer(Some(now + (self.timeout / 15).max(Duration::from_millis(1))));
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = wire::MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = &[SOCKET];

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.table.set_subnet(address);
        self.broadcast(now.instant + FIRST_INTERVAL.min(self.broadcast_interval()));
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let result = self.take_answer(now.instant, datagram.from.ip(), datagram.bytes);
        self.table.refusals.record(now.instant, datagram.from.ip(), result);
        self.settle_identities(now.instant);
        result
    }

    fn advance(&mut self, now: Now) {
        if self.next_broadcast.is_some_and(|due| due <= now.instant) {
            self.broadcast(now.instant + self.broadcast_interval());
        }
        self.settle_identities(now.instant);
        while let Some((id, due)) = self.table.pop_due(now.instant) {
            match due {
                Due::Timer => self.ask_directly(now.instant, &id),
                Due::Timeout => {
                    self.table.remove(id.as_str(), Ending::Lost);
                }
            }
        }
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.table.excuse(now.instant, pause);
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

    fn held_back(&self) -> usize {
        self.table.held_back()
    }

    fn refusals(&self) -> &[Refusal] {
        self.table.refusals.all()
    }
}
