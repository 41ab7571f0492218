//! Whether this sidecar knows enough to say that a peer is there.
//!
//! A peer stays in the table until its timeout, so the table can be behind: this sidecar may have missed a goodbye, or
//! have been frozen. If it wrote all the same, a peer that is gone would return to DNS.

use std::time::{Duration, Instant};

use super::rules::Local;

/// A peer that was heard this soon before its object said Departed may have come back, rather than never left.
const WATCH_LAG: Duration = Duration::from_secs(2);

/// A goodbye that another sidecar has recorded, and that this one has not heard.
#[derive(Clone, Copy, Debug)]
pub struct MissedGoodbye {
    /// When the watch reported it.
    pub seen: Instant,
    /// The hash of the session that left.
    pub session: u64,
    /// Whether the object was Departed when this sidecar first saw it, so that the goodbye may be long past.
    pub may_be_old: bool,
}

/// Whether a peer that the table lists has been heard within its own timeout, and after any `goodbye`.
///
/// A peer that no engine keeps has no signs of life to go by. It would have left the table within `timeout`.
pub fn is_sure(now: Instant, local: &Local, goodbye: Option<MissedGoodbye>, timeout: Duration) -> bool {
    let liveness = local.peer.last_heard.get();
    if liveness.is_some_and(|liveness| liveness.expires() <= now) {
        return false;
    }
    let Some(MissedGoodbye { seen, session, may_be_old }) = goodbye else { return true };
    let is_other_session = local.content.session != session;
    match liveness {
        Some(liveness) if is_other_session || may_be_old => liveness.heard + WATCH_LAG > seen,
        Some(liveness) => liveness.heard > seen,
        None => is_other_session || local.since + WATCH_LAG >= seen || now >= seen + timeout,
    }
}
