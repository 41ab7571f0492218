//! Turns the announcements that are heard into changes of the peer table.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::senders::{Heard, MAX_SENDERS, Sender, Senders};
use super::wire::Form;
use super::{Announcement, Dropped, TIMEOUT_INTERVALS};
use crate::table::{Admitted, Claim, Due, Ending, EntryMut, PeerTable, Wait};
use crate::{Liveness, PeerId, SenderKey};

/// A peer that has missed a beat is asked. That is after this part of its timeout, and then again after each step.
const ASK_AFTER: f32 = 0.4;
const ASK_STEP: f32 = 1.0 / 15.0;

/// The peers that an engine hears.
#[derive(Debug)]
pub(super) struct Roster {
    pub table: PeerTable<Senders, Sender>,
    /// Where to send a solicit, for each peer that is to be asked whether it is still there.
    pub questions: VecDeque<SocketAddrV4>,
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
    pub fn new(capacity: usize, default_timeout: Duration, address: Ipv4Net) -> Self {
        let mut table = PeerTable::new(capacity);
        table.set_subnet(address);
        Self {
            table,
            questions: VecDeque::new(),
            aliases: HashMap::new(),
            forms: FormCounts::default(),
            default_timeout,
        }
    }

    /// Both little-endian forms, and each other that a live version 1 peer uses. The specification has the long header
    /// and the original program the short one, so a device that has not been heard yet may read either.
    pub fn version_1_forms(&self) -> impl Iterator<Item = Form> {
        let is_usual = |form| matches!(form, Form::LongLittle | Form::ShortLittle);
        Form::ALL.into_iter().filter(move |&form| is_usual(form) || self.forms.0[form as usize] > 0)
    }

    /// The address and the announcement that describe a peer.
    pub fn source(&self, id: &PeerId) -> Option<(Ipv4Addr, &Announcement)> {
        let first = self.table.state(id.as_str())?.current().next()?;
        Some((first.address, &first.announcement))
    }

    pub fn hear(
        &mut self,
        now: Instant,
        from: SocketAddrV4,
        form: Form,
        announcement: Announcement,
    ) -> Result<Heard, Dropped> {
        let id = announcement.peer_id();
        let interval = announcement.extension.as_ref().and_then(|extension| extension.interval);
        let mut sender = Sender {
            address: *from.ip(),
            source_port: from.port(),
            is_in_subnet: self.table.is_in_subnet((*from.ip()).into()),
            announcement,
            form,
            heard: now,
            timeout: interval.map_or(self.default_timeout, |interval| interval * TIMEOUT_INTERVALS),
            is_superseded: false,
        };
        let endpoint = sender.endpoint();
        match &mut sender.announcement.extension {
            Some(extension) if extension.goodbye => {
                self.take_goodbye(&id, &sender);
                return Ok(Heard::Change);
            }
            // A solicit asks for replies, and says nothing new of its sender.
            Some(extension) => extension.solicit = false,
            None if self.renew_version_2(now, &id, endpoint) => return Ok(Heard::Keepalive),
            None => {}
        }

        let key = sender.key();
        let row = self.table.row_of(id.as_str(), key, |senders| senders.includes(&sender));
        let known_key = row.and_then(|row| self.table.liveness(row.as_str())).map(|liveness| liveness.sender);
        let is_challenger = self.table.is_challenger(id.as_str(), key);
        let alias = sender.announcement.stable_id().map(|_| sender.announcement.version_1_id());
        let claim = Claim { id: id.as_str(), sender: known_key.unwrap_or(key), wait: Wait::NextBeat };
        let heard = match self.table.identify(now, claim, |_| false, sender)? {
            Some(admitted) => self.admit(admitted)?,
            None if is_challenger => Heard::Keepalive,
            None => Heard::Newcomer,
        };
        if heard != Heard::Keepalive
            && let Some(alias) = alias
            && alias != id
        {
            // Its version 1 frame may have come first, and been taken for a peer of its own.
            let is_version_1_twin = |other: &Sender| other.boot() == (endpoint, None);
            if let Some(row) = self.table.identify_goodbye(alias.as_str(), key, |_| false) {
                self.remove_senders(&row, is_version_1_twin, Ending::Departed);
            }
            self.add_alias(alias, endpoint, id);
        }
        Ok(heard)
    }

    /// Attends to the senders that share an id.
    pub fn settle_identities(&mut self, now: Instant) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let Sender { address, .. } = admitted.message;
            let is_twin = admitted.message.is_version_1()
                && self.renew_version_2(admitted.heard, &admitted.row, admitted.message.endpoint());
            if !is_twin {
                let result = self.admit(admitted).map(drop);
                self.table.refusals.record(now, address.into(), result);
            }
        }
        while let Some(row) = self.table.poll_question() {
            self.ask(&row);
        }
    }

    /// Asks the peers that are quiet. It removes the senders that have been silent for too long, and the peers that
    /// are left without one.
    pub fn expire(&mut self, now: Instant) {
        self.settle_identities(now);
        while let Some((row, due)) = self.table.pop_due(now) {
            self.remove_senders(&row, |sender| sender.liveness().expires() <= now, Ending::Lost);
            let Some(mut entry) = self.table.get_mut(row.as_str()) else { continue };
            if due == Due::Timer && first_question(&entry).is_some_and(|first| first <= now) {
                let next = now + entry.liveness().timeout.mul_f32(ASK_STEP);
                let next = first_timeout(entry.state()).map_or(next, |timeout| timeout.min(next));
                entry.set_timer(Some(next));
                self.ask(&row);
            }
        }
    }

    /// Takes the last `pause` for no silence.
    pub fn excuse(&mut self, now: Instant, pause: Duration) {
        self.table.excuse(now, pause);
        for senders in self.table.states_mut() {
            senders.excuse(pause);
        }
    }

    fn ask(&mut self, row: &PeerId) {
        let sender = self.table.state(row.as_str()).and_then(Senders::answering);
        self.questions.extend(sender.map(|sender| SocketAddrV4::new(sender.address, sender.source_port)));
    }

    fn take_goodbye(&mut self, id: &PeerId, leaving: &Sender) {
        let is_leaving = |sender: &Sender| sender.boot() == leaving.boot();
        let row = self.table.row_of(id.as_str(), leaving.key(), |senders| senders.all().iter().any(is_leaving));
        let senders = row.as_ref().and_then(|row| self.table.state(row.as_str()));
        // The goodbye of an earlier boot, or of one address among several, ends no peer.
        let ends_peer = senders.is_none_or(|senders| senders.current().all(is_leaving));
        let row = if ends_peer {
            self.table.identify_goodbye(id.as_str(), leaving.key(), |senders| senders.current().any(is_leaving))
        } else {
            row
        };
        if let Some(row) = row {
            self.remove_senders(&row, is_leaving, Ending::Departed);
        }
    }

    fn admit(&mut self, Admitted { row, message: mut sender, .. }: Admitted<Sender>) -> Result<Heard, Dropped> {
        let mut entry = self.table.get_or_insert(row.as_str(), sender.liveness(), Senders::default)?;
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
        let key = SenderKey::new(*endpoint.ip(), endpoint.port());
        let stable_id = self.aliases.get(&(id.clone(), endpoint));
        if stable_id.is_some_and(|id| self.table.is_challenger(id.as_str(), key)) {
            return true;
        }
        let is_at_endpoint = |senders: &Senders| senders.current().any(|sender| sender.endpoint() == endpoint);
        let row = stable_id.into_iter().chain([id]).find_map(|id| self.table.row_of(id.as_str(), key, is_at_endpoint));
        let Some(mut entry) = row.and_then(|row| self.table.get_mut(row.as_str())) else { return false };
        edit(&mut entry, &mut self.forms, |senders| senders.renew_version_2(now, endpoint))
    }

    fn add_alias(&mut self, alias: PeerId, endpoint: SocketAddrV4, id: PeerId) {
        // Aliases are not removed with their senders. They are cleared out when at least half must be stale.
        if self.aliases.len() >= 2 * MAX_SENDERS * self.table.len() {
            self.aliases.retain(|(alias, endpoint), id| {
                let is_aliased =
                    |sender: &Sender| sender.endpoint() == *endpoint && sender.announcement.version_1_id() == *alias;
                self.table.is_challenger(id.as_str(), SenderKey::new(*endpoint.ip(), endpoint.port()))
                    || self.table.rows_of(id.as_str()).any(|(_, senders)| senders.all().iter().any(is_aliased))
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

    // The peer lasts as long as any current sender does, and has the key of the one that describes it.
    let weight = senders.weight();
    let longest_lived = senders.current().map(Sender::liveness).max_by_key(|liveness| liveness.expires());
    let key = senders.current().next().map(Sender::key);
    entry.set_weight(weight);
    if let (Some(liveness), Some(sender)) = (longest_lived, key) {
        entry.renew(Liveness { sender, ..liveness });
        let early_timeout = first_timeout(entry.state()).filter(|&timeout| timeout < liveness.expires());
        entry.set_timer(early_timeout.into_iter().chain(first_question(entry)).min());
    }
    result
}

/// When the first of a peer's senders times out.
fn first_timeout(senders: &Senders) -> Option<Instant> {
    senders.all().iter().map(|sender| sender.liveness().expires()).min()
}

/// When a peer is first asked if it stays quiet. It is `None` for a peer that would not answer.
fn first_question(entry: &EntryMut<'_, Senders>) -> Option<Instant> {
    entry.state().answering()?;
    let Liveness { heard, timeout, .. } = entry.liveness();
    Some(heard + timeout.mul_f32(ASK_AFTER))
}
