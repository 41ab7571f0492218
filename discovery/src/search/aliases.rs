//! Which id a device has, although it may take a new UUID at each start.
//!
//! Its id is the first UUID that it was heard with. Later it is known by the first of these clues that fits:
//!
//! 1. The UUID that it had when it was last heard.
//! 2. Its model and its URL, which holds its address and its port.
//! 3. Its model and its name, if it has changed its UUID before. Cameras of one model often share a factory name.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::device::{URL_ATTRIBUTE, UUID_ATTRIBUTE};
use crate::PeerId;
use crate::hash::hash;

/// How long a device that is gone is remembered. Where there is a cluster, its PeerNode remembers it for longer.
const MEMORY: Duration = Duration::from_secs(600);

/// Hashes of what a device may be known by, the surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Clues([Option<u64>; 3]);

impl Clues {
    /// The clues in a peer's instance name and attributes.
    pub fn new(name: &str, attributes: &BTreeMap<String, String>, model_attribute: &str) -> Self {
        let model = attributes.get(model_attribute);
        let by_uuid = attributes.get(UUID_ATTRIBUTE).map(|uuid| Self::of_uuid(uuid));
        let by_place = attributes.get(URL_ATTRIBUTE).map(|url| hash(("place", url, model)));
        let by_name = if name.is_empty() { None } else { Some(hash(("name", name, model))) };
        Self([by_uuid, by_place, by_name])
    }

    /// The first clue alone.
    pub fn only_uuid(uuid: &str) -> Self {
        Self([Some(Self::of_uuid(uuid)), None, None])
    }

    fn of_uuid(uuid: &str) -> u64 {
        hash(("uuid", uuid))
    }

    /// Those that may stand for the device with this id.
    fn standing_for(self, id: &PeerId) -> impl Iterator<Item = u64> + use<> {
        let has_changed_uuid = self.0[0] != Some(Self::of_uuid(id.as_str()));
        self.0.into_iter().take(if has_changed_uuid { 3 } else { 2 }).flatten()
    }
}

/// A device that this engine has heard.
#[derive(Debug)]
struct Heard {
    id: PeerId,
    clues: Clues,
    at: Instant,
}

/// The ids that clues lead to.
#[derive(Debug)]
pub(super) struct Aliases {
    /// From the PeerNodes, which every sidecar sees alike. They go before what this one has heard.
    stored: HashMap<u64, PeerId>,
    heard: HashMap<u64, PeerId>,
    /// What each row of the table was last heard with.
    rows: HashMap<PeerId, Heard>,
    capacity: usize,
}

impl Aliases {
    /// Aliases for up to `capacity` devices.
    pub fn new(capacity: usize) -> Self {
        Self { stored: HashMap::new(), heard: HashMap::new(), rows: HashMap::new(), capacity }
    }

    /// The id of the device that has these clues, if it is known.
    pub fn id_of(&self, clues: Clues) -> Option<&PeerId> {
        clues.0.iter().flatten().find_map(|clue| self.stored.get(clue).or_else(|| self.heard.get(clue)))
    }

    /// Replaces what the PeerNodes say. Where two have one clue, every sidecar takes the lower id.
    pub fn set_stored<'a>(&mut self, stored: impl Iterator<Item = (&'a PeerId, Clues)>) {
        self.stored.clear();
        for (id, clues) in stored {
            for clue in clues.standing_for(id) {
                let known = self.stored.entry(clue).or_insert_with(|| id.clone());
                *known = id.min(known).clone();
            }
        }
    }

    /// Notes what the device with this id, in this row, has been heard with. Its earlier clues no longer count.
    pub fn note(&mut self, now: Instant, row: &PeerId, id: &PeerId, clues: Clues) {
        if let Some(earlier) = self.rows.remove(row) {
            forget(&mut self.heard, &earlier);
        }
        if self.rows.len() < self.capacity {
            self.heard.extend(clues.standing_for(id).map(|clue| (clue, id.clone())));
            self.rows.insert(row.clone(), Heard { id: id.clone(), clues, at: now });
        }
    }

    /// Forgets the devices that are long gone.
    pub fn expire(&mut self, now: Instant) {
        for (_, gone) in self.rows.extract_if(|_, heard| heard.at + MEMORY < now) {
            forget(&mut self.heard, &gone);
        }
    }
}

fn forget(ids: &mut HashMap<u64, PeerId>, heard: &Heard) {
    for clue in heard.clues.standing_for(&heard.id) {
        if ids.get(&clue) == Some(&heard.id) {
            ids.remove(&clue);
        }
    }
}
