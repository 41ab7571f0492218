//! The discovery service on its socket, and a watch on each publisher.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::PathBuf;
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
use super::publisher::{self, News, Report};
use super::relay::{Ports, Relay};
use crate::api;
use crate::config::state_file;
use crate::net::{self, Attached};
use crate::peers::{Directory, Placement};
use crate::protocols::context::Context;

/// Beside the socket, in a folder that outlasts the sidecar's container.
const STATE_FILE: &str = "lanyard-topics.json";

#[derive(Serialize, Deserialize)]
struct Saved {
    #[serde(flatten)]
    topic: Topic,
    /// Its socket has been seen open. Until then, that it cannot be found proves nothing.
    was_open: bool,
}

struct Publisher {
    /// Tells its news from that of an earlier registration.
    serial: u64,
    was_open: bool,
    relay: Option<Relay>,
    _watch: AbortOnDropHandle<()>,
}

pub struct Service {
    host: String,
    topics: Topics,
    publishers: HashMap<String, Publisher>,
    serials: u64,
    /// `None` unless topics are relayed.
    ports: Option<Ports>,
    state_file: PathBuf,
    directory: Directory,
    placement: Placement,
    attached: Attached,
    calls: mpsc::Receiver<Call>,
    news: (mpsc::UnboundedSender<Report>, mpsc::UnboundedReceiver<Report>),
    _server: AbortOnDropHandle<()>,
}

impl Service {
    /// Binds the socket now, so that a mistake stops the start, and so that the pod's programs find it there.
    pub fn bind(
        socket: &std::path::Path,
        flags: &ServiceFlags,
        host: String,
        context: &Context,
    ) -> anyhow::Result<Self> {
        let (listener, file) =
            api::bind_socket(socket).with_context(|| format!("cannot serve Cortex on {}", socket.display()))?;
        // Each topic has a connection to its publisher, and may have a relay.
        net::host::allow_many_files()?;
        let (sender, calls) = mpsc::channel(1);
        let server = connections::serve(listener, sender, context.malformed.clone());
        let mut service = Self {
            ports: flags.cortex_relay.then(|| Ports::new(flags.cortex_ports.clone(), &host)),
            host,
            topics: Topics::new(flags.cortex_allow_shutdown),
            publishers: HashMap::new(),
            serials: 0,
            state_file: socket.with_file_name(STATE_FILE),
            directory: context.directory(PROTOCOL),
            placement: Placement::new(context.table.clone(), PROTOCOL),
            attached: Attached::new(),
            calls,
            news: mpsc::unbounded_channel(),
            _server: AbortOnDropHandle::new(tokio::spawn(async move {
                let _file = file;
                server.await
            })),
        };
        let saved: Vec<Saved> = state_file::load(&service.state_file).unwrap_or_else(|error| {
            // The pod's programs cannot start without this service, so a damaged file must not stop it.
            tracing::warn!("{error:#}; it is kept as {STATE_FILE}.bad, and publishers must register again");
            let _ = std::fs::rename(&service.state_file, service.state_file.with_added_extension("bad"));
            Vec::new()
        });
        for Saved { topic, was_open } in saved {
            if service.topics.register(topic.clone()).is_ok() {
                service.watch(&topic, was_open);
            }
        }
        Ok(service)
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
                Some(report) = self.news.1.recv() => self.hear(report),
                Some(Call { request, reply }) = self.calls.recv() => {
                    let (response, changes) = self.topics.handle(request, || elsewhere(&self.directory, &self.host, &self.attached));
                    self.apply(changes, true);
                    let _ = reply.send(response);
                }
            }
        }
    }

    fn watch(&mut self, topic: &Topic, was_open: bool) {
        self.serials += 1;
        let task = publisher::watch(topic.clone(), self.serials, was_open, self.news.0.clone());
        // Subscribers are connected to the old relay's port, and go on trying it.
        let relay = self
            .publishers
            .remove(&topic.name)
            .and_then(|old| old.relay)
            .filter(|relay| relay.address == topic.address);
        let publisher =
            Publisher { serial: self.serials, was_open, relay, _watch: AbortOnDropHandle::new(tokio::spawn(task)) };
        self.publishers.insert(topic.name.clone(), publisher);
    }

    fn hear(&mut self, Report { topic, serial, news }: Report) {
        let Some(publisher) = self.publishers.get_mut(&topic.name).filter(|publisher| publisher.serial == serial)
        else {
            return;
        };
        match news {
            News::Gone => {
                tracing::info!(
                    topic = lanyard_discovery::printable(topic.name.as_bytes()),
                    "removed a Cortex topic whose publisher is gone"
                );
                self.topics.remove(&topic.name);
                self.apply(vec![Change::Removed(topic.name)], false);
            }
            News::Open { can_relay } => {
                publisher.was_open = true;
                if let Some(ports) = self.ports.as_ref().filter(|_| can_relay && publisher.relay.is_none()) {
                    publisher.relay = ports.relay(&topic);
                }
                self.save();
                self.publish(false);
            }
        }
    }

    fn apply(&mut self, changes: Vec<Change>, is_goodbye: bool) {
        for change in &changes {
            match change {
                Change::Registered(topic) => self.watch(topic, false),
                Change::Removed(name) => drop(self.publishers.remove(name)),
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

    fn publish(&mut self, is_goodbye: bool) {
        let relay = |topic: &Topic| Some(self.publishers.get(&topic.name)?.relay.as_ref()?.port);
        let peers = cortex::describe(&self.host, &own_addresses(&self.attached), self.topics.all(), relay);
        self.placement.publish_all(peers.into_iter().map(Arc::new).collect(), is_goodbye);
    }
}

/// The relayed topics of other hosts. Those that a live sidecar vouches for come first, and then the newest.
fn elsewhere(directory: &Directory, host: &str, attached: &Attached) -> Vec<Topic> {
    let mirror = directory.read();
    let is_remote =
        |object: &&PeerNode| object.is_ready() && object.spec.attributes.get("host").is_none_or(|other| other != host);
    let mut objects: Vec<&PeerNode> = mirror.objects.values().filter(is_remote).collect();
    let is_online =
        |object: &PeerNode| object.status.as_ref().is_some_and(|status| status.phase == Some(Phase::Online));
    objects.sort_by_key(|object| std::cmp::Reverse((is_online(object), object.metadata.creation_timestamp.clone())));

    let is_near = |address: &&IpAddr| matches!(address, IpAddr::V4(address) if attached.keys().any(|subnet| subnet.contains(address)));
    let topics = |object: &PeerNode| {
        let spec = &object.spec;
        let address = spec.addresses.iter().find(is_near).or(spec.addresses.first())?;
        let services = spec.services.iter().map(|service| (&*service.name, service.port, &service.attributes));
        Some(cortex::relayed_topics(&spec.name, *address, services))
    };
    objects.into_iter().filter_map(topics).flatten().collect()
}
