//! What is known of one DNS-SD instance.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::Name;

use super::describe::Attributes;
use super::lifetime::Lifetime;
use crate::table::EntryMut;

/// A new instance is held back this long for its TXT record, which saves a second write.
const TEXT_WAIT: Duration = Duration::from_secs(1);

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

#[derive(Debug)]
pub(super) struct Instance {
    /// Its name, as it was first spelled.
    pub name: Arc<Name>,
    pub location: Option<Location>,
    pub text: Option<Text>,
    found: Instant,
    /// When its SRV record is next asked for.
    pub ask_at: Instant,
    /// When its goodbye takes effect, unless the record is defended first.
    pub leaves_at: Option<Instant>,
}

impl Instance {
    pub fn new(now: Instant, name: Name, ask_at: Instant) -> Self {
        Self { name: Arc::new(name), location: None, text: None, found: now, ask_at, leaves_at: None }
    }

    /// Until when it is held back, if it is still waiting for its TXT record.
    pub fn awaits_text_until(&self, now: Instant) -> Option<Instant> {
        let end = self.found + TEXT_WAIT;
        (self.text.is_none() && now < end).then_some(end)
    }
}

impl EntryMut<'_, Instance> {
    /// Sets the table's timer to the first of the instance's own times. Call it after any of them has changed.
    pub(super) fn update_timer(&mut self, now: Instant) {
        let instance = self.state();
        let times = [Some(instance.ask_at), instance.leaves_at, instance.awaits_text_until(now)];
        self.set_timer(times.into_iter().flatten().min());
    }

    pub(super) fn set_ask_at(&mut self, now: Instant, ask_at: Instant) {
        self.state_mut().ask_at = ask_at;
        self.update_timer(now);
    }
}
