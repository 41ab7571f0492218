//! What is known of one DNS-SD instance.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::describe::Attributes;
use super::lifetime::Lifetime;
use crate::table::EntryMut;
use crate::{Liveness, SenderKey};

/// A quiet instance is first asked for its SRV record after this long, and a random delay.
const ASK_AFTER: Duration = Duration::from_secs(6);
/// If that has brought no answer by this time, it is asked in the other ways too.
const DOUBT_AFTER: Duration = Duration::from_millis(8500);
/// How long an instance may stay silent. It leaves time for ten more questions, so that a link may lose a third of
/// them.
pub const LOST_AFTER: Duration = Duration::from_secs(20);
/// A new instance's other records get this long to follow in another packet, before they are asked for.
const OTHER_RECORDS_WAIT: Duration = Duration::from_millis(120);
/// A new instance is held back this long for its TXT record, which saves a second write.
const TEXT_WAIT: Duration = Duration::from_secs(1);
/// It is held back this long for an address record of its own, before another address is taken for it.
const ADDRESS_WAIT: Duration = Duration::from_secs(2);
/// A device may answer over both IP versions, on two interfaces.
const MAX_SOURCES: usize = 4;

/// The arrival of a message. All its records share one random delay, so that their questions go out together.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub now: Instant,
    pub from: IpAddr,
    /// Whether it answers a one-shot query, and so was sent to this browser alone.
    pub is_unicast: bool,
    pub jitter: Duration,
}

impl Arrival {
    pub fn liveness(self, sender: SenderKey) -> Liveness {
        Liveness { sender, heard: self.now, timeout: LOST_AFTER }
    }
}

/// What an SRV record says.
#[derive(Debug)]
pub(super) struct Location {
    pub host: Arc<Name>,
    pub port: u16,
}

/// What a TXT record says.
#[derive(Debug)]
pub(super) struct Text {
    pub attributes: Attributes,
    pub lifetime: Lifetime,
}

/// What an RTSP instance's subtypes say of it. Where there are two, the later variant holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ravenna {
    Unrelated,
    /// It is a device's own RTSP server, which even a loudspeaker has.
    Node,
    Session,
}

#[derive(Debug)]
pub(super) struct Instance {
    /// Its name, as it was first spelled.
    pub name: Arc<Name>,
    pub location: Option<Location>,
    pub text: Option<Text>,
    pub ravenna: Ravenna,
    /// The sources of its SRV record, the oldest first.
    pub sources: Vec<IpAddr>,
    /// Whether it took a one-shot query to find it or to end its last long silence, and no multicast has come since.
    pub needs_one_shots: bool,
    /// Whether it answers one-shot queries as RFC 6762 §6.7 says. Such a responder also gives up a name that is taken.
    pub is_conforming: bool,
    /// When it was found, or last given another host.
    pub found: Instant,
    /// Whether a change waits for another record before it is reported.
    pub is_held_back: bool,
    /// When its SRV record is next asked for by multicast.
    pub ask_at: Instant,
    /// When it is next asked in the other ways.
    pub doubt_at: Instant,
    /// When its goodbye takes effect, unless the record is defended first.
    pub leaves_at: Option<Instant>,
}

impl Instance {
    pub fn new(arrival: Arrival, name: Name) -> Self {
        let mut instance = Self {
            name: Arc::new(name),
            location: None,
            text: None,
            ravenna: Ravenna::Unrelated,
            sources: Vec::new(),
            needs_one_shots: true,
            is_conforming: false,
            found: arrival.now,
            is_held_back: true,
            ask_at: arrival.now,
            doubt_at: arrival.now,
            leaves_at: None,
        };
        instance.ask_for_the_rest(arrival);
        instance
    }

    pub fn is_located_at(&self, host: &Name, port: u16) -> bool {
        self.location.as_ref().is_some_and(|location| location.port == port && *location.host == *host)
    }

    pub fn add_source(&mut self, source: IpAddr) {
        if self.sources.contains(&source) {
            return;
        }
        if self.sources.len() >= MAX_SOURCES {
            self.sources.remove(0);
        }
        self.sources.reserve_exact(1);
        self.sources.push(source);
    }

    /// The source that it was last found at. An IPv4 one is preferred, because an IPv6 one is link-local.
    pub fn best_source(&self) -> Option<IpAddr> {
        self.sources.iter().copied().max_by_key(IpAddr::is_ipv4)
    }

    /// Plans to ask soon for the records that have not followed.
    pub fn ask_for_the_rest(&mut self, arrival: Arrival) {
        self.ask_at = arrival.now + OTHER_RECORDS_WAIT + arrival.jitter / 16;
        self.doubt_at = self.ask_at + 4 * OTHER_RECORDS_WAIT;
    }

    /// Plans the questions for when it has been quiet since it was `heard`.
    pub fn ask_when_quiet(&mut self, heard: Instant, jitter: Duration) {
        self.ask_at = heard + ASK_AFTER + jitter;
        self.doubt_at = heard + DOUBT_AFTER;
    }

    /// Whether it was `heard` so long ago that it is being asked in every way.
    pub fn is_in_doubt(now: Instant, heard: Instant) -> bool {
        now >= heard + DOUBT_AFTER
    }

    pub fn awaits_text(&self, now: Instant) -> bool {
        self.text.is_none() && now < self.found + TEXT_WAIT
    }

    pub fn may_await_address(&self, now: Instant) -> bool {
        now < self.found + ADDRESS_WAIT
    }

    /// When a wait for another record next ends, if it is held back.
    fn next_release(&self, now: Instant) -> Option<Instant> {
        if !self.is_held_back {
            return None;
        }
        [self.found + TEXT_WAIT, self.found + ADDRESS_WAIT].into_iter().find(|&end| end > now)
    }
}

impl EntryMut<'_, Instance> {
    /// Sets the table's timer to the first of the instance's own times. Call it after any of them has changed.
    pub(super) fn update_timer(&mut self, now: Instant) {
        let instance = self.state();
        let times = [Some(instance.ask_at), Some(instance.doubt_at), instance.leaves_at, instance.next_release(now)];
        self.set_timer(times.into_iter().flatten().min());
    }

    pub(super) fn set_ask_at(&mut self, now: Instant, ask_at: Instant) {
        self.state_mut().ask_at = ask_at;
        self.update_timer(now);
    }

    /// Takes a sign of life from `sender`.
    pub(super) fn keep_alive(&mut self, arrival: Arrival, sender: SenderKey) {
        let was_in_doubt = Instance::is_in_doubt(arrival.now, self.liveness().heard);
        self.renew(arrival.liveness(sender));
        let instance = self.state_mut();
        instance.leaves_at = None;
        instance.needs_one_shots = arrival.is_unicast && (instance.needs_one_shots || was_in_doubt);
        if !instance.is_held_back {
            instance.ask_when_quiet(arrival.now, arrival.jitter);
        }
        self.update_timer(arrival.now);
    }
}
