//! Searches one network, and keeps the devices that answer.

use std::collections::{HashMap, VecDeque};
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::aliases::{Aliases, Clues};
use super::device::{Details, Device, Stored, URL_ATTRIBUTE};
use super::dialect::{Dialect, Message, Question};
use super::dropped::Dropped;
use super::row::{Row, Sighting, details_of};
use crate::address::is_usable;
use crate::engine::{self, Datagram, Output, Socket, Transmit};
use crate::rate_limit::RateLimit;
use crate::table::{Admitted, Claim, Due, Ending, PeerTable, Wait};
use crate::{Liveness, Now, PeerId, Refusal};

/// Searches leave from a port of their own, because some devices ignore one that comes from the group's.
const OWN_PORT: Socket = Socket::Unicast { broadcasts: false };
/// The first search is repeated after this long, so that one lost datagram does not hide a device from a scan.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// A device that is plugged in is found within this, however long the timeout is.
const LONGEST_INTERVAL: Duration = Duration::from_secs(20);
/// While some device is quiet, the group is searched this often. Some devices answer nothing else.
const HASTY_INTERVAL: Duration = Duration::from_secs(1);
/// One search in this many is thorough.
const THOROUGH_EVERY: u32 = 4;
/// A device has moved if it does not answer at its old address within this.
const MOVE_WAIT: Wait = Wait::Answer(Duration::from_secs(3));
/// A goodbye takes effect after this long. Some devices say one just before they greet.
const GOODBYE_WAIT: Duration = Duration::from_millis(1500);

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long a device may leave every question unanswered.
    pub peer_timeout: Duration,
    /// New devices past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
    /// Whether no device is listed until [`Engine::set_stored`] has been called. Until then its id is not known.
    pub awaits_stored: bool,
}

impl Config {
    /// Keeps up to `max_peers`, each for `peer_timeout`.
    pub fn new(peer_timeout: Duration, max_peers: usize) -> Self {
        Self { peer_timeout, max_peers, awaits_stored: false }
    }
}

/// Reports each device as a peer. Drive it as an [`engine::Engine`].
///
/// It searches three times in each timeout. A device that has been quiet for half of its timeout is also asked in each
/// way that its protocol has.
#[derive(Debug)]
pub struct Engine<D> {
    config: Config,
    table: PeerTable<Row, Sighting>,
    aliases: Aliases,
    /// The PeerNodes, by the id that their devices claim.
    stored: HashMap<PeerId, Vec<Stored>>,
    has_heard_a_device: bool,
    searches: u32,
    last_search: Option<Instant>,
    next_search: Option<Instant>,
    /// Whether the next search is for a quiet device, and so must be thorough.
    is_in_doubt: bool,
    questions: RateLimit,
    outbox: VecDeque<(SocketAddrV4, Vec<u8>)>,
    rng: fastrand::Rng,
    dialect: PhantomData<fn() -> D>,
}

impl<D: Dialect> Engine<D> {
    /// An engine that is silent until it is [started](engine::Engine::start). Message ids are drawn from `seed`.
    pub fn new(config: Config, seed: u64) -> Self {
        Self {
            table: PeerTable::new(config.max_peers),
            aliases: Aliases::new(config.max_peers.saturating_mul(2)),
            config,
            stored: HashMap::new(),
            has_heard_a_device: false,
            searches: 0,
            last_search: None,
            next_search: None,
            is_in_doubt: false,
            questions: RateLimit::DIRECT_QUESTIONS,
            outbox: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
            dialect: PhantomData,
        }
    }

    /// Replaces what the PeerNodes of this network say.
    pub fn set_stored(&mut self, now: Instant, all: Vec<Stored>) {
        let clues = |stored: &Stored| Clues::new(&stored.name, &stored.attributes, D::MODEL_ATTRIBUTE);
        self.aliases.set_stored(all.iter().map(|stored| (&stored.id, clues(stored))));
        self.stored.clear();
        for stored in all {
            self.stored.entry(stored.id.clone()).or_default().push(stored);
        }
        if std::mem::take(&mut self.config.awaits_stored) && self.next_search.is_some() {
            self.searches = 0;
            self.search(now);
        }
    }

    /// Whether any device has spoken yet, even one that is not listed because the PeerNodes are awaited.
    pub fn has_heard_a_device(&self) -> bool {
        self.has_heard_a_device
    }

    /// The device in a row, and the source of its datagrams. That is the only address at which it may be asked.
    pub fn device(&self, row: &PeerId) -> Option<(Ipv4Addr, &Device)> {
        let Sighting { source, device, .. } = &self.table.state(row.as_str())?.sighting;
        Some((*source, device))
    }

    /// What has been learned of the device in a row.
    pub fn details(&self, row: &PeerId) -> Option<&Details> {
        Some(&self.table.state(row.as_str())?.details)
    }

    /// What the PeerNode of the device in a row says, and whether this sidecar is its observer.
    pub fn stored_details(&self, row: &PeerId) -> Option<(Details, bool)> {
        let stored = self.stored_for(row, &self.table.state(row.as_str())?.sighting)?;
        Some((details_of::<D>(stored), stored.is_own))
    }

    /// Sets what has been learned of the device in a row. While memory is short, it takes nothing heavier.
    pub fn set_details(&mut self, now: Instant, row: &PeerId, details: Details) {
        let subnet = self.table.subnet();
        let Some(mut entry) = self.table.get_mut(row.as_str()) else { return };
        if entry.state().details == details {
            return;
        }
        if entry.is_out_of_memory() && details.weight() > entry.state().details.weight() {
            let source = entry.state().sighting.source;
            return self.table.refusals.record(now, source.into(), Err(Dropped::TableFull));
        }
        entry.state_mut().details = details;
        entry.set_weight(entry.state().weight());
        entry.report(entry.state().describe::<D>(subnet));
    }

    /// The PeerNode of a device: the one with its URL, or else the only one with its id, unless it is a namesake.
    fn stored_for(&self, row: &PeerId, sighting: &Sighting) -> Option<&Stored> {
        let with_id = self.stored.get(&sighting.id)?;
        let url = sighting.url();
        let at_url = with_id.iter().find(|stored| stored.attributes.get(URL_ATTRIBUTE) == url.as_ref());
        match &with_id[..] {
            [only] if *row == sighting.id => Some(only),
            _ => at_url,
        }
    }

    fn search(&mut self, now: Instant) {
        let is_thorough =
            std::mem::take(&mut self.is_in_doubt) || self.searches < 2 || self.searches.is_multiple_of(THOROUGH_EVERY);
        let datagrams = D::search(is_thorough, &mut self.rng);
        self.outbox.extend(datagrams.into_iter().map(|bytes| (D::GROUP, bytes)));
        let interval = (self.config.peer_timeout / 3).min(LONGEST_INTERVAL);
        self.next_search = Some(now + if self.searches == 0 { interval.min(FIRST_INTERVAL) } else { interval });
        self.last_search = Some(now);
        self.searches = self.searches.saturating_add(1);
        self.aliases.expire(now);
    }

    /// Brings the next search forward.
    fn search_soon(&mut self, now: Instant) {
        let (Some(last), Some(next)) = (self.last_search, self.next_search) else { return };
        self.next_search = Some(next.min((last + HASTY_INTERVAL).max(now + Duration::from_millis(1))));
        self.is_in_doubt = true;
    }

    fn take_datagram(&mut self, now: Instant, from: IpAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let messages = D::decode(bytes)?;
        self.has_heard_a_device |= !messages.is_empty();
        if messages.is_empty() || self.config.awaits_stored {
            return Ok(());
        }
        let source = match from {
            IpAddr::V4(source) if is_usable(from) || self.table.is_in_subnet(from) => source,
            _ => return Err(Dropped::Source),
        };
        for message in messages {
            match message {
                Message::Here(device) => self.take_device(now, source, device)?,
                Message::Alive(uuid) => self.take_sign_of_life(now, source, &uuid),
                Message::Goodbye(uuid) => self.take_goodbye(now, source, &uuid),
            }
        }
        Ok(())
    }

    fn take_device(&mut self, now: Instant, source: Ipv4Addr, device: Device) -> Result<(), Dropped> {
        let mut sighting = Sighting { id: PeerId::new(&device.uuid), source, device };
        if let Some(id) = self.aliases.id_of(sighting.clues::<D>()) {
            sighting.id = id.clone();
        }
        let claim = Claim { id: sighting.id.as_str(), sender: sighting.sender(), wait: MOVE_WAIT };
        let is_same = |row: &Row| row.sighting.is_same_device(&sighting);
        match self.table.identify(now, claim, is_same, sighting.clone())? {
            Some(admitted) => self.admit(admitted),
            None => Ok(()),
        }
    }

    fn admit(&mut self, Admitted { row, heard, message: mut sighting }: Admitted<Sighting>) -> Result<(), Dropped> {
        if let Some(known) = self.table.state(row.as_str()).map(|row| &row.sighting) {
            // A device that speaks from two addresses stays at the one that it has, unless the other is nearer.
            let is_near = |sighting: &Sighting| self.table.is_in_subnet(sighting.source.into());
            if known.is_same_device(&sighting) && (is_near(known) || !is_near(&sighting)) {
                sighting.source = known.source;
            }
            sighting.device.complete_from(&known.device);
        }
        let stored = if self.table.contains(row.as_str()) { None } else { self.stored_for(&row, &sighting) };
        let details = stored.map(details_of::<D>).unwrap_or_default();
        let subnet = self.table.subnet();
        let liveness = Liveness::new(sighting.sender(), heard, self.config.peer_timeout);
        let new = || Row { sighting: sighting.clone(), details, attempts: 0, is_leaving: false };
        let mut entry = self.table.get_or_insert(row.as_str(), liveness, new)?;
        self.aliases.note(heard, &row, &sighting.id, sighting.clues::<D>());
        entry.state_mut().sighting = sighting;
        entry.set_weight(entry.state().weight());
        self.renew(heard, &row);
        if let Some(mut entry) = self.table.get_mut(row.as_str()) {
            entry.report(entry.state().describe::<D>(subnet));
        }
        Ok(())
    }

    /// Starts a device's timeout again.
    fn renew(&mut self, heard: Instant, row: &PeerId) {
        let timeout = self.config.peer_timeout;
        let Some(mut entry) = self.table.get_mut(row.as_str()) else { return };
        entry.renew(Liveness::new(entry.state().sighting.sender(), heard, timeout));
        entry.state_mut().attempts = 0;
        entry.state_mut().is_leaving = false;
        entry.set_timer(Some(heard + timeout / 2));
    }

    /// The row of the device that has this UUID now, and speaks from `source`.
    fn row_of(&self, source: Ipv4Addr, uuid: &str) -> Option<PeerId> {
        let id = self.aliases.id_of(Clues::only_uuid(uuid)).map_or(uuid, PeerId::as_str);
        let is_sender = |row: &Row| row.sighting.source == source && row.sighting.device.uuid == uuid;
        self.table.rows_of(id).find(|(_, row)| is_sender(row)).map(|(row, _)| row.clone())
    }

    fn take_sign_of_life(&mut self, now: Instant, source: Ipv4Addr, uuid: &str) {
        if let Some(row) = self.row_of(source, uuid) {
            self.renew(now, &row);
        }
    }

    fn take_goodbye(&mut self, now: Instant, source: Ipv4Addr, uuid: &str) {
        let Some(row) = self.row_of(source, uuid) else { return };
        if let Some(mut entry) = self.table.get_mut(row.as_str()).filter(|entry| !entry.state().is_leaving) {
            entry.state_mut().is_leaving = true;
            entry.set_timer(Some(now + GOODBYE_WAIT));
        }
    }

    /// Ends the row of a device that has said goodbye, unless another sender of its id has been waiting to take it.
    fn depart(&mut self, row: &PeerId) {
        let Some(Row { sighting, .. }) = self.table.state(row.as_str()) else { return };
        let id = sighting.id.clone();
        let sender = sighting.sender();
        if self.table.identify_goodbye(id.as_str(), sender, |_| false).is_some() {
            self.table.remove(row.as_str(), Ending::Departed);
        }
    }

    /// Attends to the devices that share an id.
    fn settle_identities(&mut self, now: Instant) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let source = admitted.message.source;
            let result = self.admit(admitted);
            self.table.refusals.record(now, source.into(), result);
        }
        while let Some(row) = self.table.poll_question() {
            self.ask(now, &row);
        }
    }

    fn ask(&mut self, now: Instant, row: &PeerId) {
        let subnet = self.table.subnet();
        let Some(mut entry) = self.table.get_mut(row.as_str()).filter(|entry| !entry.state().is_leaving) else {
            return;
        };
        let Row { sighting, attempts, .. } = entry.state_mut();
        let is_near = subnet.is_some_and(|subnet| subnet.contains(&sighting.source));
        for question in D::ask(&sighting.device, *attempts, &mut self.rng) {
            let (to, bytes) = match question {
                Question::Direct(bytes) if is_near => (SocketAddrV4::new(sighting.source, D::GROUP.port()), bytes),
                Question::Direct(_) => continue,
                Question::ToGroup(bytes) => (D::GROUP, bytes),
            };
            if self.questions.take(now) {
                self.outbox.push_back((to, bytes));
            }
        }
        *attempts += 1;
        // One lost question is no reason to have every device on the network answer.
        let needs_search = *attempts > 1;
        entry.set_timer(Some(now + (self.config.peer_timeout / 15).max(Duration::from_millis(1))));
        if needs_search {
            self.search_soon(now);
        }
    }
}

impl<D: Dialect> engine::Engine for Engine<D> {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = 16 * 1024;
    const SOCKETS: &'static [Socket] = &[OWN_PORT, Socket::Multicast { group: D::GROUP, hops: 1 }];
    const EXPECTS_MULTICAST: bool = false;

    fn start(&mut self, now: Now, address: Ipv4Net) {
        self.table.set_subnet(address);
        self.searches = 0;
        self.search(now.instant);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let result = self.take_datagram(now.instant, datagram.from.ip(), datagram.bytes);
        self.table.refusals.record(now.instant, datagram.from.ip(), result);
        self.settle_identities(now.instant);
        result
    }

    fn advance(&mut self, now: Now) {
        let now = now.instant;
        if self.next_search.is_some_and(|due| due <= now) {
            self.search(now);
        }
        self.settle_identities(now);
        while let Some((row, due)) = self.table.pop_due(now) {
            if self.table.state(row.as_str()).is_some_and(|row| row.is_leaving) {
                self.depart(&row);
                self.settle_identities(now);
            } else if due == Due::Timer {
                self.ask(now, &row);
            } else {
                self.table.remove(row.as_str(), Ending::Lost);
            }
        }
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.table.excuse(now.instant, pause);
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.next_search.into_iter().chain(self.table.deadline()).min()
    }

    fn poll_output(&mut self) -> Option<Output> {
        match self.outbox.pop_front() {
            Some((to, bytes)) => Some(Output::Transmit(Transmit { socket: OWN_PORT, to: to.into(), bytes })),
            None => self.table.poll_event().map(Output::Event),
        }
    }

    fn liveness(&self, id: &PeerId) -> Option<Liveness> {
        self.table.liveness(id.as_str())
    }

    fn held_back(&self) -> usize {
        self.table.held_back()
    }

    fn refusals(&self) -> &[Refusal] {
        self.table.refusals.all()
    }
}
