//! Reports the hand-written PeerNodes that keep heard peers out. A sidecar never changes such an object.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use lanyard_cluster::Unlisted;
use lanyard_discovery::Peer;
use tokio::sync::watch;

use super::ledger::Ledger;

/// The most such objects that are reported.
const MAX_REPORTED: usize = 32;

/// The latest account of them, for the log and for `doctor`.
#[derive(Debug, Default)]
pub struct BlockedPeers {
    names: BTreeSet<Arc<str>>,
    report: watch::Sender<Vec<Unlisted>>,
}

impl BlockedPeers {
    pub fn follow(&self) -> watch::Receiver<Vec<Unlisted>> {
        self.report.subscribe()
    }

    /// Brings the account up to date, and logs what is new in it.
    pub fn update(&mut self, ledger: &Ledger) {
        let blocked = || ledger.blocked().take(MAX_REPORTED);
        if blocked().map(|(name, ..)| name).eq(&self.names) {
            return;
        }
        for (name, _, peer) in blocked().filter(|(name, ..)| !self.names.contains(*name)) {
            tracing::warn!(
                peernode = &**name,
                peer = peer.name,
                "a hand-written PeerNode has the object name of a peer that is heard; delete it to let the peer in"
            );
        }
        self.names = blocked().map(|(name, ..)| name.clone()).collect();
        self.report.send_replace(blocked().map(|(name, network, peer)| unlisted(name, network, peer)).collect());
    }
}

fn unlisted(object: &str, network: &str, peer: &Peer) -> Unlisted {
    let address = peer.addresses.first().copied().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    let mut entry = Unlisted::default();
    entry.protocol = peer.protocol.to_owned();
    entry.subnet = network.to_owned();
    entry.reason = Unlisted::HAND_WRITTEN.to_owned();
    entry.explanation = format!("the hand-written PeerNode {object} has its object name");
    entry.remedy = format!("to let it in: kubectl delete peernode {object}");
    entry.senders.insert(address, vec![peer.name.clone()]);
    entry
}
