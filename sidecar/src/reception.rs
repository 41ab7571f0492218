//! How well one protocol is heard on one interface: counters, and a diagnosis that a person can act on.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;
use lanyard_cluster::{Fault, Listener};
use lanyard_discovery::DropReason;
use lanyard_telemetry::metrics::Counter;
use serde::Serialize;

use crate::interfaces::Link;
use crate::metrics::Metrics;

/// This long without another host's multicast is worth a diagnosis.
const SILENCE: Duration = Duration::from_secs(30);
/// Each kind of bad packet is logged at most this often.
const LOG_GAP: Duration = Duration::from_secs(60);

/// A refused packet is reported to the cluster for this long.
const LATELY: Duration = Duration::from_secs(300);

const NEVER_HEARD: &str = "no multicast from another host has arrived on this interface; check that the devices are \
    on its VLAN, that the pod uses the host network, and that no firewall drops the protocol's UDP port";
const NO_LONGER_HEARD: &str = "multicast from other hosts has stopped; if the devices are still on, the usual cause \
    is a switch that does IGMP snooping on a LAN with no IGMP querier";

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
    pub problem: Option<String>,
    /// Each reason's last sender, and when that was.
    #[serde(skip)]
    refused: BTreeMap<&'static str, (Instant, IpAddr)>,
}

impl Report {
    /// What the cluster is told. Silence means nothing to a driver that `is_listening` for no peers.
    pub fn summary(&self, now: Instant, is_listening: bool) -> Listener {
        let fault = match self.problem.as_deref() {
            Some(NEVER_HEARD) => is_listening.then_some(Fault::NeverHeard),
            Some(NO_LONGER_HEARD) => is_listening.then_some(Fault::NoLongerHeard),
            other => other.map(|reason| Fault::Socket(reason.to_owned())),
        };
        let lately = self.refused.iter().filter(|(_, (at, _))| now < *at + LATELY);
        Listener {
            protocol: self.protocol.to_owned(),
            interface: self.interface.clone(),
            subnet: self.subnet.to_string(),
            fault,
            refused: lately.map(|(reason, (_, sender))| (reason.to_string(), sender.to_string())).collect(),
        }
    }
}

/// The reports of all running drivers.
#[derive(Clone, Debug, Default)]
pub struct Reports(Arc<Mutex<BTreeMap<(Ipv4Net, &'static str), Report>>>);

impl Reports {
    pub fn all(&self) -> Vec<Report> {
        self.lock().values().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<(Ipv4Net, &'static str), Report>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A driver's account of its link. Dropping it withdraws the report.
pub struct Reception {
    reports: Reports,
    metrics: Metrics,
    key: (Ipv4Net, &'static str),
    link: Link,
    /// The counters that any datagram may touch, so that none is looked up by its labels each time.
    received: Counter,
    dropped: BTreeMap<&'static str, Counter>,
    opened: Instant,
    others_heard: Option<Instant>,
    logged: BTreeMap<&'static str, Instant>,
}

impl Reception {
    pub fn new(reports: &Reports, metrics: &Metrics, protocol: &'static str, link: &Link) -> Self {
        let (subnet, interface) = (link.address.trunc(), link.interface.clone());
        reports.lock().insert((subnet, protocol), Report { protocol, subnet, interface, ..Report::default() });
        let mut reception = Self {
            reports: reports.clone(),
            metrics: metrics.clone(),
            key: (subnet, protocol),
            link: link.clone(),
            received: Counter::default(),
            dropped: BTreeMap::new(),
            opened: Instant::now(),
            others_heard: None,
            logged: BTreeMap::new(),
        };
        reception.received = metrics.received.get_or_create_owned(&reception.labels());
        reception
    }

    pub fn received(&mut self, now: Instant, from: SocketAddr, is_multicast: bool) {
        self.received.inc();
        self.edit(|report| report.received += 1);
        if is_multicast && from.ip() != self.link.address.addr() {
            self.others_heard = Some(now);
        }
    }

    /// Counts a datagram that its engine dropped, and reports one that someone may want to hear about.
    pub fn judged(&mut self, now: Instant, from: SocketAddr, verdict: Result<(), impl DropReason>) {
        let Err(why) = verdict else { return };
        let reason = why.label();
        if !self.dropped.contains_key(reason) {
            let labels = [self.labels(), vec![("reason", reason.to_owned())]].concat();
            self.dropped.insert(reason, self.metrics.dropped.get_or_create_owned(&labels));
        }
        self.dropped[reason].inc();
        self.edit(|report| *report.dropped.entry(reason).or_default() += 1);
        if why.is_routine() {
            return;
        }
        self.edit(|report| _ = report.refused.insert(reason, (now, from.ip())));
        if self.may_log(now, reason) {
            tracing::warn!(interface = self.link.interface, %from, reason, "dropped a datagram: {why}");
        }
    }

    pub fn sent(&mut self, now: Instant, result: std::io::Result<()>) {
        let counter = if result.is_ok() { &self.metrics.sent } else { &self.metrics.send_failures };
        counter.get_or_create(&self.labels()).inc();
        if let Err(error) = result
            && self.may_log(now, "send")
        {
            tracing::warn!(interface = self.link.interface, %error, "cannot send a datagram");
        }
    }

    /// Judges the silence. Call it every few seconds.
    pub fn review(&mut self, now: Instant) {
        let is_silent = now.duration_since(self.others_heard.unwrap_or(self.opened)) > SILENCE;
        let is_hearing = self.others_heard.is_some() && !is_silent;
        self.metrics.hearing.get_or_create(&self.labels()).set(is_hearing.into());
        let diagnosis = if self.others_heard.is_some() { NO_LONGER_HEARD } else { NEVER_HEARD };
        self.set_problem(is_silent.then(|| diagnosis.to_owned()));
    }

    /// Reports a problem, and logs it if it is new.
    pub fn set_problem(&mut self, problem: Option<String>) {
        self.edit(|report| {
            if let Some(new) = problem.as_ref().filter(|_| report.problem != problem) {
                tracing::warn!(interface = report.interface, protocol = report.protocol, "{new}");
            }
            report.problem = problem;
        });
    }

    fn may_log(&mut self, now: Instant, topic: &'static str) -> bool {
        let is_due = self.logged.get(topic).is_none_or(|&at| now >= at + LOG_GAP);
        if is_due {
            self.logged.insert(topic, now);
        }
        is_due
    }

    fn labels(&self) -> Vec<(&'static str, String)> {
        vec![("interface", self.link.interface.clone()), ("protocol", self.key.1.to_owned())]
    }

    fn edit(&self, change: impl FnOnce(&mut Report)) {
        self.reports.lock().get_mut(&self.key).map(change);
    }
}

impl Drop for Reception {
    fn drop(&mut self) {
        self.reports.lock().remove(&self.key);
        self.metrics.hearing.remove(&self.labels());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_from_other_hosts_is_diagnosed() {
        let address = "10.0.0.1/24".parse().unwrap();
        let (reports, link) =
            (Reports::default(), Link { interface: "eth1".into(), index: 1, address, subnets: vec![] });
        let mut reception = Reception::new(&reports, &Metrics::new().0, "test", &link);
        let mut now = Instant::now();
        for (source, pause, expected) in
            [("10.0.0.1:1", 31, Some(NEVER_HEARD)), ("10.0.0.2:1", 29, None), ("10.0.0.1:1", 2, Some(NO_LONGER_HEARD))]
        {
            reception.received(now, source.parse().unwrap(), true);
            now += Duration::from_secs(pause);
            reception.review(now);
            assert_eq!(reports.all()[0].problem.as_deref(), expected);
        }
    }
}
