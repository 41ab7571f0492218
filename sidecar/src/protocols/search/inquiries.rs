//! When each device is asked. A device that hangs, or a host that invents many, holds up no other.

use std::collections::{HashMap, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lanyard_cluster::Schedule;
use lanyard_discovery::PeerId;
use lanyard_pacing::{Backoff, FairQueue};

/// The most devices that are being asked at once, on one network.
const MAX_OPEN: usize = 32;
/// The most of those that have failed before.
const MAX_OPEN_RETRIES: usize = 8;
/// A device is asked again after this long, so that a change to its settings shows.
const REFRESH_INTERVAL: Duration = Duration::from_secs(600);
/// A camera often answers searches a while before its other services have started.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    First,
    Retry,
}

/// A device that this sidecar asks.
#[derive(Debug)]
struct Device {
    address: Ipv4Addr,
    /// It is set while its last inquiry has failed.
    backoff: Option<Backoff>,
}

/// The inquiry that is open at one address.
#[derive(Debug)]
struct Open {
    lane: Lane,
    /// The rows that have become due at this address meanwhile.
    waiting: VecDeque<Arc<str>>,
}

/// The rows that are to be asked. One address has one inquiry open at a time.
#[derive(Debug, Default)]
pub struct Inquiries {
    devices: HashMap<Arc<str>, Device>,
    timers: Schedule,
    due: FairQueue<Lane, Arc<str>>,
    open: HashMap<Ipv4Addr, Open>,
}

impl Inquiries {
    pub fn contains(&self, row: &PeerId) -> bool {
        self.devices.contains_key(row.as_str())
    }

    /// Has a row asked as soon as it is its turn, and from then on from time to time.
    pub fn request(&mut self, now: Instant, row: &PeerId, address: Ipv4Addr) {
        let name: Arc<str> = row.as_str().into();
        self.timers.add(&name, now);
        self.devices.insert(name, Device { address, backoff: None });
    }

    /// Stops asking a row.
    pub fn cancel(&mut self, row: &PeerId) {
        let Some((name, device)) = self.devices.remove_entry(row.as_str()) else { return };
        self.timers.remove(&name);
        self.due.remove(&name);
        if let Some(open) = self.open.get_mut(&device.address) {
            open.waiting.retain(|waiting| *waiting != name);
        }
    }

    /// When a row next becomes due.
    pub fn deadline(&self) -> Option<Instant> {
        self.timers.deadline()
    }

    /// The next row to ask, and its address. That must be given to [`finish`](Self::finish).
    pub fn poll(&mut self, now: Instant) -> Option<(PeerId, Ipv4Addr)> {
        while let Some(name) = self.timers.pop_due(now) {
            let has_failed = self.devices.get(&name).is_some_and(|device| device.backoff.is_some());
            self.due.push(if has_failed { Lane::Retry } else { Lane::First }, name, 0, None);
        }
        while self.open.len() < MAX_OPEN {
            let retries = self.open.values().filter(|open| open.lane == Lane::Retry).count();
            let lanes = if retries < MAX_OPEN_RETRIES { &[Lane::First, Lane::Retry][..] } else { &[Lane::First] };
            let (lane, name) = self.due.pop(lanes)?;
            let Some(&Device { address, .. }) = self.devices.get(&name) else { continue };
            match self.open.get_mut(&address) {
                Some(open) if open.waiting.contains(&name) => {}
                Some(open) => open.waiting.push_back(name),
                None => {
                    self.open.insert(address, Open { lane, waiting: VecDeque::new() });
                    return Some((PeerId::new(&name), address));
                }
            }
        }
        None
    }

    /// Notes that the inquiry of a row at an address has ended, and plans the next.
    pub fn finish(&mut self, now: Instant, row: &PeerId, address: Ipv4Addr, has_failed: bool) {
        for name in self.open.remove(&address).into_iter().flat_map(|open| open.waiting) {
            self.timers.add(&name, now);
        }
        let Some(device) = self.devices.get_mut(row.as_str()) else { return };
        let pause = if has_failed {
            device.backoff.get_or_insert(BACKOFF).next_pause(fastrand::f32())
        } else {
            device.backoff = None;
            REFRESH_INTERVAL
        };
        self.timers.add(&row.as_str().into(), now + pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(n: u32) -> PeerId {
        PeerId::new(&n.to_string())
    }

    #[test]
    fn a_host_that_invents_devices_has_one_inquiry_and_delays_no_other() {
        let now = Instant::now();
        let mut inquiries = Inquiries::default();
        for n in 0..500 {
            inquiries.request(now, &row(n), Ipv4Addr::from_bits(1));
        }
        inquiries.request(now, &row(999), Ipv4Addr::from_bits(2));
        let started: Vec<_> = std::iter::from_fn(|| inquiries.poll(now)).collect();
        assert_eq!(started, [(row(0), Ipv4Addr::from_bits(1)), (row(999), Ipv4Addr::from_bits(2))]);
        inquiries.finish(now, &row(0), Ipv4Addr::from_bits(1), false);
        assert_eq!(inquiries.poll(now).unwrap().0, row(1));
    }

    #[test]
    fn devices_that_keep_failing_leave_room_for_a_newcomer() {
        let start = Instant::now();
        let mut inquiries = Inquiries::default();
        for n in 0..100 {
            inquiries.request(start, &row(n), Ipv4Addr::from_bits(n));
        }
        while let Some((row, address)) = inquiries.poll(start) {
            inquiries.finish(start, &row, address, true);
        }
        let now = start + Duration::from_secs(1);
        assert_eq!(std::iter::from_fn(|| inquiries.poll(now)).count(), MAX_OPEN_RETRIES);
        inquiries.request(now, &row(999), Ipv4Addr::from_bits(999));
        assert_eq!(inquiries.poll(now).unwrap().0, row(999));
    }
}
