//! `lanyard-sidecar nmos-registry`.

mod options;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use anyhow::{Context, bail};
use ipnet::Ipv4Net;
use lanyard_discovery::mdns::Advertisement;
use lanyard_discovery::{Peer, PeerEvent, PeerId, Service};
use lanyard_nmos::{ApiVersion, Limits, QUERY_SERVICE, REGISTRATION_SERVICES, Registry};
use lanyard_telemetry::Readiness;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::shared;
use crate::api;
use crate::config::text_file;
use crate::net::{Attached, host};
use crate::peers::{Placement, Table};
use crate::protocols::mdns;
use crate::protocols::nmos::certificates;
use crate::reflector::{self, Hearing};
pub use options::Options;

/// The value of `spec.protocol` for a registry itself. Its PeerNode puts its records in the operator's zone.
const OWN_PROTOCOL: &str = "nmos-registry";
/// The length of the listen queue, which is long because every Node of a plant connects at once when its registry comes
/// back. The kernel grants at most `net.core.somaxconn`.
const BACKLOG: u32 = 8192;

/// Runs a registry until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> anyhow::Result<()> {
    let tls = match (&options.tls_cert, &options.tls_key) {
        (Some(chain), Some(key)) => {
            Some(text_file::follow([chain, key], |[chain, key]| certificates::server(chain, key))?)
        }
        (None, None) => None,
        _ => bail!("give both --tls-cert and --tls-key"),
    };
    let session =
        reflector::Session::open(options.standalone, options.cluster.settings(reflector::Kind::Registry)).await?;
    let listener =
        host::listen(options.listen, BACKLOG).with_context(|| format!("cannot listen on {}", options.listen))?;
    let describe = describer(&options, listener.local_addr()?);
    tracing::info!(address = %listener.local_addr()?, "serving the Registration and Query APIs");

    let (shared, networks, mut registry) = shared::prepare(&options.lan)?;
    let limits = Limits { nodes: options.max_nodes, bytes: options.max_store_mib << 20 };
    let nmos = Registry::new(limits, options.expiry, &mut registry);
    let readiness = Readiness::waiting("waiting for the API server");
    let health = lanyard_telemetry::routes(registry, readiness.clone());
    let mut servers = api::serve(&options.serving.settings(), shared.routes(), health).await?;
    servers.spawn(lanyard_nmos::serve(nmos.clone(), listener, tls));

    let mut drivers = Vec::new();
    if !options.no_mdns {
        let describe = describe.clone();
        // The advertisement depends on nothing but the address, so the channel of its other inputs never changes.
        let (_, unchanging) = watch::channel(());
        drivers.push(mdns::advertiser(unchanging, &shared.traffic, move |(), address| describe(address)));
    }
    let networks = networks.start(drivers, shutdown);

    let stopped = CancellationToken::new();
    let serve = async {
        let _on_exit = stopped.drop_guard_ref();
        let table = &shared.table;
        let mut own = BTreeMap::new();
        let placement = RefCell::new(Placement::new(table.clone(), lanyard_nmos::PROTOCOL));
        let on_networks_changed = |attached: &Attached| {
            placement.borrow_mut().set_subnets(attached.keys().copied().collect());
            replace_own(table, &mut own, own_peers(attached, &describe), PeerEvent::Lost);
        };
        let result = tokio::select! {
            result = networks => result,
            () = nmos.run(|event| placement.borrow_mut().publish(event)) => Ok(()),
            () = follow_networks(shared.attached.clone(), on_networks_changed) => Ok(()),
        };
        // Only the registry itself departs. Its Nodes have not gone, and will register elsewhere or again.
        replace_own(table, &mut own, BTreeMap::new(), PeerEvent::Departed);
        servers.shutdown().await;
        result
    };
    let hearing = Hearing {
        protocols: vec![lanyard_nmos::PROTOCOL, OWN_PROTOCOL],
        timeout: options.expiry + reflector::TIMEOUT_MARGIN,
        extra_waits: Vec::new(),
        handover: Some(options.handover),
        max_objects: 2 * options.max_nodes + 64,
    };
    let reflect = reflector::run(session, shared.reflector_inputs(hearing, readiness), &stopped);
    let (result, ()) = tokio::join!(serve, reflect);
    result
}

/// Returns a function that says what to advertise on the network where this host has a given address. That is nothing,
/// unless the registry can be reached from there.
fn describer(options: &Options, bound: SocketAddr) -> impl Fn(Ipv4Net) -> Option<Advertisement> + Clone + use<> {
    let mut text = lanyard_nmos::api_text(&ApiVersion::ALL, options.tls_cert.is_some());
    text.insert("pri".to_owned(), options.priority.to_string());
    let given = options.advertise_address;
    let instance = options.instance.clone();
    let host = options.advertise_host.as_ref().map(ToString::to_string);
    move |own| {
        let reachable = match bound.ip() {
            any if any.is_unspecified() => Some(own.addr()),
            IpAddr::V4(one) if own.contains(&one) => Some(one),
            _ => None,
        };
        let address = SocketAddrV4::new(given.or(reachable)?, bound.port());
        Some(Advertisement {
            instance: instance.clone().unwrap_or_else(|| Advertisement::label_for(address)),
            services: REGISTRATION_SERVICES.into_iter().chain([QUERY_SERVICE]).collect(),
            address,
            host: host.clone(),
            text: text.clone(),
        })
    }
}

/// Describes the registry itself as a peer.
fn own_peer(Advertisement { instance, services, address, text, .. }: Advertisement) -> Arc<Peer> {
    let mut peer = Peer::new(OWN_PROTOCOL, PeerId::new(&instance), format!("{OWN_PROTOCOL}:{instance}"));
    peer.addresses = vec![(*address.ip()).into()];
    peer.services = services.iter().map(|service| Service::tcp(service, address.port())).collect();
    peer.attributes = text;
    Arc::new(peer)
}

/// The registry's own peer on each network.
type OwnPeers = BTreeMap<Ipv4Net, Arc<Peer>>;

/// Makes the registry's own peer for each network that is up, and on which it is advertised.
fn own_peers(attached: &Attached, describe: impl Fn(Ipv4Net) -> Option<Advertisement>) -> OwnPeers {
    let mut peers = OwnPeers::new();
    for (&subnet, up) in attached {
        if let Some(up) = up
            && let Some(advertisement) = describe(up.address)
        {
            peers.insert(subnet, own_peer(advertisement));
        }
    }
    peers
}

/// Publishes how `new` differs from `known`, and then replaces it. `gone` makes the event for a peer that is left out.
fn replace_own(table: &Table, known: &mut OwnPeers, new: OwnPeers, gone: fn(PeerId) -> PeerEvent) {
    for (&subnet, old) in known.iter().filter(|(subnet, old)| new.get(subnet).is_none_or(|new| new.id != old.id)) {
        table.publish(subnet, OWN_PROTOCOL, gone(old.id.clone()));
    }
    for (&subnet, peer) in new.iter().filter(|(subnet, peer)| known.get(subnet) != Some(peer)) {
        table.publish(subnet, OWN_PROTOCOL, PeerEvent::Present(peer.clone()));
    }
    *known = new;
}

/// Calls `apply` with the attached networks, now and whenever they change. It never ends.
async fn follow_networks(mut attached: watch::Receiver<Attached>, mut apply: impl FnMut(&Attached)) {
    attached.mark_changed();
    while attached.changed().await.is_ok() {
        apply(&attached.borrow_and_update());
    }
    std::future::pending().await
}
