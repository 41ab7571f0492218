//! The CHIRP driver: it makes the engine's subscriptions, and tells it what other sidecars hear.

use std::collections::{BTreeMap, HashMap};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Instant;

use futures::future::select_all;
use ipnet::Ipv4Net;
use lanyard_crds::{PeerNode, Phase, Presence};
use lanyard_discovery::chirp::wire::{Beacon, Kind};
use lanyard_discovery::chirp::{Config, Engine, PROTOCOL, STATE_ATTRIBUTE, Witness};
use lanyard_discovery::engine::{Engine as _, Transmit};
use lanyard_discovery::{Now, PeerEvent, PeerId};
use lanyard_telemetry::metrics::Gauge;

use super::flags::OfferedService;
use super::heartbeats::Heartbeats;
use crate::net::{self, Driver, Interface, Starter};
use crate::peers::{Directory, Table};
use crate::protocols::context::Context;

struct ChirpDriver {
    engine: Engine,
    subnet: Ipv4Net,
    address: Option<Ipv4Addr>,
    services: Vec<OfferedService>,
    heartbeats: Heartbeats,
    directory: Directory,
    table: Arc<Table>,
}

pub fn driver(config: Config, services: Vec<OfferedService>, subscriptions: Gauge, context: &Context) -> Starter {
    let directory = context.directory(PROTOCOL);
    let table = context.table.clone();
    let malformed = context.malformed.clone();
    net::on_each_network(&context.traffic, move |address| ChirpDriver {
        engine: Engine::new(config.clone(), fastrand::u64(..)),
        subnet: address.trunc(),
        address: None,
        services: services.clone(),
        heartbeats: Heartbeats::new(subscriptions.clone(), malformed.clone()),
        directory: directory.clone(),
        table: table.clone(),
    })
}

impl ChirpDriver {
    /// A controller connects as soon as it hears an OFFER, so a service is offered only while it can be reached.
    fn update_offers(&mut self) {
        let Some(address) = self.address else { return };
        let reachable = self.services.iter().filter(|service| service.listeners.borrow().accept_at(address));
        self.engine.set_offers(reachable.map(|service| (service.id, service.port)).collect());
    }

    fn update_witnesses(&mut self, now: Instant) {
        let network = self.table.network_name(self.subnet);
        let mut witnesses = HashMap::new();
        let mirror = self.directory.read();
        let objects = mirror.objects.values().filter(|object| object.spec.network == network);
        for object in objects.clone().filter(|object| self.directory.is_observed_by_another(object)) {
            if let Some(witness) = witness(object) {
                witnesses.insert(PeerId::new(&object.spec.id), witness);
            }
        }
        // The engine may have two namesakes the other way round, so it follows their heartbeats itself.
        for object in objects {
            if let Some(shared_id) = object.spec.shared_id() {
                witnesses.remove(shared_id);
                witnesses.remove(object.spec.id.as_str());
            }
        }
        drop(mirror);
        self.engine.set_witnesses(now, witnesses);
    }
}

/// What another sidecar's PeerNode says of a host's heartbeats. It says nothing if that sidecar is gone, or has none.
fn witness(object: &PeerNode) -> Option<Witness> {
    if object.spec.presence != Presence::Present {
        return Some(Witness::Lost);
    }
    let phase = object.status.as_ref().and_then(|status| status.phase);
    if matches!(phase, Some(Phase::Unknown | Phase::Offline)) {
        return None;
    }
    let state = object.spec.attributes.get(STATE_ATTRIBUTE)?;
    Some(Witness::Hears { name: object.spec.name.clone(), state: state.clone() })
}

impl Driver for ChirpDriver {
    type Engine = Engine;

    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    fn publish(&mut self, event: PeerEvent) {
        self.table.publish(self.subnet, PROTOCOL, event);
    }

    /// A program may listen on only one of the interface's addresses.
    fn own_address(&self, interface: &Interface) -> Ipv4Addr {
        let is_listening = |address| self.services.iter().any(|service| service.listeners.borrow().accept_at(address));
        interface.choose_address(self.address, is_listening)
    }

    fn is_for_every_port(transmit: &Transmit) -> bool {
        Beacon::decode(&transmit.bytes).is_some_and(|beacon| beacon.kind == Kind::Request)
    }

    fn start(&mut self, now: Now, interface: &Interface) {
        self.address = Some(interface.address.addr());
        self.engine.start(now, interface.address);
        self.update_offers();
        self.update_witnesses(now.instant);
    }

    fn after_output(&mut self) {
        while let Some((id, address)) = self.engine.poll_subscription() {
            self.heartbeats.subscribe(id, address);
        }
    }

    async fn other_input(&mut self) {
        let has_services = !self.services.is_empty();
        let listeners_changed = async {
            let changes = self.services.iter_mut().map(|service| Box::pin(service.listeners.changed()));
            let (first, ..) = select_all(changes).await;
            first
        };
        tokio::select! {
            Some((id, beat)) = self.heartbeats.next() => self.engine.handle_heartbeat(Instant::now(), &id, beat),
            () = self.directory.changed() => self.update_witnesses(Instant::now()),
            Ok(()) = listeners_changed, if has_services => self.update_offers(),
        }
    }

    fn stop(&mut self, _: Now) {
        self.engine.set_offers(BTreeMap::new());
    }
}
