//! How well each protocol is heard on each network, for the local API, `scan` and `doctor`.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_cluster::{AttachedNetwork, Fault, Listener};
use lanyard_discovery::{Refusal, Refusals};
use serde::{Serialize, Serializer};

use super::interfaces::reverse_path_filter;

/// A refused datagram is reported for this long.
pub(super) const REFUSAL_SHOWN: Duration = Duration::from_secs(300);

/// Why a protocol hears nothing on a network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    NeverHeard,
    NoLongerHeard,
    /// The protocol's devices speak only when they are asked, and none has answered.
    NeverAnswered,
    /// Its sockets cannot be opened, for this reason.
    Socket(String),
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NeverHeard => {
                "no multicast from another host has arrived on this interface; check that the devices are on its VLAN, \
                 that the pod uses the host network, and that no firewall drops the protocol's UDP port"
            }
            Self::NoLongerHeard => {
                "multicast from other hosts has stopped; if the devices are still on, the usual cause is a switch that \
                 does IGMP snooping on a LAN with no IGMP querier"
            }
            Self::NeverAnswered => {
                "no device has answered on this interface; check that the devices are on its VLAN and in its subnet, \
                 that the pod uses the host network, and that no firewall drops their replies"
            }
            Self::Socket(reason) => reason,
        })
    }
}

impl Serialize for Problem {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// One entry of `GET /v1/networks`.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub protocol: &'static str,
    pub subnet: Ipv4Net,
    pub interface: String,
    pub received: u64,
    pub dropped: BTreeMap<&'static str, u64>,
    /// Absent while all is well.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
    /// How many senders the engine holds back, because each claims the id of a known peer.
    #[serde(skip)]
    pub held_back: usize,
    /// What the engine heard and did not list.
    #[serde(skip)]
    pub refusals: Vec<Refusal>,
    /// The senders of protocols that are off, and that share a port with this one.
    #[serde(skip)]
    pub other_protocols: Refusals,
}

impl Report {
    /// What the cluster is told. Silence is no fault unless the driver `is_listening` for peers.
    pub fn summary(&self, now: Instant, is_listening: bool) -> Listener {
        let fault = match &self.problem {
            Some(Problem::Socket(reason)) => Some(Fault::Socket(reason.clone())),
            Some(Problem::NeverHeard | Problem::NeverAnswered) if is_listening => Some(Fault::NeverHeard),
            Some(Problem::NoLongerHeard) if is_listening => Some(Fault::NoLongerHeard),
            _ => None,
        };
        let mut faults: Vec<&Refusal> = self.refusals.iter().filter(|refusal| !refusal.is_routine).collect();
        faults.retain(|refusal| now < refusal.heard + REFUSAL_SHOWN);
        faults.sort_by_key(|refusal| refusal.heard);
        let mut last_senders = BTreeMap::new();
        for refusal in faults {
            last_senders.insert(refusal.reason.to_owned(), refusal.sender.to_string());
        }
        Listener {
            protocol: self.protocol.to_owned(),
            interface: self.interface.clone(),
            subnet: self.subnet.to_string(),
            fault,
            refused: last_senders,
        }
    }
}

/// A report that its driver keeps up to date while others read it.
#[derive(Clone, Debug)]
pub struct SharedReport(Arc<Mutex<Report>>);

impl SharedReport {
    pub fn lock(&self) -> MutexGuard<'_, Report> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

type ReportsByNetwork = BTreeMap<(Ipv4Net, &'static str), SharedReport>;

/// Which of the protocols that `--protocols` takes are on. Both lists are empty where that flag has no effect.
#[derive(Debug, Default)]
pub struct Selection {
    pub on: Vec<&'static str>,
    pub off: Vec<&'static str>,
}

/// The reports of all running drivers.
#[derive(Clone, Debug, Default)]
pub struct Reports {
    by_network: Arc<Mutex<ReportsByNetwork>>,
    selection: Arc<OnceLock<Selection>>,
}

impl Reports {
    /// Says which protocols are on. Call it once, before any driver starts.
    pub fn set_selection(&self, selection: Selection) {
        self.selection.get_or_init(|| selection);
    }

    pub fn selection(&self) -> &Selection {
        static NONE: Selection = Selection { on: Vec::new(), off: Vec::new() };
        self.selection.get().unwrap_or(&NONE)
    }

    pub fn all(&self) -> Vec<Report> {
        self.lock().values().map(|report| report.lock().clone()).collect()
    }

    /// Why a protocol hears nothing on a network, if that is so.
    pub fn problem(&self, subnet: Ipv4Net, protocol: &'static str) -> Option<Problem> {
        self.lock().get(&(subnet, protocol))?.lock().problem.clone()
    }

    /// How many senders are held back, on all networks.
    pub fn held_back(&self) -> usize {
        self.lock().values().map(|report| report.lock().held_back).sum()
    }

    /// Each network that a driver is attached to.
    pub fn networks(&self) -> Vec<AttachedNetwork> {
        let interface = |report: &SharedReport| report.lock().interface.clone();
        let by_subnet: BTreeMap<Ipv4Net, String> =
            self.lock().iter().map(|(&(subnet, _), report)| (subnet, interface(report))).collect();
        let network = |(subnet, interface): (Ipv4Net, String)| {
            let filter = reverse_path_filter(&interface);
            AttachedNetwork::new(subnet.to_string(), interface, filter)
        };
        by_subnet.into_iter().map(network).collect()
    }

    pub(super) fn add(&self, report: Report) -> SharedReport {
        let key = (report.subnet, report.protocol);
        let shared = SharedReport(Arc::new(Mutex::new(report)));
        self.lock().insert(key, shared.clone());
        shared
    }

    pub(super) fn remove(&self, subnet: Ipv4Net, protocol: &'static str) {
        self.lock().remove(&(subnet, protocol));
    }

    fn lock(&self) -> MutexGuard<'_, ReportsByNetwork> {
        self.by_network.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
