//! Keeps the sessions that are announced on one network.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::dropped::Dropped;
use super::interval::Interval;
use super::session::{Session, origin};
use super::wire::{self, Packet};
use super::{PORT, PROTOCOL};
use crate::address::is_usable;
use crate::engine::{self, Datagram, Output, Socket};
use crate::hash::hash;
use crate::table::{Admitted, Claim, Due, Ending, PeerTable, Wait};
use crate::{Liveness, Now, PeerId, Refusal, SenderKey};

/// A deletion takes effect after this long. Some senders delete a session just before they announce its new version.
const DELETION_WAIT: Duration = Duration::from_millis(1500);
/// How long a session's sender has to speak again when another claims its group, if its interval is not known yet.
const FIRST_MOVE_WAIT: Duration = Duration::from_secs(35);

const fn group(address: [u8; 4]) -> Socket {
    Socket::Multicast { group: SocketAddrV4::new(Ipv4Addr::from_octets(address), PORT), hops: 1 }
}

/// An engine's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// No session is lost sooner than this, however often it is announced.
    pub peer_timeout: Duration,
    /// New sessions past this many are refused. Known ones are never displaced.
    pub max_peers: usize,
}

impl Config {
    /// Keeps up to `max_peers`, each for at least `peer_timeout`.
    pub fn new(peer_timeout: Duration, max_peers: usize) -> Self {
        Self { peer_timeout, max_peers }
    }
}

/// Hashes of what a deletion may name a session by, each together with the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Version {
    of_header: Option<u64>,
    of_origin: Option<u64>,
}

impl Version {
    fn of(source: IpAddr, packet: &Packet) -> Self {
        Self {
            of_header: if packet.hash == 0 { None } else { Some(hash((source, packet.hash))) },
            of_origin: origin(&packet.sdp).map(|origin| hash((source, origin))),
        }
    }

    fn keys(self) -> impl Iterator<Item = u64> {
        self.of_header.into_iter().chain(self.of_origin)
    }
}

#[derive(Debug)]
struct Announcement {
    source: IpAddr,
    version: Version,
    session: Session,
}

/// What the table keeps of a session, beside its peer.
#[derive(Debug)]
struct Row {
    /// The id that it claims.
    id: String,
    version: Version,
    interval: Interval,
    weight: usize,
}

/// Reports each session as a peer. Drive it as an [`engine::Engine`]. It sends nothing.
#[derive(Debug)]
pub struct Engine {
    shortest_timeout: Duration,
    /// A row's timer is set only while its deletion waits.
    table: PeerTable<Row, Announcement>,
    /// The rows, by each key of their versions.
    by_version: BTreeSet<(u64, PeerId)>,
}

impl Engine {
    /// An engine that has heard nothing yet.
    pub fn new(config: Config) -> Self {
        Self {
            shortest_timeout: config.peer_timeout,
            table: PeerTable::new(config.max_peers),
            by_version: BTreeSet::new(),
        }
    }

    fn take_datagram(&mut self, now: Instant, source: IpAddr, bytes: &[u8]) -> Result<(), Dropped> {
        let packet = wire::decode(bytes)?;
        if !is_usable(source) && !self.table.is_in_subnet(source) {
            return Err(Dropped::Source);
        }
        if packet.is_deletion {
            self.take_deletion(now, source, &packet);
            return Ok(());
        }
        let session = Session::parse(&packet.sdp).ok_or(Dropped::Malformed)?;
        let has_sdp = session.has_sdp();
        let id = session.id();
        let claim = Claim { id: &id, sender: SenderKey::new(source, 0), wait: self.move_wait(&id) };
        let announcement = Announcement { source, version: Version::of(source, &packet), session };
        if let Some(admitted) = self.table.identify(now, claim, |_| false, announcement)? {
            self.admit(admitted)?;
        }
        if has_sdp { Ok(()) } else { Err(Dropped::Oversized) }
    }

    /// How long the known senders of an id may take to be heard again.
    fn move_wait(&self, id: &str) -> Wait {
        let wait = |row: &Row| row.interval.longest().map_or(FIRST_MOVE_WAIT, |gap| gap.mul_f32(1.5));
        Wait::Answer(self.table.rows_of(id).map(|(_, row)| wait(row)).max().unwrap_or_default())
    }

    fn admit(&mut self, Admitted { row, heard, message }: Admitted<Announcement>) -> Result<(), Dropped> {
        let Announcement { source, version, session } = message;
        let sender = SenderKey::new(source, 0);
        let new = || Row { id: session.id(), version, interval: Interval::new(), weight: 0 };
        let mut entry = self.table.get_or_insert(row.as_str(), Liveness::new(sender, heard, Duration::ZERO), new)?;
        if entry.liveness().sender != sender {
            // The session has moved, and its new sender may keep another pace.
            entry.state_mut().interval = Interval::new();
        }
        entry.state_mut().interval.hear(heard);
        entry.renew(Liveness::new(sender, heard, entry.state().interval.timeout(self.shortest_timeout)));
        entry.set_timer(None);

        for key in std::mem::replace(&mut entry.state_mut().version, version).keys() {
            self.by_version.remove(&(key, row.clone()));
        }
        self.by_version.extend(version.keys().map(|key| (key, row.clone())));
        let weight = session.weight();
        if entry.is_out_of_memory() && weight > entry.state().weight {
            return Err(Dropped::TableFull);
        }
        entry.state_mut().weight = weight;
        entry.set_weight(weight);
        entry.report(session.describe(PROTOCOL, row, source));
        Ok(())
    }

    /// The rows whose versions have this key.
    fn rows_with(&self, key: Option<u64>) -> Vec<PeerId> {
        let Some(key) = key else { return Vec::new() };
        let from_key = self.by_version.range((key, PeerId::new(""))..);
        from_key.take_while(|(other, _)| *other == key).map(|(_, row)| row.clone()).take(2).collect()
    }

    /// Finds the session that a deletion names. One of an older version names none.
    fn deleted_row(&self, source: IpAddr, packet: &Packet) -> Option<PeerId> {
        let version = Version::of(source, packet);
        if let Some(session) = Session::parse(&packet.sdp) {
            let row = self.table.row_of(&session.id(), SenderKey::new(source, 0), |_| false)?;
            let known = self.table.state(row.as_str())?.version;
            let is_current = known.keys().any(|key| version.keys().any(|other| key == other));
            return if is_current { Some(row) } else { None };
        }
        // ffmpeg gives all its sessions one origin, and others give all theirs one hash.
        let only = |rows: Vec<PeerId>| <[PeerId; 1]>::try_from(rows).ok().map(|[row]| row);
        only(self.rows_with(version.of_header)).or_else(|| only(self.rows_with(version.of_origin)))
    }

    fn take_deletion(&mut self, now: Instant, source: IpAddr, packet: &Packet) {
        if let Some(row) = self.deleted_row(source, packet)
            && let Some(mut entry) = self.table.get_mut(row.as_str())
        {
            entry.set_timer(entry.timer().or(Some(now + DELETION_WAIT)));
        } else if let Some(session) = Session::parse(&packet.sdp) {
            // Its sender may be one whose announcements are still held back.
            let sender = SenderKey::new(source, 0);
            if self.table.is_challenger(&session.id(), sender) {
                self.table.identify_goodbye(&session.id(), sender, |_| false);
            }
        }
    }

    /// Ends a deleted session, unless another sender of its id has been waiting to take its row.
    fn depart(&mut self, row: &PeerId) {
        let (Some(state), Some(liveness)) = (self.table.state(row.as_str()), self.table.liveness(row.as_str())) else {
            return;
        };
        if self.table.identify_goodbye(&state.id.clone(), liveness.sender, |_| false).is_some() {
            self.remove(row, Ending::Departed);
        }
    }

    fn remove(&mut self, row: &PeerId, ending: Ending) {
        for key in self.table.remove(row.as_str(), ending).into_iter().flat_map(|removed| removed.version.keys()) {
            self.by_version.remove(&(key, row.clone()));
        }
    }

    /// Attends to the sessions that share an id. Their senders cannot be asked anything.
    fn settle_identities(&mut self, now: Instant) {
        while let Some(admitted) = self.table.poll_admitted(now) {
            let source = admitted.message.source;
            let result = self.admit(admitted);
            self.table.refusals.record(now, source, result);
        }
        while self.table.poll_question().is_some() {}
    }
}

impl engine::Engine for Engine {
    type Dropped = Dropped;

    const MAX_DATAGRAM: usize = wire::MAX_DATAGRAM;
    /// The groups of AES67 and Dante, of an organisation's scope, of the global scope, and of PipeWire.
    const SOCKETS: &'static [Socket] =
        &[group([239, 255, 255, 255]), group([239, 195, 255, 255]), group([224, 2, 127, 254]), group([224, 0, 0, 56])];
    const EXPECTS_MULTICAST: bool = false;

    fn start(&mut self, _: Now, address: Ipv4Net) {
        self.table.set_subnet(address);
    }

    fn receive(&mut self, now: Now, datagram: Datagram<'_>) -> Result<(), Dropped> {
        let result = self.take_datagram(now.instant, datagram.from.ip(), datagram.bytes);
        self.table.refusals.record(now.instant, datagram.from.ip(), result);
        self.settle_identities(now.instant);
        result
    }

    fn advance(&mut self, now: Now) {
        self.settle_identities(now.instant);
        while let Some((row, due)) = self.table.pop_due(now.instant) {
            match due {
                Due::Timer => self.depart(&row),
                Due::Timeout => self.remove(&row, Ending::Lost),
            }
            self.settle_identities(now.instant);
        }
    }

    fn resume(&mut self, now: Now, pause: Duration) {
        self.table.excuse(now.instant, pause);
        for row in self.table.states_mut() {
            row.interval.interrupt();
        }
    }

    fn next_deadline(&self) -> Option<Instant> {
        self.table.deadline()
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.table.poll_event().map(Output::Event)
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
