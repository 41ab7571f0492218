//! What is known of one host, and what is said of it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::asking::Channel;
use super::wire::{ServiceId, Uuid};
use super::{Heartbeat, PROTOCOL, STATE_ATTRIBUTE};
use crate::{Peer, PeerEvent, PeerId, Service, printable};

/// A host is lost when it has missed this many beats, and a little more time has passed.
const MISSED_BEATS: u32 = 3;
const BEAT_SLACK: Duration = Duration::from_secs(1);
/// A new host is held back for its first heartbeat, so that it appears under its name.
const NAME_WAIT: Duration = Duration::from_secs(3);
/// A change of state is reported at most this often. The latest always is, in the end.
const STATE_GAP: Duration = Duration::from_secs(5);
/// A witness's word lasts while the host answers one of any three rounds of REQUESTs.
const WITNESSED: Duration = Duration::from_secs(65);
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
    /// It did, and they have stopped.
    Lost,
}

#[derive(Debug)]
pub(super) struct Host {
    pub uuid: Uuid,
    pub group: Arc<str>,
    pub channel: Channel,
    pub address: Ipv4Addr,
    /// Each one's port, and when it was last offered.
    pub services: BTreeMap<ServiceId, (u16, Instant)>,
    pub offered: Instant,
    /// Until then, more of its beacons are expected, and no change is reported.
    pub settles: Instant,
    pub alive_until: Instant,
    pub is_beating: bool,
    pub is_witnessed: bool,
    pub subscribed: Option<SocketAddrV4>,
    found: Instant,
    name: Option<String>,
    state: Option<String>,
    state_frozen_until: Instant,
    reported: Option<Arc<Peer>>,
}

impl Host {
    pub fn new(now: Instant, uuid: Uuid, group: Arc<str>, channel: Channel, address: Ipv4Addr) -> Self {
        let (services, subscribed, name, state, reported) = Default::default();
        Self {
            uuid,
            group,
            channel,
            address,
            services,
            offered: now,
            settles: now,
            alive_until: now,
            is_beating: false,
            is_witnessed: false,
            subscribed,
            found: now,
            name,
            state,
            state_frozen_until: now,
            reported,
        }
    }

    /// A beat with another host's name is from a program that has taken over the port.
    pub fn beat(&mut self, now: Instant, beat: Heartbeat) {
        if Uuid::both_of(&beat.name).contains(&self.uuid) {
            let name = printable(beat.name.as_bytes()).replace(':', "-");
            self.name = Some(
                name.split_once('.').map_or(format!("{PROTOCOL}:{name}"), |(class, own)| format!("{class}:{own}")),
            );
            self.state = Some(beat.state);
            (self.is_beating, self.alive_until) = (true, now + beat.interval * MISSED_BEATS + BEAT_SLACK);
        }
    }

    /// Without a witness, the host has `timeout` to show itself.
    pub fn set_witness(&mut self, now: Instant, witness: Option<&Witness>, timeout: Duration) {
        let was_witnessed = std::mem::replace(&mut self.is_witnessed, false);
        match witness {
            Some(Witness::Hears { name, state }) => {
                (self.name, self.state) = (Some(name.clone()), Some(state.clone()));
                (self.is_witnessed, self.is_beating) = (true, false);
                self.alive_until = self.alive_until.max(self.offered + WITNESSED);
            }
            // Were it kept until a beat failed to come, this engine would contradict a witness who is right.
            Some(Witness::Lost) if was_witnessed => self.alive_until = now,
            None if was_witnessed => self.alive_until = self.alive_until.min(now + timeout),
            _ => {}
        }
    }

    pub fn heartbeat_address(&self) -> Option<SocketAddrV4> {
        self.services.get(&ServiceId::HEARTBEAT).map(|&(port, _)| SocketAddrV4::new(self.address, port))
    }

    /// The service to ask for, if nothing but its answers shows that the host is alive.
    pub fn polled_service(&self, now: Instant) -> Option<ServiceId> {
        let is_polled =
            now < self.alive_until && now >= self.found + NAME_WAIT && !self.is_beating && !self.is_witnessed;
        ServiceId::KNOWN.into_iter().find(|service| is_polled && self.services.contains_key(service))
    }

    pub fn is_forgotten(&self, now: Instant) -> bool {
        let remembered =
            if self.heartbeat_address().is_some() && self.name.is_some() { REMEMBERED } else { Duration::ZERO };
        self.reported.is_none() && (self.services.is_empty() || now >= self.alive_until + remembered)
    }

    /// When time alone may next change what is reported.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let moments = [
            self.settles,
            self.found + NAME_WAIT,
            self.state_frozen_until,
            self.alive_until,
            self.alive_until + REMEMBERED,
        ];
        moments.into_iter().filter(|&moment| moment > now).min()
    }

    /// What has changed since the last report.
    pub fn review(&mut self, now: Instant, id: &PeerId) -> Option<PeerEvent> {
        if self.services.is_empty() {
            return self.reported.take().map(|_| PeerEvent::Departed(id.clone()));
        }
        if now >= self.alive_until {
            self.is_beating = false;
            return self.reported.take().map(|_| PeerEvent::Lost(id.clone()));
        }
        let awaits_name = self.name.is_none() && self.heartbeat_address().is_some() && now < self.found + NAME_WAIT;
        if now < self.settles || awaits_name {
            return None;
        }
        let shown = self.reported.as_ref().and_then(|peer| peer.attributes.get(STATE_ATTRIBUTE)).cloned();
        let state = if shown.is_some() && now < self.state_frozen_until { &shown } else { &self.state };
        if shown.is_some() && *state != shown {
            self.state_frozen_until = now + STATE_GAP;
        }
        let peer = Arc::new(self.describe(id, state.clone()));
        (self.reported.as_ref() != Some(&peer)).then(|| PeerEvent::Present(self.reported.insert(peer).clone()))
    }

    fn describe(&self, id: &PeerId, state: Option<String>) -> Peer {
        let name = self.name.clone().unwrap_or_else(|| format!("{PROTOCOL}:{}", self.uuid));
        let mut peer = Peer::new(PROTOCOL, id.clone(), name);
        peer.addresses = vec![self.address.into()];
        peer.services =
            self.services.iter().map(|(service, &(port, _))| Service::tcp(&service.to_string(), port)).collect();
        peer.session = self.heartbeat_address().map(|address| address.port().to_string());
        peer.attributes.insert("group".to_owned(), self.group.to_string());
        peer.attributes.extend(state.map(|state| (STATE_ATTRIBUTE.to_owned(), state)));
        peer
    }
}
