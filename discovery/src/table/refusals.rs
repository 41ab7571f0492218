//! What was heard and refused, so that a person can be told why a device is missing.

use std::net::IpAddr;
use std::time::Instant;

use crate::DropReason;

/// Each reason has room of its own, so that a flood of one kind cannot hide the senders of another.
const MAX_SENDERS_PER_REASON: usize = 16;

/// The datagrams of one sender that were dropped for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// Their source.
    pub sender: IpAddr,
    /// The reason's [`label`](DropReason::label).
    pub reason: &'static str,
    /// When the latest came.
    pub heard: Instant,
}

/// The latest refusals, the newest last.
#[derive(Debug, Default)]
pub(crate) struct Refusals(Vec<Refusal>);

impl Refusals {
    /// Notes a datagram's `result`, if it was dropped for a reason that is not routine.
    pub fn record(&mut self, now: Instant, sender: IpAddr, result: Result<(), impl DropReason>) {
        let reason = match result {
            Err(dropped) if !dropped.is_routine() => dropped.label(),
            _ => return,
        };
        self.0.retain(|known| known.reason != reason || known.sender != sender);
        let has_same_reason = |known: &Refusal| known.reason == reason;
        let count = self.0.iter().filter(|known| has_same_reason(known)).count();
        if count >= MAX_SENDERS_PER_REASON
            && let Some(oldest) = self.0.iter().position(has_same_reason)
        {
            self.0.remove(oldest);
        }
        self.0.push(Refusal { sender, reason, heard: now });
    }

    pub fn all(&self) -> &[Refusal] {
        &self.0
    }
}
