//! What is known of one host, and what is reported of it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::index::{Key, Spelling};
use super::requests::Channel;
use super::wire::{ServiceId, Uuid};
use super::{Heartbeat, PROTOCOL, STATE_ATTRIBUTE};
use crate::table::{Ending, EntryMut};
use crate::{Liveness, Peer, PeerId, SenderKey, Service, printable};

/// A host is lost when it has missed this many beats, and a little more time has passed.
const MISSED_BEATS: u32 = 3;
const BEAT_SLACK: Duration = Duration::from_secs(1);
/// A new host is held back for its first heartbeat, so that it appears under its name.
const NAME_WAIT: Duration = Duration::from_secs(3);
/// A change of state is reported at most this often. The latest always is, in the end.
const STATE_GAP: Duration = Duration::from_secs(5);
/// The timeout of a host that a witness hears. It must still answer one of any three rounds of REQUESTs.
const WITNESSED_TIMEOUT: Duration = Duration::from_secs(65);
/// A lost host's heartbeats are listened for during this long.
const REMEMBERED: Duration = Duration::from_secs(60);

/// What another observer says of a host. Each subscriber slows a satellite's beat, so one is enough.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Witness {
    /// It follows the host's heartbeats.
    Hears {
        /// The peer's name.
        name: String,
        /// Its state.
        state: String,
    },
    /// It followed them, and they have stopped.
    Lost,
}

/// A service's latest OFFER.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub port: u16,
    pub heard: Instant,
}

#[derive(Debug)]
pub(super) struct Host {
    uuid: Uuid,
    group: Arc<str>,
    pub channel: Channel,
    pub spelling: Spelling,
    pub address: Ipv4Addr,
    pub services: BTreeMap<ServiceId, Offer>,
    pub last_offer: Instant,
    /// Until then, more of its beacons are expected, and no change is reported.
    pub settles: Instant,
    /// Whether its heartbeats are arriving.
    pub is_beating: bool,
    /// Whether another observer follows its heartbeats.
    pub is_witnessed: bool,
    /// Where the driver was last told to subscribe to its heartbeats.
    pub subscribed: Option<SocketAddrV4>,
    found: Instant,
    name: Option<String>,
    state: Option<String>,
    state_frozen_until: Instant,
}

impl Host {
    pub fn new(
        now: Instant,
        uuid: Uuid,
        group: Arc<str>,
        channel: Channel,
        spelling: Spelling,
        address: Ipv4Addr,
    ) -> Self {
        Self {
            uuid,
            group,
            channel,
            spelling,
            address,
            services: BTreeMap::new(),
            last_offer: now,
            settles: now,
            is_beating: false,
            is_witnessed: false,
            subscribed: None,
            found: now,
            name: None,
            state: None,
            state_frozen_until: now,
        }
    }

    /// What tells it from a namesake: its address, and the port of its first service.
    pub fn key(&self) -> SenderKey {
        SenderKey::new(self.address, self.services.values().next().map_or(0, |offer| offer.port))
    }

    pub fn heartbeat_address(&self) -> Option<SocketAddrV4> {
        self.services.get(&ServiceId::HEARTBEAT).map(|offer| SocketAddrV4::new(self.address, offer.port))
    }

    /// What a host would be found by if it had this one's group and first service, and hashes of this `spelling`.
    pub fn endpoint_key(&self, spelling: Spelling) -> Option<Key> {
        let first = self.services.values().next()?;
        Some(Key::Endpoint(self.group.clone(), SocketAddrV4::new(self.address, first.port), spelling))
    }

    fn describe(&self, id: &PeerId, state: Option<String>) -> Peer {
        let name = self.name.clone().unwrap_or_else(|| format!("{PROTOCOL}:{}", self.uuid));
        let mut peer = Peer::new(PROTOCOL, id.clone(), name);
        peer.addresses = vec![self.address.into()];
        peer.services = self.services.iter().map(|(id, offer)| Service::tcp(&id.to_string(), offer.port)).collect();
        peer.session = self.heartbeat_address().map(|address| address.port().to_string());
        peer.attributes.insert("group".to_owned(), self.group.to_string());
        if let Some(state) = state {
            peer.attributes.insert(STATE_ATTRIBUTE.to_owned(), state);
        }
        peer
    }
}

/// The rules that need a host's row in the peer table as well as the host.
impl EntryMut<'_, Host> {
    /// Takes in a heartbeat. One with another host's name is from a program that has taken over the port.
    pub(super) fn beat(&mut self, now: Instant, beat: Heartbeat) {
        let host = self.state_mut();
        if !Uuid::both_of(&beat.name).contains(&host.uuid) {
            return;
        }
        let name = printable(beat.name.as_bytes()).replace(':', "-");
        host.name = Some(match name.split_once('.') {
            Some((class, own)) => format!("{class}:{own}"),
            None => format!("{PROTOCOL}:{name}"),
        });
        host.state = Some(beat.state);
        host.is_beating = true;
        self.keep_alive(now, beat.interval * MISSED_BEATS + BEAT_SLACK);
    }

    /// Takes in what other observers say. When its witness goes, the host has `timeout` to show itself.
    pub(super) fn set_witness(&mut self, now: Instant, witness: Option<&Witness>, timeout: Duration) {
        let expires = self.liveness().expires();
        let host = self.state_mut();
        let was_witnessed = host.is_witnessed;
        host.is_witnessed = matches!(witness, Some(Witness::Hears { .. }));
        match witness {
            Some(Witness::Hears { name, state }) => {
                host.name = Some(name.clone());
                host.state = Some(state.clone());
                host.is_beating = false;
                let last_offer = host.last_offer;
                if last_offer + WITNESSED_TIMEOUT > expires {
                    self.keep_alive(last_offer, WITNESSED_TIMEOUT);
                }
            }
            // If the host were kept until a beat failed to come, this engine would contradict a witness who is right.
            Some(Witness::Lost) if was_witnessed => self.expire_at(now),
            None if was_witnessed && now + timeout < expires => self.expire_at(now + timeout),
            _ => {}
        }
    }

    pub(super) fn keep_alive(&mut self, heard: Instant, timeout: Duration) {
        self.renew(Liveness { sender: self.state().key(), heard, timeout });
    }

    /// Moves the end of the host's timeout, without any new sign of life.
    fn expire_at(&mut self, end: Instant) {
        let heard = self.liveness().heard;
        self.keep_alive(heard, end.saturating_duration_since(heard));
    }

    /// When a host that lives by its answers has missed one, and is asked for more often.
    pub(super) fn overdue_at(&self, timeout: Duration) -> Instant {
        self.liveness().heard + timeout / 3
    }

    /// The service to ask for, if nothing but its answers shows that the host is alive.
    pub(super) fn polled_service(&self, now: Instant) -> Option<ServiceId> {
        let host = self.state();
        let has_heartbeats = host.is_beating || host.is_witnessed;
        if has_heartbeats || now < host.found + NAME_WAIT || now >= self.liveness().expires() {
            return None;
        }
        ServiceId::KNOWN.into_iter().find(|service| host.services.contains_key(service))
    }

    /// All that the host can be found by in the index.
    pub(super) fn keys(&self, now: Instant) -> Vec<Key> {
        let host = self.state();
        let polled = self.polled_service(now).map(|service| Key::Polled(host.channel, service));
        [Some(Key::Channel(host.channel)), host.endpoint_key(host.spelling), polled].into_iter().flatten().collect()
    }

    /// Whether the host is gone, and no longer worth listening for.
    pub(super) fn is_forgotten(&self, now: Instant) -> bool {
        let host = self.state();
        let has_beaten = host.heartbeat_address().is_some() && host.name.is_some();
        let remembered = if has_beaten { REMEMBERED } else { Duration::ZERO };
        self.reported().is_none() && (host.services.is_empty() || now >= self.liveness().expires() + remembered)
    }

    /// When time alone may next change what is reported, apart from the host's timeout.
    pub(super) fn next_review(&self, now: Instant) -> Option<Instant> {
        let host = self.state();
        let forgotten = self.liveness().expires() + REMEMBERED;
        let moments = [host.settles, host.found + NAME_WAIT, host.state_frozen_until, forgotten];
        moments.into_iter().filter(|&moment| moment > now).min()
    }

    /// Reports what has changed since the last report.
    pub(super) fn report_changes(&mut self, now: Instant) {
        if self.state().services.is_empty() {
            return self.end(Ending::Departed);
        }
        if now >= self.liveness().expires() {
            self.state_mut().is_beating = false;
            return self.end(Ending::Lost);
        }
        let shown = self.reported().and_then(|peer| peer.attributes.get(STATE_ATTRIBUTE)).cloned();
        let host = self.state_mut();
        let awaits_name = host.name.is_none() && host.heartbeat_address().is_some() && now < host.found + NAME_WAIT;
        if now < host.settles || awaits_name {
            return;
        }
        let is_frozen = shown.is_some() && now < host.state_frozen_until;
        let state = if is_frozen { shown.clone() } else { host.state.clone() };
        if shown.is_some() && state != shown {
            host.state_frozen_until = now + STATE_GAP;
        }
        let peer = self.state().describe(self.id(), state);
        self.report(peer);
    }
}
