//! The CHIRP driver.

mod heartbeats;
mod options;
mod sockets;

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use futures::future::select_all;
use heartbeats::Heartbeats;
use ipnet::Ipv4Net;
use lanyard_crds::{Phase, Presence};
use lanyard_discovery::PeerId;
use lanyard_discovery::chirp::{Config, Engine, GROUP, Medium, PROTOCOL, STATE_ATTRIBUTE, ServiceId, Witness, wire};
pub use options::{Offer, OfferOptions};
use tokio::sync::watch;

use crate::cli::Discovery;
use crate::directory::Directory;
use crate::driver::{self, Datagram, Driver, Outlet, Sockets};
use crate::interfaces::Link;
use crate::listening::Listeners;
use crate::networks::{Outputs, Starter};
use crate::reception::Reception;

struct Chirp {
    engine: Engine,
    subnet: Ipv4Net,
    address: Option<Ipv4Addr>,
    services: Vec<(ServiceId, u16, watch::Receiver<Listeners>)>,
    heartbeats: Heartbeats,
    directory: Directory,
    outputs: Outputs,
}

pub fn starter(options: &Discovery, offer: Offer, directory: Directory, outputs: &Outputs) -> anyhow::Result<Starter> {
    let groups: Vec<String> = options.chirp_groups.iter().filter(|group| !group.is_empty()).cloned().collect();
    anyhow::ensure!(
        (1..=options::MAX_GROUPS).contains(&groups.len()),
        "name 1 to {} groups in --chirp-groups",
        options::MAX_GROUPS
    );
    let (config, own) = (Config::new(groups, offer.name, options.peer_timeout, options.max_peers), outputs.clone());
    Ok(driver::on_each_network(outputs, move |address| Chirp {
        engine: Engine::new(config.clone(), fastrand::u64(..)),
        subnet: address.trunc(),
        address: None,
        services: offer.services.clone(),
        heartbeats: Heartbeats::new(own.metrics.clone()),
        directory: directory.clone(),
        outputs: own.clone(),
    }))
}

impl Chirp {
    /// A controller connects as soon as it hears an OFFER, so a service is offered only while it can be reached.
    fn offer(&mut self) {
        let is_open =
            |listeners: &watch::Receiver<Listeners>| self.address.is_some_and(|own| listeners.borrow().accept_at(own));
        let open = self.services.iter().filter(|(.., listeners)| is_open(listeners));
        self.engine.set_offers(open.map(|&(service, port, _)| (service, port)).collect());
    }

    fn consult_directory(&mut self, now: Instant) {
        let (network, mirror) = (self.outputs.table.network_name(self.subnet), self.directory.read());
        let others = mirror
            .objects
            .values()
            .filter(|object| object.spec.network == network && self.directory.is_observed_by_another(object));
        let witnesses = others.filter_map(|object| {
            let (spec, phase) = (&object.spec, object.status.as_ref().and_then(|status| status.phase));
            let witness = match (spec.presence, phase) {
                (Presence::Present, Some(Phase::Unknown | Phase::Offline)) => return None,
                (Presence::Present, _) => {
                    Witness::Hears { name: spec.name.clone(), state: spec.attributes.get(STATE_ATTRIBUTE)?.clone() }
                }
                _ => Witness::Lost,
            };
            Some((PeerId::new(&spec.id), witness))
        });
        self.engine.set_witnesses(now, witnesses.collect::<HashMap<_, _>>());
    }
}

impl Driver for Chirp {
    const MAX_DATAGRAM: usize = wire::LEN;

    fn name(&self) -> &'static str {
        PROTOCOL
    }

    fn open(link: &Link) -> anyhow::Result<Sockets> {
        sockets::open(link)
    }

    fn joined(&mut self, now: Instant, link: &Link) {
        self.address = Some(link.address.addr());
        self.engine.restart(now);
        self.offer();
        self.consult_directory(now);
    }

    fn receive(
        &mut self,
        now: Instant,
        link: &Link,
        Datagram { from, group, bytes }: Datagram<'_>,
        reception: &mut Reception,
    ) {
        let Some((source, medium)) = sockets::origin(link, from, group) else { return };
        reception.received(now, (source, from.port()).into(), true);
        reception.judged(now, from, self.engine.handle_datagram(now, source, medium, bytes));
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.engine.handle_timeout(now);
    }

    fn flush(&mut self, _: Instant, outlet: &mut Outlet<'_>) {
        while let Some((medium, bytes)) = self.engine.poll_transmit() {
            let to = SocketAddr::from((
                if medium == Medium::Multicast { GROUP } else { self.subnet.broadcast() },
                lanyard_discovery::chirp::PORT,
            ));
            outlet.send_to(&bytes, to, |group| group == to);
        }
        while let Some((id, address)) = self.engine.poll_subscription() {
            self.heartbeats.subscribe(id, address);
        }
        while let Some(event) = self.engine.poll_event() {
            self.outputs.table.publish(self.subnet, PROTOCOL, event);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.engine.deadline()
    }

    async fn other_input(&mut self) {
        let has_services = !self.services.is_empty();
        let ports =
            async { select_all(self.services.iter_mut().map(|(.., listeners)| Box::pin(listeners.changed()))).await.0 };
        tokio::select! {
            Some((id, beat)) = self.heartbeats.next() => self.engine.handle_heartbeat(Instant::now(), &id, beat),
            () = self.directory.changed() => self.consult_directory(Instant::now()),
            Ok(()) = ports, if has_services => self.offer(),
        }
    }

    fn stop(&mut self, _: Instant) {
        self.engine.set_offers(BTreeMap::new());
    }
}
