//! What a Node says of itself by mDNS.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::Resources;
use crate::dns_sd::api_text;
use crate::model::{ApiVersion, Kind};

/// A Node works peer to peer once it has neither had a registry nor found a new one for this long.
const ALONE: Duration = Duration::from_secs(5);
const COUNTERS: [&str; 6] = ["ver_slf", "ver_dvc", "ver_src", "ver_flw", "ver_snd", "ver_rcv"];

/// Passes on the TXT entries to advertise whenever they may have changed, or `None` to withdraw.
///
/// Without a registry, they count the changes to each kind of resource. With one, v1.3 advertises nothing.
pub async fn advertise(
    api: ApiVersion,
    mut resources: watch::Receiver<Resources>,
    mut is_registered: watch::Receiver<bool>,
    mut found: watch::Receiver<()>,
    mut set: impl FnMut(Option<BTreeMap<String, String>>),
) {
    let (mut counts, mut known, mut alone_from) = ([0u8; 6], Resources::default(), None);
    loop {
        let current = resources.borrow_and_update().clone();
        let versions = |all: &Resources, kind| {
            all.iter().filter(|r| r.kind == kind).map(|r| (r.id, r.version)).collect::<Vec<_>>()
        };
        for (count, kind) in counts.iter_mut().zip(Kind::ALL) {
            *count =
                count.wrapping_add((!known.is_empty() && versions(&known, kind) != versions(&current, kind)).into());
        }
        known = current;

        let now = Instant::now();
        alone_from = alone_from.or(Some(now + ALONE)).filter(|_| !*is_registered.borrow_and_update());
        let is_alone = alone_from.is_some_and(|from| now >= from);
        let mut text = api_text(&[api], false);
        if is_alone {
            text.extend(COUNTERS.iter().zip(counts).map(|(key, count)| (key.to_string(), count.to_string())));
        }
        set(Some(text).filter(|_| is_alone || api < ApiVersion::V1_3));

        tokio::select! {
            Ok(()) = resources.changed() => {}
            Ok(()) = is_registered.changed() => {}
            Ok(()) = found.changed() => alone_from = None,
            () = tokio::time::sleep_until(alone_from.unwrap_or(now)), if alone_from.is_some() && !is_alone => {}
            else => return,
        }
    }
}
