//! Turns the announcements that are heard into changes of the peer table.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::senders::{Heard, MAX_SENDERS, Sender, Senders};
use super::wire::Form;
use super::{Announcement, Dropped, TIMEOUT_INTERVALS};
use crate::PeerId;
use crate::table::{Ending, EntryMut, PeerTable};

/// The peers that an engine hears.
#[derive(Debug)]
pub(super) struct Roster {
    pub table: PeerTable<Senders>,
    /// The ids of the nodes that have a stable one, by the id and the endpoint that their version 1 frames give.
    aliases: HashMap<(PeerId, SocketAddrV4), PeerId>,
    forms: FormCounts,
    default_timeout: Duration,
}

/// How many version 1 senders use each of [`Form::ALL`].
#[derive(Debug, Default)]
struct FormCounts([isize; Form::ALL.len()]);

impl FormCounts {
    fn add(&mut self, senders: &Senders, step: isize) {
        for sender in senders.all().iter().filter(|sender| sender.is_version_1()) {
            self.0[sender.form as usize] += step;
        }
    }
}

impl Roster {
    pub fn new(capacity: usize, default_timeout: Duration) -> Self {
        Self { table: PeerTable::new(capacity), aliases: HashMap::new(), forms: FormCounts::default(), default_timeout }
    }

    /// The default form, and each other that a live version 1 peer uses.
    pub fn version_1_forms(&self) -> impl Iterator<Item = Form> {
        Form::ALL.into_iter().filter(|&form| form == Form::default() || self.forms.0[form as usize] > 0)
    }

    /// The address and the announcement that describe a peer.
    pub fn source(&self, id: &PeerId) -> Option<(Ipv4Addr, &Announcement)> {
        let first = self.table.state(id.as_str())?.current().next()?;
        Some((first.address, &first.announcement))
    }

    pub fn hear(
        &mut self,
        now: Instant,
        address: Ipv4Addr,
        form: Form,
        announcement: Announcement,
    ) -> Result<Heard, Dropped> {
        let id = announcement.peer_id();
        let interval = announcement.extension.as_ref().and_then(|extension| extension.interval);
        let timeout = interval.map_or(self.default_timeout, |interval| interval * TIMEOUT_INTERVALS);
        let mut sender = Sender { address, announcement, form, heard: now, timeout, is_superseded: false };
        let boot = sender.boot();
        let endpoint = sender.endpoint();
        match &mut sender.announcement.extension {
            Some(extension) if extension.goodbye => {
                self.remove_senders(&id, |other| other.boot() == boot, Ending::Departed);
                return Ok(Heard::Change);
            }
            // A solicit asks for replies, and says nothing new of its sender.
            Some(extension) => extension.solicit = false,
            None if self.renew_version_2(now, &id, endpoint) => return Ok(Heard::Keepalive),
            None => {}
        }

        let alias = sender.announcement.stable_id().map(|_| sender.announcement.version_1_id());
        let heard = self.admit(&id, sender)?;
        if heard != Heard::Keepalive
            && let Some(alias) = alias
            && alias != id
        {
            // Its version 1 frame may have come first, and been taken for a peer of its own.
            self.remove_senders(&alias, |other| other.boot() == (endpoint, None), Ending::Departed);
            self.add_alias(alias, endpoint, id);
        }
        Ok(heard)
    }

    /// Removes the senders that have been silent for too long, and the peers that are left without one.
    pub fn expire(&mut self, now: Instant) {
        while let Some((id, _)) = self.table.pop_due(now) {
            self.remove_senders(&id, |sender| sender.liveness().expires() <= now, Ending::Lost);
        }
    }

    fn admit(&mut self, id: &PeerId, mut sender: Sender) -> Result<Heard, Dropped> {
        let mut entry = self.table.get_or_insert(id.as_str(), sender.liveness(), Senders::default)?;
        if entry.is_out_of_memory() {
            entry.state().forbid_growth(&mut sender);
        }
        let heard = edit(&mut entry, &mut self.forms, |senders| senders.admit(sender))?;
        if heard != Heard::Keepalive
            && let Some(peer) = entry.state().describe(entry.id())
        {
            entry.report(peer);
        }
        Ok(heard)
    }

    /// A version 2 node also sends version 1 frames, for old peers. Here they only show that it is alive.
    fn renew_version_2(&mut self, now: Instant, id: &PeerId, endpoint: SocketAddrV4) -> bool {
        let stable_id = self.aliases.get(&(id.clone(), endpoint));
        let id = stable_id.filter(|id| self.table.contains(id.as_str())).unwrap_or(id);
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return false };
        edit(&mut entry, &mut self.forms, |senders| senders.renew_version_2(now, endpoint))
    }

    fn add_alias(&mut self, alias: PeerId, endpoint: SocketAddrV4, id: PeerId) {
        // Aliases are not removed with their senders. They are cleared out when at least half must be stale.
        if self.aliases.len() >= 2 * MAX_SENDERS * self.table.len() {
            self.aliases.retain(|(alias, endpoint), id| {
                let is_aliased =
                    |sender: &Sender| sender.endpoint() == *endpoint && sender.announcement.version_1_id() == *alias;
                self.table.state(id.as_str()).is_some_and(|senders| senders.all().iter().any(is_aliased))
            });
        }
        self.aliases.insert((alias, endpoint), id);
    }

    fn remove_senders(&mut self, id: &PeerId, is_gone: impl Fn(&Sender) -> bool, ending: Ending) {
        let Some(mut entry) = self.table.get_mut(id.as_str()) else { return };
        edit(&mut entry, &mut self.forms, |senders| senders.remove(is_gone));
        if let Some(peer) = entry.state().describe(entry.id()) {
            entry.report(peer);
        } else if let Some(superseded) = self.table.remove(id.as_str(), ending) {
            self.forms.add(&superseded, -1);
        }
    }
}

/// Changes a peer's senders, and then all that follows from them: the forms in use, its weight and its deadlines.
fn edit<T>(entry: &mut EntryMut<'_, Senders>, forms: &mut FormCounts, change: impl FnOnce(&mut Senders) -> T) -> T {
    forms.add(entry.state(), -1);
    let result = change(entry.state_mut());
    let senders = entry.state();
    forms.add(senders, 1);

    // The peer lasts as long as any current sender does. The timer is for a sender that times out before then.
    let weight = senders.weight();
    let first_timeout = senders.all().iter().map(|sender| sender.liveness().expires()).min();
    let longest_lived = senders.current().map(Sender::liveness).max_by_key(|liveness| liveness.expires());
    entry.set_weight(weight);
    if let Some(liveness) = longest_lived {
        entry.renew(liveness);
        entry.set_timer(first_timeout.filter(|&timeout| timeout < liveness.expires()));
    }
    result
}
