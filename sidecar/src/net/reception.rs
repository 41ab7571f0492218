//! Counts one protocol's datagrams on one interface, and diagnoses their absence.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use lanyard_discovery::engine::{Engine, Socket};
use lanyard_discovery::{DropReason, PeerEvent, Refusal};
use lanyard_pacing::LogThrottle;
use lanyard_telemetry::metrics::{Counter, Registry};

use super::interface::Interface;
use super::metrics::{Labels, Metrics};
use super::report::{Problem, Report, Reports, SharedReport};
use super::witnesses::{self, SILENCE, Witnesses};

/// Each kind of bad packet is logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Where every driver accounts for its datagrams.
#[derive(Clone, Debug)]
pub struct Traffic {
    pub reports: Reports,
    metrics: Metrics,
}

impl Traffic {
    pub fn new(registry: &mut Registry) -> Self {
        Self { reports: Reports::default(), metrics: Metrics::new(registry) }
    }
}

/// One driver's account of its interface. Dropping it withdraws the report.
pub struct Reception {
    traffic: Traffic,
    report: SharedReport,
    protocol: &'static str,
    interface: Interface,
    labels: Labels,
    /// Whether the protocol joins no group and shares no port, and so hears only the replies to its own questions.
    hears_only_replies: bool,
    /// Whether silence from other hosts is a sign of a fault, which it is not where devices seldom multicast.
    expects_multicast: bool,
    /// The counters that any datagram may touch, so that none is looked up by its labels each time.
    received: Counter,
    dropped: BTreeMap<&'static str, Counter>,
    opened: Instant,
    others_heard: Option<Instant>,
    witnesses: Witnesses,
    log_throttle: LogThrottle,
    /// How many of the engine's refusals the report has.
    refusals_copied: usize,
    is_full_copy_due: bool,
}

impl Reception {
    /// Opens the account of an engine of type `E`.
    pub fn new<E: Engine>(traffic: &Traffic, protocol: &'static str, interface: &Interface) -> Self {
        let report =
            Report { protocol, subnet: interface.subnet(), interface: interface.name.clone(), ..Report::default() };
        let labels = vec![("interface", interface.name.clone()), ("protocol", protocol.to_owned())];
        Self {
            traffic: traffic.clone(),
            report: traffic.reports.add(report),
            protocol,
            interface: interface.clone(),
            hears_only_replies: E::SOCKETS.iter().all(|socket| matches!(socket, Socket::Unicast { .. })),
            expects_multicast: E::EXPECTS_MULTICAST,
            received: traffic.metrics.received.get_or_create_owned(&labels),
            labels,
            dropped: BTreeMap::new(),
            opened: Instant::now(),
            others_heard: None,
            witnesses: Witnesses::default(),
            log_throttle: LogThrottle::new(LOG_INTERVAL),
            refusals_copied: 0,
            is_full_copy_due: false,
        }
    }

    pub fn count_received(&mut self, now: Instant, socket: Socket, from: SocketAddr) {
        self.received.inc();
        self.report.lock().received += 1;
        let is_from_another_host = self.interface.ports().all(|port| from.ip() != port.address.addr());
        let shows_reception = match socket {
            Socket::Multicast { .. } | Socket::Broadcast { .. } => is_from_another_host,
            // A reply gets through even where a switch has stopped forwarding multicast.
            Socket::Unicast { .. } => self.hears_only_replies,
            // This host's own IPv6 echo cannot be told from a neighbour's packet.
            _ => false,
        };
        if shows_reception {
            self.others_heard = Some(now);
            self.witnesses.heard(now, from.ip());
        }
    }

    /// Takes in a change to the engine's peers, which show whether silence is a fault.
    pub fn observe(&mut self, event: &PeerEvent) {
        if self.expects_multicast {
            self.witnesses.observe(event);
        }
    }

    /// Counts a datagram that its engine dropped, and logs it unless that is routine.
    pub fn count_dropped(&mut self, now: Instant, from: SocketAddr, why: impl DropReason) {
        let reason = why.label();
        let new_counter = || {
            let mut labels = self.labels.clone();
            labels.push(("reason", reason.to_owned()));
            self.traffic.metrics.dropped.get_or_create_owned(&labels)
        };
        self.dropped.entry(reason).or_insert_with(new_counter).inc();
        let mut report = self.report.lock();
        *report.dropped.entry(reason).or_default() += 1;
        // Where protocols share a port, one drops another's datagrams with that one's name as the reason.
        if self.traffic.reports.selection().off.contains(&reason) {
            report.other_protocols.note(now, from.ip(), why, None);
        }
        if !why.is_routine() && self.log_throttle.allows(now, reason) {
            tracing::warn!(interface = self.interface.name, %from, reason, "dropped a datagram: {why}");
        }
    }

    /// Brings the report's copy of the engine's refusals up to date. It is cheap enough to call after each datagram: a
    /// new refusal is added at once, but any other change may wait for the next [`review`](Self::review).
    pub fn copy_refusals(&mut self, refusals: &[Refusal]) {
        if refusals.len() == self.refusals_copied && !self.is_full_copy_due {
            return;
        }
        let copy = &mut self.report.lock().refusals;
        // If the engine has forgotten any, the rest have moved up.
        let has_only_grown = copy.last().is_some_and(|last| {
            refusals.get(copy.len() - 1).is_some_and(|same| same.sender == last.sender && same.subject == last.subject)
        });
        if self.is_full_copy_due || !has_only_grown {
            copy.clear();
        }
        copy.extend_from_slice(&refusals[copy.len()..]);
        self.refusals_copied = refusals.len();
        self.is_full_copy_due = false;
    }

    pub fn set_held_back(&self, senders: usize) {
        self.report.lock().held_back = senders;
    }

    pub fn count_sent(&self) {
        self.traffic.metrics.sent.get_or_create(&self.labels).inc();
    }

    pub fn count_send_failure(&mut self, now: Instant, error: &std::io::Error) {
        self.traffic.metrics.send_failures.get_or_create(&self.labels).inc();
        if self.log_throttle.allows(now, "send") {
            tracing::warn!(interface = self.interface.name, %error, "cannot send a datagram");
        }
    }

    /// Looks for silence. Call it every few seconds.
    pub fn review(&mut self, now: Instant) {
        self.is_full_copy_due = true;
        let has_heard = self.others_heard.is_some();
        let silence = now.duration_since(self.others_heard.unwrap_or(self.opened));
        let is_silent = silence > SILENCE;
        if self.hears_only_replies {
            // Replies that stop say nothing of the network: the devices may be off, which their PeerNodes show.
            return self.set_problem((is_silent && !has_heard).then_some(Problem::NeverAnswered));
        }
        if !self.expects_multicast {
            return self.set_problem(None);
        }
        // The hosts are looked for from halfway, so that the kernel has its answer when it is needed.
        let misses_peers = silence > SILENCE / 2
            && witnesses::is_any_reachable(self.interface.address.addr(), &self.witnesses.missed());
        let problem = match (is_silent, has_heard) {
            (true, false) => Some(Problem::NeverHeard),
            (true, true) if misses_peers => Some(Problem::NoLongerHeard),
            _ => None,
        };
        let metrics = &self.traffic.metrics;
        metrics.multicast_lost.get_or_create(&self.labels).set((is_silent && misses_peers).into());
        if is_silent && problem.is_none() {
            // There is nothing to hear, so nobody can say whether it would be heard.
            metrics.hearing.remove(&self.labels);
        } else {
            metrics.hearing.get_or_create(&self.labels).set((has_heard && !is_silent).into());
        }
        self.set_problem(problem);
    }

    /// Reports a problem, and logs it if it is new.
    pub fn set_problem(&mut self, problem: Option<Problem>) {
        let mut report = self.report.lock();
        if let Some(new) = &problem
            && report.problem != problem
        {
            tracing::warn!(interface = report.interface, protocol = report.protocol, "{new}");
        }
        report.problem = problem;
    }
}

impl Drop for Reception {
    fn drop(&mut self) {
        self.traffic.reports.remove(self.interface.subnet(), self.protocol);
        self.traffic.metrics.hearing.remove(&self.labels);
        self.traffic.metrics.multicast_lost.remove(&self.labels);
    }
}

#[cfg(test)]
mod tests {
    use lanyard_discovery::{announce, gige, sap};

    use super::*;

    /// The problem after each step, in which a datagram arrives from a source and some seconds pass.
    fn problems<E: Engine>(steps: &[(Option<&str>, u64)]) -> Vec<Option<Problem>> {
        let address = "10.0.0.1/24".parse().unwrap();
        let interface = Interface { name: "eth1".into(), index: 1, address, ..Interface::default() };
        let traffic = Traffic::new(&mut Registry::default());
        let mut reception = Reception::new::<E>(&traffic, "test", &interface);
        let socket = E::SOCKETS[E::SOCKETS.len() - 1];
        let mut now = Instant::now();
        let step = |&(source, pause): &(Option<&str>, u64)| {
            if let Some(source) = source {
                reception.count_received(now, socket, source.parse().unwrap());
            }
            now += Duration::from_secs(pause);
            reception.review(now);
            traffic.reports.all()[0].problem.clone()
        };
        steps.iter().map(step).collect()
    }

    #[test]
    fn silence_is_no_fault_once_a_network_without_peers_has_been_heard() {
        let steps = [(Some("10.0.0.1:1"), 31), (Some("10.0.0.2:1"), 29), (Some("10.0.0.1:1"), 2)];
        assert_eq!(problems::<announce::Engine>(&steps), [Some(Problem::NeverHeard), None, None]);
    }

    #[test]
    fn a_protocol_that_only_asks_never_blames_multicast() {
        let steps = [(None, 31), (Some("10.0.0.2:1"), 1), (None, 60)];
        assert_eq!(problems::<gige::Engine>(&steps), [Some(Problem::NeverAnswered), None, None]);
    }

    #[test]
    fn a_network_without_sessions_has_no_fault() {
        assert_eq!(problems::<sap::Engine>(&[(None, 31), (None, 600)]), [None, None]);
    }
}
