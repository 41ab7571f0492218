//! What `kubectl lanyard doctor` needs to follow one device. It is a second annotation on a sidecar's Lease.

use std::collections::BTreeMap;
use std::net::IpAddr;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// The annotation is written with every renewal, so its list of what is unlisted is cut to about this many bytes.
const MAX_UNLISTED_BYTES: usize = 24 * 1024;
const MAX_SUBJECTS: usize = 4;
/// About what an entry, and a sender, take in JSON beyond their text.
const ENTRY_OVERHEAD: usize = 128;
const SENDER_OVERHEAD: usize = 32;

/// Where a sidecar listens, and what it has heard there and not listed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct SidecarDetail {
    /// Every network whose interface is up.
    pub networks: Vec<AttachedNetwork>,
    /// The protocols that it could speak, and does not.
    pub protocols_off: Vec<String>,
    pub unlisted: Vec<Unlisted>,
    /// Whether `unlisted` leaves any sender out.
    pub is_cut: bool,
    /// How many of its writes of PeerNodes are waiting.
    pub waiting_writes: u64,
    /// Another process that runs under this sidecar's lasting name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rival: Option<String>,
}

/// One network of a sidecar's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct AttachedNetwork {
    pub subnet: String,
    pub interface: String,
    /// The sysctl `rp_filter` of the interface: 0 for off, 1 for strict and 2 for loose.
    pub rp_filter: u8,
}

/// What one protocol has lately heard on one network and not listed, for one reason.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Unlisted {
    pub protocol: String,
    pub subnet: String,
    /// A fixed word, such as `unsigned` or `type_off`.
    pub reason: String,
    /// The reason, in words.
    pub explanation: String,
    /// What a person can do about it.
    pub remedy: String,
    /// Whether it is to be expected on a healthy LAN, as a service type is that nobody has asked for.
    pub is_routine: bool,
    /// Each sender, with the names that could be read in what it sent.
    pub senders: BTreeMap<IpAddr, Vec<String>>,
    /// Whether there were more senders than could be remembered.
    pub is_cut: bool,
}

impl Unlisted {
    /// The reason of a device that `--ignore` keeps out.
    pub const IGNORED: &str = "ignored";
    /// The reason of a peer whose object name a hand-written PeerNode has.
    pub const HAND_WRITTEN: &str = "hand_written";
}

impl AttachedNetwork {
    pub fn new(subnet: String, interface: String, rp_filter: u8) -> Self {
        Self { subnet, interface, rp_filter }
    }
}

impl SidecarDetail {
    /// The annotation that holds it, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/sidecar-detail";

    /// The detail on a Lease, if it has any that can be read.
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }

    /// Sets what is unlisted, as far as there is room. Faults go before what is routine, and short lists before long.
    pub fn set_unlisted(&mut self, mut all: Vec<Unlisted>) {
        all.sort_by_key(|entry| (entry.is_routine, entry.senders.len()));
        let mut used = 0;
        for mut entry in all {
            used += ENTRY_OVERHEAD + entry.explanation.len() + entry.remedy.len();
            let senders = entry.senders.len();
            entry.senders.retain(|_, subjects| {
                subjects.truncate(MAX_SUBJECTS);
                used += SENDER_OVERHEAD + subjects.iter().map(String::len).sum::<usize>();
                used <= MAX_UNLISTED_BYTES
            });
            entry.is_cut |= entry.senders.len() < senders;
            self.is_cut |= entry.is_cut;
            if !entry.senders.is_empty() {
                self.unlisted.push(entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_crowd_is_cut_and_says_so_and_a_fault_stays() {
        let entry = |reason: &str, is_routine, count: u32| Unlisted {
            reason: reason.into(),
            is_routine,
            senders: (0..count).map(|n| (Ipv4Addr::from_bits(n).into(), vec!["x".repeat(100); 9])).collect(),
            ..Unlisted::default()
        };
        let mut detail = SidecarDetail::default();
        detail.set_unlisted(vec![entry("type_off", true, 4000), entry("unsigned", false, 2)]);
        assert!(detail.is_cut && serde_json::to_string(&detail).unwrap().len() < 32 * 1024);
        assert_eq!((&*detail.unlisted[0].reason, detail.unlisted[0].senders.len()), ("unsigned", 2));
    }
}
