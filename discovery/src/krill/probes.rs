//! Probes, which are beacons that make servers answer: when to send them, and what they hold.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Pins;
use super::beacon::Beacon;

/// The `host` of a probe, by which engines know to ignore each other's.
const PROBER: &str = "lanyard-probe";
/// An older server is probed for after this much silence. It stores every id that it hears, so this is not short.
pub(super) const INTERVAL: Duration = Duration::from_secs(30);
/// A server answers at most once a second, so it may ignore a probe. A second one follows after this long.
const REPEAT_GAP: Duration = Duration::from_secs(2);
/// A server that is there has answered one of the two within this.
pub(super) const ANSWER_TIME: Duration = REPEAT_GAP.saturating_mul(2);
const MAX_PROBED_PINS: usize = 16;

/// When the next probes are due.
#[derive(Debug, Default)]
pub(super) struct Probes {
    due: BTreeSet<Instant>,
    repeats_until: Option<Instant>,
    /// When this engine or another last sent one.
    last_seen: Option<Instant>,
}

impl Probes {
    /// Plans a probe now and its repeat, unless one is about to be sent anyway.
    pub fn request(&mut self, now: Instant) {
        if self.deadline().is_none_or(|next| next > now + REPEAT_GAP) {
            self.due = [now, now + REPEAT_GAP].into();
        }
    }

    /// Goes on probing at each interval until `end`, for a lost server that will not speak unasked.
    pub fn repeat_until(&mut self, now: Instant, end: Instant) {
        self.repeats_until = Some(end);
        if self.due.is_empty() {
            self.due.insert(now + INTERVAL);
        }
    }

    /// Notes a probe on the LAN, which may be this engine's own.
    pub fn overhear(&mut self, now: Instant) {
        self.last_seen = Some(now);
    }

    /// Lets the probe that was just heard stand in for this engine's next one at the interval.
    pub fn put_off_repeat(&mut self, now: Instant, jitter: f32) {
        if self.deadline().is_some_and(|next| next > now + REPEAT_GAP) {
            self.due = [now + INTERVAL.mul_f32(1.0 - jitter / 5.0)].into();
        }
    }

    /// Whether a beacon that comes now may be the answer to a probe.
    pub fn may_be_answered(&self, now: Instant) -> bool {
        self.last_seen.is_some_and(|seen| now < seen + REPEAT_GAP)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.first().copied()
    }

    /// Says whether a probe is due, and counts it as sent if so.
    pub fn take_due(&mut self, now: Instant) -> bool {
        if self.deadline().is_none_or(|due| due > now) {
            return false;
        }
        self.due.retain(|&due| due > now);
        self.last_seen = Some(now);
        if self.due.is_empty() && self.repeats_until.is_some_and(|end| now < end) {
            self.due.insert(now + INTERVAL);
        }
        true
    }
}

pub(super) fn is_probe(beacon: &Beacon) -> bool {
    beacon.port == 0 && beacon.host == PROBER
}

/// One probe's datagrams: for the older servers, for the newer, which insist on a platform, and with each PIN's token.
pub(super) fn compose(pins: &Pins, unix_ms: u64, rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let old = Beacon {
        timestamp: unix_ms as i64,
        install_id: random_uuid(rng),
        host: PROBER.to_owned(),
        port: 0,
        session_id: Some(random_uuid(rng)),
        platform: None,
        cluster_token: None,
    };
    let new = Beacon { platform: Some("HEADLESS_SERVER".to_owned()), ..old.clone() };
    let mut datagrams = vec![old.encode(), new.encode()];
    let distinct: BTreeSet<_> = pins.shared.iter().chain(pins.own.values()).collect();
    for pin in distinct.into_iter().take(MAX_PROBED_PINS) {
        let cluster_token = Some(pin.token(&new.install_id, unix_ms));
        datagrams.push(Beacon { cluster_token, ..new.clone() }.encode());
    }
    datagrams
}

fn random_uuid(rng: &mut fastrand::Rng) -> String {
    let hex = format!("{:032x}", rng.u128(..));
    format!("{}-{}-4{}-8{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
}
