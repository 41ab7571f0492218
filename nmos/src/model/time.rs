//! IS-04's timestamps, and a clock that makes them.

use std::fmt;
use std::time::{Duration, SystemTime};

/// TAI has been this far ahead of UTC since 2017.
const LEAP_SECONDS: Duration = Duration::from_secs(37);

/// `<seconds>:<nanoseconds>` of TAI: a resource's version, or a paging cursor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp {
    seconds: u64,
    nanoseconds: u64,
}

impl Timestamp {
    /// Reads `<seconds>:<nanoseconds>`. The schemas allow any number of digits, so a part that is too large reads as
    /// the largest possible value.
    pub fn parse(text: &str) -> Option<Self> {
        let (seconds, nanoseconds) = text.split_once(':')?;
        Some(Self { seconds: parse_part(seconds)?, nanoseconds: parse_part(nanoseconds)? })
    }
}

fn parse_part(digits: &str) -> Option<u64> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(digits.parse().unwrap_or(u64::MAX))
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.seconds, self.nanoseconds)
    }
}

/// Gives timestamps that never repeat and never go back, whatever the wall clock does.
#[derive(Debug, Default)]
pub struct Clock(Duration);

impl Clock {
    /// A clock whose timestamps are all later than `last`.
    pub fn after(last: Timestamp) -> Self {
        Self(Duration::from_secs(last.seconds).saturating_add(Duration::from_nanos(last.nanoseconds)))
    }

    /// The next timestamp: the wall clock's time in TAI, or one nanosecond after the last timestamp if that is later.
    pub fn tick(&mut self, wall: SystemTime) -> Timestamp {
        let tai = wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default() + LEAP_SECONDS;
        self.0 = tai.max(self.0 + Duration::from_nanos(1));
        Timestamp { seconds: self.0.as_secs(), nanoseconds: self.0.subsec_nanos().into() }
    }
}
