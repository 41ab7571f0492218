//! The Krill peers of one network.
//!
//! Newer ones repeat their beacon. An older server speaks at its start, and then only to an id that it has not heard,
//! so each probe has a new one. Before any server is given up, the driver is asked whether its port is still open.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::beacon::Beacon;
use super::{Dropped, InstallId, PROTOCOL, Pins};
use crate::{Now, Peer, PeerEvent, PeerId, Roles, Service, shortened};

/// The `host` of a probe, by which engines know to ignore each other's.
const PROBER: &str = "lanyard-probe";
/// An older server is probed for after this much silence. It stores every id that it hears, so this is not short.
const QUIET: Duration = Duration::from_secs(30);
/// A server answers at most once a second, so a probe may be ignored, and is sent twice.
const PROBE_GAP: Duration = Duration::from_secs(2);
/// An older app can be neither probed nor connected to. It is kept this long, and a lost server is probed for as long.
const LONG_SILENCE: Duration = Duration::from_secs(3600);
const TICK: Duration = Duration::from_millis(250);
const MAX_TEXT: usize = 128;
const MAX_PROBED_PINS: usize = 16;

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

#[derive(Debug)]
struct Entry {
    peer: Arc<Peer>,
    server: Option<SocketAddrV4>,
    repeats: bool,
    is_verified: bool,
    /// When its silence is next acted on; `None` while its port is being checked.
    due: Option<Instant>,
    is_probed: bool,
}

/// Reports each server and app as a peer. It is driven like [`announce::Engine`](crate::announce::Engine).
#[derive(Debug)]
pub struct Engine {
    config: Config,
    pins: Pins,
    entries: BTreeMap<PeerId, Entry>,
    next_review: Option<Instant>,
    probes: BTreeSet<Instant>,
    seeks_until: Option<Instant>,
    outbox: VecDeque<Vec<u8>>,
    events: VecDeque<PeerEvent>,
    checks: VecDeque<(PeerId, SocketAddrV4)>,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that is silent until [`probe`](Self::probe). Its ids and delays are drawn from `seed`.
    pub fn new(config: Config, seed: u64) -> Self {
        let (pins, entries, next_review, probes, seeks_until, outbox, events, checks) = Default::default();
        Self {
            config,
            pins,
            entries,
            next_review,
            probes,
            seeks_until,
            outbox,
            events,
            checks,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Asks every server to speak. Call it when the link comes up.
    pub fn probe(&mut self, now: Instant) {
        if self.probes.first().is_none_or(|&next| next > now + PROBE_GAP) {
            self.probes = [now, now + PROBE_GAP].into();
        }
    }

    /// Sets the PINs to check tokens with, and to probe with.
    pub fn set_pins(&mut self, now: Instant, pins: Pins) {
        if std::mem::replace(&mut self.pins, pins) != self.pins {
            self.entries.values_mut().for_each(|entry| entry.is_verified = false);
            self.probe(now);
        }
    }

    /// Takes in one datagram.
    pub fn handle_datagram(&mut self, now: Now, from: Ipv4Addr, bytes: &[u8]) -> Result<(), Dropped> {
        let beacon = Beacon::decode(bytes).ok_or(Dropped::Malformed)?;
        let install_id: InstallId = beacon.install_id.parse().map_err(|_| Dropped::Malformed)?;
        if beacon.port == 0 && beacon.host == PROBER {
            return Ok(());
        }
        let pin = self.pins.own.get(&install_id).or(self.pins.shared.as_ref());
        let is_valid = pin
            .zip(beacon.cluster_token.as_ref())
            .map(|(pin, token)| pin.has_made(token, &beacon.install_id, now.unix_ms));
        let (id, is_verified) = (PeerId::new(&install_id.to_string()), is_valid == Some(true));
        let old = self.entries.get(&id);
        match old {
            Some(old) if old.is_verified && !is_verified => return Err(Dropped::Forged),
            None if self.entries.len() >= self.config.max_peers => return Err(Dropped::TableFull),
            _ => {}
        }

        let server = (beacon.port != 0).then(|| SocketAddrV4::new(from, beacon.port));
        let peer = Arc::new(describe(id.clone(), from, &beacon, is_valid));
        let peer = old.map(|old| old.peer.clone()).filter(|old| *old == peer).unwrap_or_else(|| {
            self.events.push_back(PeerEvent::Present(peer.clone()));
            peer
        });
        let repeats = beacon.platform.is_some() || beacon.cluster_token.is_some();
        self.entries.insert(id.clone(), Entry { peer, server, repeats, is_verified, due: None, is_probed: false });
        self.renew(now.instant, &id);
        Ok(())
    }

    /// Takes in whether a server from [`poll_check`](Self::poll_check) accepted a connection.
    pub fn handle_check(&mut self, now: Instant, id: &PeerId, is_open: bool) {
        let Some(entry) = self.entries.get(id).filter(|entry| entry.due.is_none()) else { return };
        if is_open {
            return self.renew(now, id);
        }
        if !entry.repeats {
            self.seeks_until = Some(now + LONG_SILENCE);
            self.probes.insert(self.probes.last().copied().unwrap_or(now + QUIET));
        }
        self.entries.remove(id);
        self.events.push_back(PeerEvent::Lost(id.clone()));
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Now) {
        if self.next_review.is_some_and(|due| due <= now.instant) {
            self.review(now.instant);
        }
        if self.probes.first().is_some_and(|&due| due <= now.instant) {
            self.probes.retain(|&due| due > now.instant);
            self.send_probes(now.unix_ms);
            if self.probes.is_empty() && self.seeks_until.is_some_and(|until| now.instant < until) {
                self.probes.insert(now.instant + QUIET);
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        self.probes.first().copied().into_iter().chain(self.next_review).min()
    }

    /// The next probe, for the group.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.outbox.pop_front()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.events.pop_front()
    }

    /// The next silent server to try a connection to. [`handle_check`](Self::handle_check) must follow.
    pub fn poll_check(&mut self) -> Option<(PeerId, SocketAddrV4)> {
        self.checks.pop_front()
    }

    fn renew(&mut self, now: Instant, id: &PeerId) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        let patience = match (entry.repeats, entry.server) {
            (true, _) => self.config.peer_timeout,
            // The engine that draws the shortest probes for all, because every engine hears the answer.
            (false, Some(_)) => QUIET.mul_f32(1.0 - self.rng.f32() / 5.0),
            (false, None) => LONG_SILENCE,
        };
        (entry.due, entry.is_probed) = (Some(now + patience), false);
        self.next_review = self.next_review.into_iter().chain(entry.due).min();
    }

    fn review(&mut self, now: Instant) {
        let mut needs_probe = false;
        self.entries.retain(|id, entry| {
            if entry.due.take_if(|due| *due <= now).is_none() {
                return true;
            }
            match entry.server {
                Some(_) if !entry.repeats && !entry.is_probed => {
                    (entry.due, entry.is_probed, needs_probe) = (Some(now + PROBE_GAP * 2), true, true);
                }
                Some(address) => self.checks.push_back((id.clone(), address)),
                None => self.events.push_back(PeerEvent::Lost(id.clone())),
            }
            entry.server.is_some()
        });
        if needs_probe {
            self.probe(now);
        }
        self.next_review = self.entries.values().filter_map(|entry| entry.due).min().map(|due| due.max(now + TICK));
    }

    /// One for the older servers, one for the newer, which insist on a platform, and one with each PIN's token.
    fn send_probes(&mut self, unix_ms: u64) {
        let pins: BTreeSet<_> = self.pins.shared.iter().chain(self.pins.own.values()).collect();
        let with_pins = pins.into_iter().take(MAX_PROBED_PINS).map(|pin| (true, Some(pin)));
        let [install_id, session_id] = [(); 2].map(|()| {
            let hex = format!("{:032x}", self.rng.u128(..));
            format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
        });
        for (is_new, pin) in [(false, None), (true, None)].into_iter().chain(with_pins) {
            let beacon = Beacon {
                timestamp: unix_ms as i64,
                install_id: install_id.clone(),
                host: PROBER.to_owned(),
                port: 0,
                session_id: Some(session_id.clone()),
                platform: is_new.then(|| "HEADLESS_SERVER".to_owned()),
                cluster_token: pin.map(|pin| pin.token(&install_id, unix_ms)),
            };
            self.outbox.push_back(beacon.encode());
        }
    }
}

/// `host` is a bare name, so the address is the datagram's.
fn describe(id: PeerId, from: Ipv4Addr, beacon: &Beacon, has_valid_token: Option<bool>) -> Peer {
    let short = |text: &str| shortened(text, MAX_TEXT);
    let (is_server, host) = (beacon.port != 0, Some(short(&beacon.host)).filter(|host| !host.is_empty()));
    // A host often runs a server and an app, and the two must not want one name.
    let name = format!("{}:{}", if is_server { PROTOCOL } else { "krill-app" }, host.unwrap_or_else(|| id.to_string()));
    let mut peer = Peer::new(PROTOCOL, id, name);
    peer.addresses = vec![from.into()];
    peer.session = beacon.session_id.as_deref().map(short);
    if is_server {
        (peer.services, peer.roles) = (vec![Service::tcp(PROTOCOL, beacon.port)], Roles::CONTROLLER);
    }
    let token = beacon
        .cluster_token
        .as_ref()
        .map(|_| has_valid_token.map_or("unchecked", |is_valid| if is_valid { "valid" } else { "invalid" }));
    let kind = if is_server { "server" } else { "app" };
    let attributes = [("kind", Some(kind)), ("platform", beacon.platform.as_deref()), ("token", token)];
    peer.attributes = attributes.into_iter().filter_map(|(key, value)| Some((key.to_owned(), short(value?)))).collect();
    peer
}
