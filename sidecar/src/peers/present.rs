//! The peers that are present, each under the id that it is published with. It does no I/O.
//!
//! An engine gives each sender a row of its own, with an id that depends on the order in which it heard them. Where
//! several claim one id, they are renamed here, as [`keeper`](super::keeper) decides.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use ipnet::Ipv4Net;
use lanyard_cluster::Change;
use lanyard_crds::{PeerNode, Presence};
use lanyard_discovery::{Peer, PeerEvent, PeerId};

use super::keeper::{Contender, keeper, own_id};
use super::stored::StoredPeers;

/// A peer, where it was heard, and whether it still is.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub subnet: Ipv4Net,
    pub peer: Arc<Peer>,
    pub presence: Presence,
    /// The peer is lost under this id only because it now has another. That says nothing of the id's keeper.
    pub is_renamed: bool,
    /// The trace of the packet or the timeout behind a change.
    pub trace: Option<String>,
}

impl Sighting {
    pub fn new(subnet: Ipv4Net, peer: Arc<Peer>, presence: Presence) -> Self {
        Self { subnet, peer, presence, is_renamed: false, trace: None }
    }
}

/// A subnet, a protocol and an id.
type Key = (Ipv4Net, &'static str, PeerId);

#[derive(Debug, Default)]
pub struct PresentPeers {
    /// Each peer as it is published, by the id of its engine's row.
    rows: BTreeMap<Key, Arc<Peer>>,
    /// The protocols that have had a peer.
    protocols: BTreeSet<&'static str>,
    stored: HashMap<Ipv4Net, StoredPeers>,
}

impl PresentPeers {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// How many peers one protocol has on one subnet.
    pub fn count(&self, subnet: Ipv4Net, protocol: &'static str) -> usize {
        let from_first = self.rows.range((subnet, protocol, PeerId::new(""))..);
        from_first.take_while(|((on, by, _), _)| *on == subnet && *by == protocol).count()
    }

    pub fn all(&self) -> Vec<Sighting> {
        self.rows.iter().map(|(&(subnet, ..), peer)| Sighting::new(subnet, peer.clone(), Presence::Present)).collect()
    }

    /// Takes in an engine's event, and returns the changes to publish.
    pub fn hear(&mut self, subnet: Ipv4Net, protocol: &'static str, event: PeerEvent) -> Vec<Sighting> {
        let row = (subnet, protocol, event.id().clone());
        let presence = match event {
            PeerEvent::Present(peer) => {
                self.protocols.insert(protocol);
                return self.assign_ids(&(subnet, protocol, peer.claimed_id().clone()), Some((row, peer)));
            }
            PeerEvent::Lost(_) => Presence::Lost,
            PeerEvent::Departed(_) => Presence::Departed,
        };
        let Some(peer) = self.rows.remove(&row) else { return Vec::new() };
        let mut changes = self.assign_ids(&(subnet, protocol, peer.claimed_id().clone()), None);
        changes.insert(0, Sighting::new(subnet, peer, presence));
        changes
    }

    /// Takes in a change from the watch of a subnet's PeerNodes, and returns the changes to publish.
    pub fn observe(&mut self, subnet: Ipv4Net, network: &str, change: &Change<PeerNode>) -> Vec<Sighting> {
        let stored = self.stored.entry(subnet).or_insert_with(|| StoredPeers::new(network));
        let mut concerned = BTreeSet::new();
        if let Some((protocol, id)) = stored.apply(change)
            && let Some(&protocol) = self.protocols.get(protocol.as_str())
        {
            concerned.insert((subnet, protocol, id));
        }
        if matches!(change, Change::Listed(_)) {
            let on_subnet = self.rows.iter().filter(|((on, ..), _)| *on == subnet);
            concerned.extend(on_subnet.map(|(_, peer)| (subnet, peer.protocol, peer.claimed_id().clone())));
        }
        concerned.iter().flat_map(|claimed| self.assign_ids(claimed, None)).collect()
    }

    /// Forgets the PeerNodes of a subnet that is no longer watched.
    pub fn forget_stored(&mut self, subnet: Ipv4Net) {
        self.stored.remove(&subnet);
    }

    /// The rows of the senders that claim an id. An engine begins each row's id with that one.
    fn rows_of(&self, claimed: &Key) -> BTreeMap<Key, Arc<Peer>> {
        let (subnet, protocol, id) = claimed;
        // `A` is the character that follows `@`.
        let [start, end] = ['@', 'A'].map(|mark| (*subnet, *protocol, PeerId::new(&format!("{id}{mark}"))));
        let rows = self.rows.get_key_value(claimed).into_iter().chain(self.rows.range(start..end));
        rows.filter(|(_, peer)| peer.claimed_id() == id).map(|(row, peer)| (row.clone(), peer.clone())).collect()
    }

    /// Gives each sender of a `claimed` id the id to publish it with. `news` is a row's new description, if it has one.
    fn assign_ids(&mut self, claimed: &Key, news: Option<(Key, Arc<Peer>)>) -> Vec<Sighting> {
        let (subnet, _, plain_id) = claimed;
        let before = self.rows_of(claimed);
        let mut rows = before.clone();
        rows.extend(news.clone());
        let contender = |(row, peer)| {
            let was_set_apart = before.get(row).is_some_and(|old| old.id == own_id(peer) && old.id != *plain_id);
            Contender { peer, was_set_apart }
        };
        let contenders: Vec<Contender<'_>> = rows.iter().map(|(row, peer)| contender((row, &**peer))).collect();
        let keeper = keeper(&contenders, self.stored.get(subnet).filter(|stored| stored.is_listed));

        let mut ids = BTreeSet::new();
        let mut arrivals = Vec::new();
        for (place, (row, peer)) in rows.into_iter().enumerate() {
            let id = if keeper == Some(place) { plain_id.clone() } else { own_id(&peer) };
            ids.insert(id.clone());
            let is_news = news.as_ref().is_some_and(|(changed, _)| *changed == row);
            if is_news || peer.id != id {
                let peer = with_id(peer, id);
                self.rows.insert(row, peer.clone());
                arrivals.push(Sighting::new(*subnet, peer, Presence::Present));
            }
        }
        let given_up = before.into_values().filter(|peer| !ids.contains(&peer.id));
        let renamed =
            given_up.map(|peer| Sighting { is_renamed: true, ..Sighting::new(*subnet, peer, Presence::Lost) });
        renamed.chain(arrivals).collect()
    }
}

fn with_id(peer: Arc<Peer>, id: PeerId) -> Arc<Peer> {
    if peer.id == id {
        return peer;
    }
    let mut peer = Arc::unwrap_or_clone(peer);
    let claimed = peer.claimed_id().clone();
    peer.shared_id = if id == claimed { None } else { Some(claimed) };
    peer.id = id;
    Arc::new(peer)
}
