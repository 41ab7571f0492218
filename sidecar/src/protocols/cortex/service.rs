//! The discovery service on its socket, and a watch on each publisher.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context as _;
use lanyard_crds::{PeerNode, Phase};
use lanyard_discovery::cortex::{self, Change, PROTOCOL, Topic, Topics};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::addresses::own_addresses;
use super::connections::{self, Call};
use super::flags::ServiceFlags;
use super::publisher::{self, Report, State};
use super::relay::{Ports, Relay};
use crate::api;
use crate::config::state_file;
use crate::net::Attached;
use crate::peers::{Directory, Placement};
use crate::protocols::context::Context;

/// The file that keeps the registrations. It is beside the socket, in a folder that outlasts the sidecar's container.
const STATE_FILE: &str = "lanyard-topics.json";

/// One registration in the state file.
#[derive(Serialize, Deserialize)]
struct Saved {
    #[serde(flatten)]
    topic: Topic,
    /// Whether its socket has been seen open. Until it has, a missing socket does not prove that the publisher is gone.
    was_open: bool,
}

/// The watch on one topic's publisher, and its relay.
struct Publisher {
    /// The number of this registration, which tells its reports from those of an earlier one.
    serial: u64,
    was_open: bool,
    relay: Option<Relay>,
    _watch: AbortOnDropHandle<()>,
}

/// The discovery service of one pod.
pub struct Service {
    host: String,
    topics: Topics,
    publishers: HashMap<String, Publisher>,
    last_serial: u64,
    /// The ports for relays, or `None` if topics are not relayed.
    ports: Option<Ports>,
    state_file: PathBuf,
    directory: Directory,
    placement: Placement,
    attached: Attached,
    calls: mpsc::Receiver<Call>,
    report_sender: mpsc::UnboundedSender<Report>,
    reports: mpsc::UnboundedReceiver<Report>,
    _server: AbortOnDropHandle<()>,
}

impl Service {
    /// Binds the socket now, so that a mistake stops the start, and so that the pod's programs find it there.
    pub fn bind(socket: &Path, flags: &ServiceFlags, host: String, context: &Context) -> anyhow::Result<Self> {
        let (listener, file) =
            api::bind_socket(socket).with_context(|| format!("cannot serve Cortex on {}", socket.display()))?;
        let (sender, calls) = mpsc::channel(1);
        let server = connections::serve(listener, sender, context.malformed.clone());
        let (report_sender, reports) = mpsc::unbounded_channel();
        let mut service = Self {
            ports: flags.cortex_relay.then(|| Ports::new(flags.cortex_ports.clone(), &host)),
            host,
            topics: Topics::new(flags.cortex_allow_shutdown),
            publishers: HashMap::new(),
            last_serial: 0,
            state_file: socket.with_file_name(STATE_FILE),
            directory: context.directory(PROTOCOL),
            placement: Placement::new(context.table.clone(), PROTOCOL),
            attached: Attached::new(),
            calls,
            report_sender,
            reports,
            _server: AbortOnDropHandle::new(tokio::spawn(async move {
                let _file = file;
                server.await
            })),
        };
        service.restore();
        Ok(service)
    }

    /// Registers the topics in the state file again.
    fn restore(&mut self) {
        let saved: Vec<Saved> = state_file::load(&self.state_file).unwrap_or_else(|error| {
            // The pod's programs cannot start without this service, so a damaged file must not stop it.
            tracing::warn!("{error:#}; it is kept as {STATE_FILE}.bad, and publishers must register again");
            let _ = std::fs::rename(&self.state_file, self.state_file.with_added_extension("bad"));
            Vec::new()
        });
        for Saved { topic, was_open } in saved {
            if self.topics.register(topic.clone()).is_ok() {
                self.watch(&topic, was_open);
            }
        }
    }

    /// Serves until `stop`. The registrations stay in their file.
    pub async fn run(mut self, mut attached: watch::Receiver<Attached>, stop: CancellationToken) {
        attached.mark_changed();
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled() => return self.placement.publish_all(Vec::new(), true),
                Ok(()) = attached.changed() => {
                    self.attached = attached.borrow_and_update().clone();
                    self.placement.set_subnets(self.attached.keys().copied().collect());
                    self.publish(false);
                }
                Some(report) = self.reports.recv() => self.handle_report(report),
                Some(call) = self.calls.recv() => self.handle_call(call),
            }
        }
    }

    fn handle_call(&mut self, Call { request, reply }: Call) {
        let elsewhere = || remote_topics(&self.directory, &self.host, &self.attached);
        let (response, changes) = self.topics.handle(request, elsewhere);
        self.apply(changes, true);
        // Sending fails only if the client has gone.
        let _ = reply.send(response);
    }

    /// Starts watching a topic's publisher, in place of any earlier watch for that topic.
    fn watch(&mut self, topic: &Topic, was_open: bool) {
        self.last_serial += 1;
        let task = publisher::watch(topic.clone(), self.last_serial, was_open, self.report_sender.clone());
        // The old relay is kept if the address is the same, because subscribers go on trying its port.
        let old_relay = self.publishers.remove(&topic.name).and_then(|old| old.relay);
        let relay = old_relay.filter(|relay| relay.address == topic.address);
        let publisher =
            Publisher { serial: self.last_serial, was_open, relay, _watch: AbortOnDropHandle::new(tokio::spawn(task)) };
        self.publishers.insert(topic.name.clone(), publisher);
    }

    fn handle_report(&mut self, Report { topic, serial, state }: Report) {
        let Some(publisher) = self.publishers.get_mut(&topic.name) else { return };
        if publisher.serial != serial {
            return;
        }
        match state {
            State::Gone => {
                tracing::info!(
                    topic = lanyard_discovery::printable(topic.name.as_bytes()),
                    "removed a Cortex topic whose publisher is gone"
                );
                self.topics.remove(&topic.name);
                self.apply(vec![Change::Removed(topic.name)], false);
            }
            State::Open { can_relay } => {
                publisher.was_open = true;
                if can_relay
                    && publisher.relay.is_none()
                    && let Some(ports) = &self.ports
                {
                    publisher.relay = ports.relay(&topic);
                }
                self.save();
                self.publish(false);
            }
        }
    }

    /// Starts and ends watches to match changes in the topics, and then saves and publishes the result.
    fn apply(&mut self, changes: Vec<Change>, is_goodbye: bool) {
        for change in &changes {
            match change {
                Change::Registered(topic) => self.watch(topic, false),
                Change::Removed(name) => {
                    self.publishers.remove(name);
                }
            }
        }
        if !changes.is_empty() {
            self.save();
            self.publish(is_goodbye);
        }
    }

    fn save(&self) {
        let was_open = |topic: &Topic| self.publishers.get(&topic.name).is_some_and(|publisher| publisher.was_open);
        let saved = self.topics.all().iter().map(|topic| Saved { topic: topic.clone(), was_open: was_open(topic) });
        state_file::save(&self.state_file, saved.collect::<Vec<_>>());
    }

    /// Brings the table up to date. Nodes that have no topics left have departed if `is_goodbye`, and else are lost.
    fn publish(&mut self, is_goodbye: bool) {
        let relay = |topic: &Topic| Some(self.publishers.get(&topic.name)?.relay.as_ref()?.port);
        let peers = cortex::describe(&self.host, &own_addresses(&self.attached), self.topics.all(), relay);
        self.placement.publish_all(peers.into_iter().map(Arc::new).collect(), is_goodbye);
    }
}

/// The relayed topics of other hosts. Those that a live sidecar vouches for come first, and then the newest.
fn remote_topics(directory: &Directory, host: &str, attached: &Attached) -> Vec<Topic> {
    let mirror = directory.read();
    let is_remote =
        |object: &&PeerNode| object.is_ready() && object.spec.attributes.get("host").is_none_or(|other| other != host);
    let mut objects: Vec<&PeerNode> = mirror.objects.values().filter(is_remote).collect();
    let is_online =
        |object: &PeerNode| object.status.as_ref().is_some_and(|status| status.phase == Some(Phase::Online));
    objects.sort_by_key(|object| std::cmp::Reverse((is_online(object), object.metadata.creation_timestamp.clone())));

    let is_near = |address: &&IpAddr| match address {
        IpAddr::V4(address) => attached.keys().any(|subnet| subnet.contains(address)),
        IpAddr::V6(_) => false,
    };
    let topics = |object: &PeerNode| {
        let spec = &object.spec;
        let address = spec.addresses.iter().find(is_near).or(spec.addresses.first())?;
        let services = spec.services.iter().map(|service| (&*service.name, service.port, &service.attributes));
        Some(cortex::relayed_topics(&spec.name, *address, services))
    };
    objects.into_iter().filter_map(topics).flatten().collect()
}
