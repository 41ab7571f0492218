//! The Krill peers of one network.
//!
//! Newer ones repeat their beacon. An older server speaks at its start, and then only to an id that it has not heard,
//! so each probe has a new one. Before any server is given up, the driver is asked whether its port is still open.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::beacon::Beacon;
use super::describe::describe;
use super::probes::{self, Probes};
use super::{Dropped, GROUP, InstallId, MAX_DATAGRAM, PORT, Pins};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::table::{Due, Ending, PeerTable};
use crate::{Liveness, Now, PeerEvent, PeerId, Refusal, SenderKey};

const GROUP_ADDRESS: SocketAddrV4 = SocketAddrV4::new(GROUP, PORT);
const SOCKET: Socket = Socket::Multicast { group: GROUP_ADDRESS, hops: 1 };
/// An older app can be neither probed nor connected to. It is kept this long, and a lost server is probed for as long.
const LONG_SILENCE: Duration = Duration::from_secs(3600);

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long a peer that repeats its beacon may stay silent.
    pub peer_timeout: Duration,
    /// New peers past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
}

impl Config {
    /// Keeps up to `max_peers`, each for `peer_timeout`.
    pub fn new(peer_timeout: Duration, max_peers: usize) -> Self {
        Self { peer_timeout, max_peers }
    }
}

/// What is known of a server or an app, beside its description.
#[derive(Debug, Default)]
struct State {
    /// Where a server listens. An app does not.
    server: Option<SocketAddrV4>,
    repeats_beacon: bool,
    /// Whether its latest beacon had a valid token.
    is_verified: bool,
    /// Whether the driver is trying a connection to its port.
    is_being_checked: bool,
}

/// Reports each server and app as a peer. Drive it as an [`engine::Engine`], and make its checks.
#[derive(Debug)]
pub struct Engine {
    peer_timeout: Duration,
    pins: Pins,
    table: PeerTable<State>,
    probes: Probes,
    outbox: VecDeque<Vec<u8>>,
    checks: VecDeque<(PeerId, SocketAddrV4)>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that is silent until [`probe`](Self::probe). Its ids and delays are drawn from `seed`.
    pub fn new(config: Config, seed: u64) -> Self {
        Self {
            peer_timeout: config.peer_timeout,
            pins: Pins::default(),
            table: PeerTable::new(config.max_peers),
            probes: Probes::default(),
            outbox: VecDeque::new(),
            checks: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Asks every server to speak. Call it when the interface comes up.
    pub fn probe(&mut self, now: Instant) {
        self.probes.request(now);
    }

    /// Sets the PINs to check tokens with, and to probe with.
    pub fn set_pins(&mut self, now: Instant, pins: Pins) {
        if self.pins == pins {
            return;
        }
        self.pins = pins;
        for state in self.table.states_mut() {
            state.is_verified = false;
        }
        self.probe(now);
    }

    /// Takes in one datagram.
    pub fn handle_datagram(&mut self, now: Now, from: Ipv4Addr, bytes: &[u8]) -> Result<(), Dropped> {
        let result = self.take_datagram(now, from, bytes);
        self.table.refusals.record(now.instant, from.into(), result);
        result
    }

    /// Takes in whether a server from [`poll_check`](Self::poll_check) accepted a connection.
    pub fn handle_check(&mut self, now: Instant, id: &PeerId, is_open: bool) {
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return };
        if !entry.state().is_being_checked {
            return;
        }
        if is_open {
            entry.state_mut().is_being_checked = false;
            let timeout = entry.state().timeout(self.peer_timeout, &mut self.rng);
            return entry.renew(Liveness { heard: now, timeout, ..entry.liveness() });
        }
        if !entry.state().repeats_beacon {
            self.probes.repeat_until(now, now + LONG_SILENCE);
        }
        self.table.remove(id.as_str(), Ending::Lost);
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Now) {
        while let Some((id, due)) = self.table.pop_due(now.instant) {
            self.handle_silence(now.instant, id, due);
        }
        if self.probes.take_due(now.instant) {
            self.outbox.extend(probes::compose(&self.pins, now.unix_ms, &mut self.rng));
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        self.probes.deadline().into_iter().chain(self.table.deadline()).min()
    }

    /// The next probe, for the group.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.table.poll_event()
    }

    /// The next silent server to try a connection to. [`handle_check`](Self::handle_check) must follow.
    pub fn poll_check(&mut self) -> Option<(PeerId, SocketAddrV4)> {
        self.checks.pop_front()
    }

    fn take_datagram(&mut self, now: Now, from: Ipv4Addr, bytes: &[u8]) -> Result<(), Dropped> {
        let beacon = Beacon::decode(bytes).ok_or(Dropped::Malformed)?;
        let install_id: InstallId = beacon.install_id.parse().map_err(|_| Dropped::Malformed)?;
        if probes::is_probe(&beacon) {
            return Ok(());
        }
        let pin = self.pins.own.get(&install_id).or(self.pins.shared.as_ref());
        let has_valid_token = match (pin, &beacon.cluster_token) {
            (Some(pin), Some(token)) => Some(pin.has_made(token, &beacon.install_id, now.unix_ms)),
            _ => None,
        };
        let state = State {
            server: (beacon.port != 0).then(|| SocketAddrV4::new(from, beacon.port)),
            repeats_beacon: beacon.platform.is_some() || beacon.cluster_token.is_some(),
            is_verified: has_valid_token == Some(true),
            is_being_checked: false,
        };
        let timeout = state.timeout(self.peer_timeout, &mut self.rng);
        let liveness = Liveness { sender: SenderKey::new(from, beacon.port), heard: now.instant, timeout };

        let mut entry = self.table.get_or_insert(&install_id.to_string(), liveness, State::default)?;
        if entry.state().is_verified && !state.is_verified {
            return Err(Dropped::Forged);
        }
        *entry.state_mut() = state;
        entry.renew(liveness);
        entry.set_timer(None);
        entry.report(describe(entry.id().clone(), from, &beacon, has_valid_token));
        Ok(())
    }

    /// Takes the next step for a silent peer: a probe for an older server, then a check of any server's port.
    fn handle_silence(&mut self, now: Instant, id: PeerId, due: Due) {
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return };
        let Some(server) = entry.state().server else {
            self.table.remove(id.as_str(), Ending::Lost);
            return;
        };
        if due == Due::Timeout && !entry.state().repeats_beacon {
            entry.set_timer(Some(now + probes::ANSWER_TIME));
            self.probes.request(now);
        } else {
            entry.state_mut().is_being_checked = true;
            self.checks.push_back((id, server));
        }
    }
}

impl State {
    fn timeout(&self, peer_timeout: Duration, rng: &mut fastrand::Rng) -> Duration {
        if self.repeats_beacon {
            peer_timeout
        } else if self.server.is_some() {
            // The engine that draws the shortest probes for all, because every engine hears the answer.
            probes::INTERVAL.mul_f32(1.0 - rng.f32() / 5.0)
        } else {
            LONG_SILENCE
        }
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = MAX_DATAGRAM;
    const SOCKETS: &'static [Socket] = &[SOCKET];

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.table.set_subnet(address);
        self.probe(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let SocketAddr::V4(from) = datagram.from else { return Err(Dropped::Malformed) };
        self.handle_datagram(now, *from.ip(), datagram.bytes)
    }

    fn advance(&mut self, now: Now) {
        self.handle_timeout(now);
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.table.excuse(now.instant, pause);
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.deadline()
    }

    fn poll_output(&mut self) -> Option<Output> {
        if let Some(bytes) = self.poll_transmit() {
            return Some(Output::Transmit(Transmit { socket: SOCKET, to: GROUP_ADDRESS.into(), bytes }));
        }
        self.poll_event().map(Output::Event)
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.table.liveness(id.as_str())
    }

    fn refusals(&self) -> &[Refusal] {
        self.table.refusals.all()
    }
}
