//! One node's side of the protocol, on one network.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::relays::Relays;
use super::replies::{Replies, Reply};
use super::roster::Roster;
use super::senders::Heard;
use super::signature::Verifier;
use super::voice::Voice;
use super::wire::{self, Form};
use super::{Announcement, DEFAULT_INTERVAL, Dropped, Extension, GROUP, Key, TIMEOUT_INTERVALS};
use crate::{Now, PeerEvent, PeerId};

/// A goodbye is sent twice, this far apart, because nothing later makes up for a lost one.
pub(super) const GOODBYE_GAP: Duration = Duration::from_millis(50);

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How often this node announces.
    pub interval: Duration,
    /// How long a peer that states no interval may stay silent.
    pub peer_timeout: Duration,
    /// New peers past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
    /// With a key, everything sent is signed, and everything heard must be.
    pub key: Option<Key>,
}

impl Default for Config {
    fn default() -> Self {
        let peer_timeout = DEFAULT_INTERVAL * TIMEOUT_INTERVALS;
        Self { interval: DEFAULT_INTERVAL, peer_timeout, max_peers: 16_384, key: None }
    }
}

/// How a datagram was addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// To the group.
    Multicast,
    /// To this node alone. It is a reply, and gets none.
    Unicast,
}

/// A datagram to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The group, or one peer.
    pub to: SocketAddrV4,
    /// The whole UDP payload.
    pub bytes: Vec<u8>,
}

/// The node that an engine speaks for.
#[derive(Debug)]
struct Local {
    announcement: Announcement,
    next_keepalive: Instant,
    replies: Replies,
}

/// Listens for peers, and optionally announces a node of its own.
///
/// After any call that takes the time, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_event`](Self::poll_event), and call [`handle_timeout`](Self::handle_timeout) at the
/// [`deadline`](Self::deadline).
#[derive(Debug)]
pub struct Engine {
    interval: Duration,
    subnet: Ipv4Net,
    roster: Roster,
    verifier: Option<Verifier>,
    voice: Voice,
    local: Option<Local>,
    second_goodbye: Option<(Instant, Announcement)>,
    relays: Relays,
    rng: fastrand::Rng,
}

impl Engine {
    /// An engine that only listens, at `address` on its subnet. Boot nonces and delays are drawn from `seed`.
    pub fn new(config: Config, address: Ipv4Net, seed: u64) -> Self {
        Self {
            interval: config.interval,
            subnet: address.trunc(),
            roster: Roster::new(config.max_peers, config.peer_timeout),
            verifier: config.key.clone().map(|key| Verifier::new(key, 4 * config.max_peers)),
            voice: Voice::new(address.addr(), config.key),
            local: None,
            second_goodbye: None,
            relays: Relays::new(config.interval),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Changes the address that this node sends from, within its subnet.
    pub fn set_address(&mut self, address: Ipv4Addr) {
        self.voice.address = address;
    }

    /// Asks every node to answer. Call it when the link comes up.
    pub fn solicit(&mut self, now: Now) {
        let mut solicit = match &self.local {
            Some(local) => local.announcement.clone(),
            None => Announcement {
                extension: Some(Extension { boot_nonce: self.rng.u32(..), ..Extension::default() }),
                ..Announcement::default()
            },
        };
        solicit.extension.get_or_insert_default().solicit = true;
        self.relays.hurry(now.instant);
        self.voice.say(now, GROUP, Form::default(), &solicit);
        if !solicit.name.is_empty() {
            self.voice.say_in_version_1(GROUP, Form::default(), &solicit);
        }
    }

    /// Starts announcing a node, as a new boot. It must pass [`Announcement::validate`].
    pub fn announce(&mut self, now: Now, mut announcement: Announcement) {
        self.withdraw(now);
        let extension = announcement.extension.get_or_insert_default();
        (extension.boot_nonce, extension.interval) = (self.rng.u32(..), Some(self.interval));
        self.local = Some(Local { announcement, next_keepalive: now.instant, replies: Replies::default() });
        self.handle_timeout(now);
    }

    /// Says goodbye for the announced node, if there is one.
    pub fn withdraw(&mut self, now: Now) {
        let Some(Local { announcement: mut goodbye, .. }) = self.local.take() else { return };
        goodbye.extension.get_or_insert_default().goodbye = true;
        self.voice.say(now, GROUP, Form::default(), &goodbye);
        self.second_goodbye = Some((now.instant + GOODBYE_GAP, goodbye));
    }

    /// Announces a remote node as a gateway does, or changes what is said of it. It must pass
    /// [`Announcement::validate`].
    pub fn relay(&mut self, now: Now, announcement: Announcement) {
        self.relays.set(now.instant, announcement);
    }

    /// Says goodbye for a remote node.
    pub fn stop_relaying(&mut self, now: Now, id: &PeerId) {
        self.relays.withdraw(now.instant, id);
    }

    /// Says goodbye for every remote node.
    pub fn stop_relaying_all(&mut self, now: Now) {
        self.relays.withdraw_all(now.instant);
    }

    /// The address that a peer speaks from, and what it says, byte for byte.
    pub fn source(&self, id: &PeerId) -> Option<(Ipv4Addr, &Announcement)> {
        self.roster.source(id)
    }

    /// Whether a node is announced, or its goodbye is still to be repeated.
    pub fn is_speaking(&self) -> bool {
        self.local.is_some() || self.second_goodbye.is_some() || !self.relays.is_empty()
    }

    /// Takes in one datagram. An error says why it had no effect.
    pub fn handle_datagram(&mut self, now: Now, from: SocketAddrV4, via: Via, bytes: &[u8]) -> Result<(), Dropped> {
        let frame = wire::decode(bytes)?;
        let source = *from.ip();
        let on_link = self.subnet.contains(&source);
        // Routers never forward this group, so an off-subnet multicast is a misconfigured neighbour, worth showing.
        if source.is_unspecified() || source.is_multicast() || source.is_broadcast() || via == Via::Unicast && !on_link
        {
            return Err(Dropped::Source);
        }
        if let Some(verifier) = &mut self.verifier {
            verifier.admit(&frame, source, now.unix_ms)?;
        }

        let says = frame.announcement;
        if source == self.voice.address && self.relays.includes(&says) {
            return Ok(());
        }
        let reply = Reply { to: from, form: frame.form, version_2: says.extension.is_some() };
        let is_own = self.local.as_ref().is_some_and(|local| {
            source == self.voice.address
                && (says.port, &says.name) == (local.announcement.port, &local.announcement.name)
        });
        let mut wants_reply = says.extension.as_ref().is_some_and(|extension| extension.solicit);
        if !says.name.is_empty() {
            wants_reply |= self.roster.hear(now.instant, source, frame.form, says)? == Heard::Newcomer;
        }

        if !wants_reply || via == Via::Unicast || is_own {
            return Ok(());
        }
        self.relays.hurry(now.instant);
        if let Some(local) = &mut self.local {
            if on_link {
                local.replies.request(now.instant, reply, self.roster.len(), &mut self.rng);
            } else {
                local.replies.request_multicast(now.instant, &mut self.rng);
            }
            self.speak(now);
        }
        Ok(())
    }

    /// Runs every timer that is due.
    pub fn handle_timeout(&mut self, now: Now) {
        self.roster.expire(now.instant);
        if let Some((_, goodbye)) = self.second_goodbye.take_if(|(due, _)| *due <= now.instant) {
            self.voice.say(now, GROUP, Form::default(), &goodbye);
        }
        self.speak(now);
        self.relays.speak(now, &mut self.voice, &self.roster);
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn deadline(&self) -> Option<Instant> {
        let local = self.local.iter().flat_map(|local| [Some(local.next_keepalive), local.replies.deadline()]);
        local
            .chain([self.roster.deadline(), self.relays.deadline(), self.second_goodbye.as_ref().map(|(due, _)| *due)])
            .flatten()
            .min()
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.voice.poll()
    }

    /// The next change in the peer table.
    pub fn poll_event(&mut self) -> Option<PeerEvent> {
        self.roster.poll_event()
    }

    fn speak(&mut self, now: Now) {
        let Some(Local { announcement, next_keepalive, replies }) = &mut self.local else { return };
        while let Some(Reply { to, form, version_2 }) = replies.pop_due(now.instant) {
            if version_2 {
                self.voice.say(now, to, form, announcement);
                continue;
            }
            // A version 1 node may expect its reply at either port.
            self.voice.say_in_version_1(to, form, announcement);
            if to.port() != GROUP.port() {
                self.voice.say_in_version_1(SocketAddrV4::new(*to.ip(), GROUP.port()), form, announcement);
            }
        }

        if *next_keepalive > now.instant && !replies.multicast_is_due(now.instant) {
            return;
        }
        *next_keepalive = now.instant + self.interval;
        replies.multicast_sent();
        // Version 2 goes first, so that its listeners know the version 1 frames for twins.
        self.voice.say(now, GROUP, Form::default(), announcement);
        for form in self.roster.version_1_forms() {
            self.voice.say_in_version_1(GROUP, form, announcement);
        }
    }
}
