//! The TXT entries that a Node advertises by mDNS.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::Resources;
use crate::dns_sd::api_text;
use crate::model::{ApiVersion, Id, Kind, Timestamp};

/// A Node works peer to peer once it has neither had a registry nor found a new one for this long.
const PEER_TO_PEER_DELAY: Duration = Duration::from_secs(5);
/// The TXT keys of the change counters, in the order of [`Kind::ALL`].
const COUNTER_KEYS: [&str; 6] = ["ver_slf", "ver_dvc", "ver_src", "ver_flw", "ver_snd", "ver_rcv"];

/// Calls `set` with the TXT entries to advertise whenever they may have changed, or with `None` to withdraw them.
///
/// Without a registry, the entries count the changes to each kind of resource. With one, v1.3 advertises nothing.
pub async fn advertise(
    api: ApiVersion,
    mut resources: watch::Receiver<Resources>,
    mut is_registered: watch::Receiver<bool>,
    mut found: watch::Receiver<()>,
    mut set: impl FnMut(Option<BTreeMap<String, String>>),
) {
    let mut counters = [0u8; 6];
    let mut previous = Resources::default();
    let mut peer_to_peer_from = None;
    loop {
        let current = resources.borrow_and_update().clone();
        for (counter, kind) in counters.iter_mut().zip(Kind::ALL) {
            if !previous.is_empty() && versions(&previous, kind) != versions(&current, kind) {
                *counter = counter.wrapping_add(1);
            }
        }
        previous = current;

        let now = Instant::now();
        if *is_registered.borrow_and_update() {
            peer_to_peer_from = None;
        } else if peer_to_peer_from.is_none() {
            peer_to_peer_from = Some(now + PEER_TO_PEER_DELAY);
        }
        let is_peer_to_peer = peer_to_peer_from.is_some_and(|from| now >= from);
        let mut text = api_text(&[api], false);
        if is_peer_to_peer {
            for (key, counter) in COUNTER_KEYS.into_iter().zip(counters) {
                text.insert(key.to_owned(), counter.to_string());
            }
        }
        let is_advertised = is_peer_to_peer || api < ApiVersion::V1_3;
        set(if is_advertised { Some(text) } else { None });

        let is_waiting = peer_to_peer_from.is_some() && !is_peer_to_peer;
        tokio::select! {
            Ok(()) = resources.changed() => {}
            Ok(()) = is_registered.changed() => {}
            Ok(()) = found.changed() => peer_to_peer_from = None,
            () = tokio::time::sleep_until(peer_to_peer_from.unwrap_or(now)), if is_waiting => {}
            else => return,
        }
    }
}

/// The id and version of each resource of one kind.
fn versions(resources: &Resources, kind: Kind) -> Vec<(Id, Timestamp)> {
    let of_kind = resources.iter().filter(|resource| resource.kind == kind);
    of_kind.map(|resource| (resource.id, resource.version)).collect()
}
