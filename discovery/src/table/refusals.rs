//! What was heard and refused, so that a person can be told why a device is missing.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use crate::DropReason;

/// Each reason has room of its own, so that a flood of one kind cannot hide the senders of another.
const MAX_SENDERS_PER_REASON: usize = 16;

/// The datagrams of one sender that were dropped for one reason.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// Their source.
    pub sender: IpAddr,
    /// The reason's [`label`](DropReason::label).
    pub reason: &'static str,
    /// What was refused, such as an instance or a service type, where its name could be read.
    pub subject: Option<Arc<str>>,
    /// When the latest came.
    pub heard: Instant,
}

/// The latest refusals, the newest last.
#[derive(Debug, Default)]
pub(crate) struct Refusals(Vec<Refusal>);

impl Refusals {
    /// Notes a datagram's `result`, if it was dropped for a reason that is not routine.
    pub fn record(&mut self, now: Instant, sender: IpAddr, result: Result<(), impl DropReason>) {
        if let Err(dropped) = result
            && !dropped.is_routine()
        {
            self.note(now, sender, dropped, None);
        }
    }

    /// Notes that something was heard and is not listed. `subject` is its printable name.
    pub fn note(&mut self, now: Instant, sender: IpAddr, why: impl DropReason, subject: Option<&str>) {
        let reason = why.label();
        let is_same = |known: &Refusal| known.sender == sender && known.subject.as_deref() == subject;
        self.0.retain(|known| known.reason != reason || !is_same(known));
        let has_same_reason = |known: &Refusal| known.reason == reason;
        let count = self.0.iter().filter(|known| has_same_reason(known)).count();
        if count >= MAX_SENDERS_PER_REASON
            && let Some(oldest) = self.0.iter().position(has_same_reason)
        {
            self.0.remove(oldest);
        }
        self.0.push(Refusal { sender, reason, subject: subject.map(Arc::from), heard: now });
    }

    pub fn all(&self) -> &[Refusal] {
        &self.0
    }
}
