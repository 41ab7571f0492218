//! Who this sidecar is to the others, and what it can be expected to hear.

use std::time::Duration;

use lanyard_crds::Observer;

/// The extra time to wait after a peer's timeout, before taking it that this sidecar will not hear the peer.
pub const TIMEOUT_MARGIN: Duration = Duration::from_secs(2);

/// What this sidecar can be expected to hear.
#[derive(Clone, Debug)]
pub struct Hearing {
    /// The protocols in which it hears all that another sidecar on its Node would.
    pub protocols: Vec<&'static str>,
    /// Any peer that is there has been heard within this time.
    pub timeout: Duration,
    /// The protocols whose peers may be silent for longer, each with how much longer.
    pub extra_waits: Vec<(&'static str, Duration)>,
    /// How long a peer may take to find its next observer. It is set only where each peer talks to one observer at a
    /// time, and not to all.
    pub handover: Option<Duration>,
    /// No PeerNode is created, or made much larger, on a network that has this many. A large one counts as several.
    pub max_objects: usize,
}

impl Hearing {
    /// How long a peer that states no interval may stay silent.
    pub fn peer_timeout(&self) -> Duration {
        self.timeout.saturating_sub(TIMEOUT_MARGIN)
    }

    /// How much longer than the timeout it may take to hear a peer of this protocol.
    pub fn extra_wait(&self, protocol: &str) -> Duration {
        self.extra_waits.iter().find(|(name, _)| *name == protocol).map_or(Duration::ZERO, |(_, wait)| *wait)
    }
}

/// This sidecar's name as an observer, and what it can hear.
#[derive(Clone, Debug)]
pub struct Identity {
    pub observer: Observer,
    /// Whether the name outlasts this process, so that a PeerNode which has it may be an earlier run's.
    pub is_lasting: bool,
    pub hearing: Hearing,
}
