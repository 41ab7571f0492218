//! What is known of a server or an app beside its description, and how long it may stay silent.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::beacon::Beacon;
use super::probes;
use crate::SenderKey;

/// An app that does not repeat its beacon can be neither probed nor connected to. It is kept this long, and a lost
/// server is probed for as long.
pub(super) const LONG_SILENCE: Duration = Duration::from_secs(3600);
/// Two beacons that nobody asked for, no further apart than this, show that a peer repeats. It does so every 5 s.
const LONGEST_REPEAT: Duration = Duration::from_secs(11);

/// A beacon, and what was made of it when it came.
#[derive(Debug)]
pub(super) struct Heard {
    pub from: Ipv4Addr,
    pub beacon: Beacon,
    /// It is `None` where there is no token, or no PIN to check it with.
    pub has_valid_token: Option<bool>,
    /// Whether it came so soon after a probe that it may be the answer.
    pub may_be_answer: bool,
}

impl Heard {
    pub fn key(&self) -> SenderKey {
        SenderKey::new(self.from, self.beacon.port)
    }

    /// The versions that repeat their beacon have these keys, but so have some that do not.
    fn may_repeat(&self) -> bool {
        self.beacon.platform.is_some() || self.beacon.cluster_token.is_some()
    }
}

#[derive(Debug, Default)]
pub(super) struct State {
    /// Where a server listens. An app does not.
    pub server: Option<SocketAddrV4>,
    pub session: Option<String>,
    /// Whether its latest beacon had a valid token.
    pub is_verified: bool,
    /// Whether the driver is trying a connection to its port.
    pub is_being_checked: bool,
    /// Whether it has been seen to repeat its beacon.
    repeats: bool,
    /// Whether it is a new server that may repeat. It gets a short timeout, because it is probed before any loss.
    is_expected_to_repeat: bool,
    last_beacon: Option<Instant>,
}

impl State {
    pub fn update(&mut self, now: Instant, heard: &Heard) {
        let is_server = heard.beacon.port != 0;
        // An app answers no probe.
        let is_unasked = !is_server || !heard.may_be_answer;
        let is_repeat = is_unasked && self.last_beacon.is_some_and(|last| now <= last + LONGEST_REPEAT);
        let is_soon = self.last_beacon.is_none_or(|last| now < last + LONGEST_REPEAT / 2);
        let was_expected = self.last_beacon.is_none() || self.is_expected_to_repeat;
        self.repeats = heard.may_repeat() && (self.repeats || is_repeat);
        self.is_expected_to_repeat = heard.may_repeat() && is_server && was_expected && is_soon;
        self.last_beacon = Some(now);
        self.server = is_server.then(|| SocketAddrV4::new(heard.from, heard.beacon.port));
        self.session = heard.beacon.session_id.clone();
        self.is_verified = heard.has_valid_token == Some(true);
        self.is_being_checked = false;
    }

    /// How long it may stay silent. A server is probed in the last part of that time.
    pub fn timeout(&self, peer_timeout: Duration, rng: &mut fastrand::Rng) -> Duration {
        if self.repeats || self.is_expected_to_repeat {
            peer_timeout
        } else if self.server.is_some() {
            // The engine that draws the shortest probes for all, because every engine hears the answer.
            probes::INTERVAL.mul_f32(1.0 - rng.f32() / 5.0) + probes::ANSWER_TIME
        } else {
            LONG_SILENCE
        }
    }
}
