//! The Krill peers of one network.
//!
//! Newer ones repeat their beacon. An older server speaks at its start, and then only to an id that it has not heard,
//! so each probe has a new one. Before any server is given up, it is probed, and the driver is asked whether its port
//! is still open.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::beacon::Beacon;
use super::describe::describe;
use super::probes::{self, Probes};
use super::state::{Heard, LONG_SILENCE, State};
use super::{Dropped, GROUP, InstallId, MAX_DATAGRAM, PORT, Pins};
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::table::{Admitted, Claim, Due, Ending, EntryMut, PeerTable, Wait};
use crate::{Liveness, Now, PeerEvent, PeerId, Refusal, SenderKey};

const GROUP_ADDRESS: SocketAddrV4 = SocketAddrV4::new(GROUP, PORT);
const SOCKET: Socket = Socket::Multicast { group: GROUP_ADDRESS, hops: 1 };
/// An address that has been silent until this long before its timeout gives way to another of the same program's. That
/// is in time for the answer to the second probe.
const LAST_CHANCE: Duration = Duration::from_secs(3);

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

/// Reports each server and app as a peer. Drive it as an [`engine::Engine`], and make its checks.
#[derive(Debug)]
pub struct Engine {
    peer_timeout: Duration,
    pins: Pins,
    table: PeerTable<State, Heard>,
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
        self.settle_identities(now.instant);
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
            let liveness = Liveness { heard: now, timeout, ..entry.liveness() };
            return keep_alive(&mut entry, liveness);
        }
        self.probes.repeat_until(now, now + LONG_SILENCE);
        self.table.remove(id.as_str(), Ending::Lost);
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.settle_identities(now.instant);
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
            self.overhear_probe(now.instant);
            return Ok(());
        }
        let pin = self.pins.own.get(&install_id).or(self.pins.shared.as_ref());
        let has_valid_token = match (pin, &beacon.cluster_token) {
            (Some(pin), Some(token)) => Some(pin.has_made(token, &beacon.install_id, now.unix_ms)),
            _ => None,
        };
        let id = install_id.to_string();
        if has_valid_token != Some(true) && self.table.rows_of(&id).any(|(_, state)| state.is_verified) {
            return Err(Dropped::Forged);
        }
        let heard = Heard { from, beacon, has_valid_token, may_be_answer: self.probes.may_be_answered(now.instant) };
        let known = self.same_run(&id, &heard);
        if known.is_some_and(|known| self.is_better_address(now.instant, known, heard.key())) {
            return Ok(());
        }
        let claim = Claim { id: &id, sender: known.map_or(heard.key(), |known| known.sender), wait: Wait::NextBeat };
        match self.table.identify(now.instant, claim, |_| false, heard)? {
            Some(admitted) => self.admit(admitted),
            None => Ok(()),
        }
    }

    fn overhear_probe(&mut self, now: Instant) {
        self.probes.overhear(now);
        // Another engine's probe may lack the tokens that this one's servers want.
        if self.pins == Pins::default() {
            self.probes.put_off_repeat(now, self.rng.f32());
        }
    }

    /// The last sign of life from the program that has sent a beacon, at any of its addresses. A copy of its disk has
    /// another session.
    fn same_run(&self, id: &str, heard: &Heard) -> Option<Liveness> {
        let is_same_run = |state: &State| state.session.is_some() && state.session == heard.beacon.session_id;
        let row = self.table.row_of(id, heard.key(), is_same_run)?;
        self.table.liveness(row.as_str())
    }

    /// Whether a program that speaks from two addresses keeps the `known` one. It has the lower in the subnet, for as
    /// long as that is heard.
    fn is_better_address(&self, now: Instant, known: Liveness, other: SenderKey) -> bool {
        let rank = |key: SenderKey| (!self.table.is_in_subnet(key.address()), key);
        let is_still_heard = now < known.expires() - LAST_CHANCE.min(known.timeout / 2);
        is_still_heard && rank(known.sender) < rank(other)
    }

    fn admit(&mut self, Admitted { row, heard: now, message: heard }: Admitted<Heard>) -> Result<(), Dropped> {
        let mut liveness = Liveness { sender: heard.key(), heard: now, timeout: self.peer_timeout };
        let mut entry = self.table.get_or_insert(row.as_str(), liveness, State::default)?;
        entry.state_mut().update(now, &heard);
        liveness.timeout = entry.state().timeout(self.peer_timeout, &mut self.rng);
        keep_alive(&mut entry, liveness);
        entry.report(describe(row, heard.from, &heard.beacon, heard.has_valid_token));
        Ok(())
    }

    /// Attends to the peers that share an id, as servers do whose disks are copies of each other.
    fn settle_identities(&mut self, now: Instant) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let from = admitted.message.from;
            let result = self.admit(admitted);
            self.table.refusals.record(now, from.into(), result);
        }
        while self.table.poll_question().is_some() {
            self.probes.request(now);
        }
    }

    /// Takes the next step for a silent server: a probe, and at its timeout a check of its port.
    fn handle_silence(&mut self, now: Instant, id: PeerId, due: Due) {
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return };
        match (entry.state().server, due) {
            (None, _) => {
                self.table.remove(id.as_str(), Ending::Lost);
            }
            (Some(_), Due::Timer) => self.probes.request(now),
            (Some(server), Due::Timeout) => {
                entry.state_mut().is_being_checked = true;
                self.checks.push_back((id, server));
            }
        }
    }
}

/// Takes a sign of life, and plans the probe for a server that stays silent after it.
fn keep_alive(entry: &mut EntryMut<'_, State>, liveness: Liveness) {
    entry.renew(liveness);
    let probe_at = liveness.expires() - probes::ANSWER_TIME.min(liveness.timeout / 2);
    entry.set_timer(entry.state().server.map(|_| probe_at));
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

    fn held_back(&self) -> usize {
        self.table.held_back()
    }

    fn refusals(&self) -> &[Refusal] {
        self.table.refusals.all()
    }
}
