//! `lanyard-sidecar nmos-registry`.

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
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{RegistryOptions, certificates};
use crate::metrics::Metrics;
use crate::networks::{Attached, Networks, Outputs};
use crate::placement::Placement;
use crate::reflector::{self, Hearing};
use crate::table::Table;
use crate::{api, mdns, process, text_file};

/// The value of `spec.protocol` for a registry itself. Its PeerNode puts its records in the operator's zone.
const OWN_PROTOCOL: &str = "nmos-registry";
/// A whole plant connects at once when its registry comes back. The kernel grants at most `net.core.somaxconn`.
const BACKLOG: u32 = 8192;

pub async fn run(options: RegistryOptions, shutdown: CancellationToken) -> anyhow::Result<()> {
    let tls = match (&options.tls_cert, &options.tls_key) {
        (Some(chain), Some(key)) => {
            Some(text_file::follow([chain, key], |[chain, key]| certificates::server(chain, key))?)
        }
        (None, None) => None,
        _ => bail!("give both --tls-cert and --tls-key"),
    };
    let session = reflector::Session::open(options.standalone, &options.cluster).await?;
    // Each Node keeps a connection open.
    process::allow_many_files()?;
    let listener = listen(options.listen).with_context(|| format!("cannot listen on {}", options.listen))?;
    let describe = describer(&options, listener.local_addr()?);
    tracing::info!(address = %listener.local_addr()?, "serving the Registration and Query APIs");

    let (metrics, mut registry) = Metrics::new();
    let limits = Limits { nodes: options.max_nodes, bytes: options.max_store_mib << 20 };
    let nmos = Registry::new(limits, options.expiry, &mut registry);
    let (outputs, readiness) = (Outputs::new(&options.lan, metrics), Readiness::waiting("waiting for the API server"));
    let health = lanyard_telemetry::routes(registry, readiness.clone());
    let mut servers = api::serve(&options.serving, api::routes(outputs.clone()), health).await?;
    servers.spawn(lanyard_nmos::serve(nmos.clone(), listener, tls));

    let on_link = describe.clone();
    let advertiser = mdns::advertiser(watch::channel(()).1, &outputs, move |(), address| on_link(address));
    let networks = Networks::start(&options.lan, (!options.no_mdns).then_some(advertiser).into_iter().collect())?;
    let attached = networks.attached();

    let stopped = CancellationToken::new();
    let serve = async {
        let _on_exit = stopped.drop_guard_ref();
        let (table, mut own) = (&outputs.table, BTreeMap::new());
        let placement = RefCell::new(Placement::new(table.clone(), lanyard_nmos::PROTOCOL));
        let result = tokio::select! {
            result = networks.run(shutdown) => result,
            () = nmos.run(|event| placement.borrow_mut().publish(event)) => Ok(()),
            () = follow_networks(attached.clone(), |attached| {
                placement.borrow_mut().set_subnets(attached.keys().copied().collect());
                let peers = attached.iter().filter_map(|(subnet, up)| Some((*subnet, own_peer(describe((*up)?.address)?))));
                replace_own(table, &mut own, peers.collect(), PeerEvent::Lost);
            }) => Ok(()),
        };
        // Its Nodes are left as they are: they have not gone, and will register elsewhere or again.
        replace_own(table, &mut own, BTreeMap::new(), PeerEvent::Departed);
        servers.shutdown().await;
        result
    };
    let hearing = Hearing {
        protocols: vec![lanyard_nmos::PROTOCOL, OWN_PROTOCOL],
        patience: options.expiry + reflector::MARGIN,
        handover: Some(options.handover),
        max_objects: 2 * options.max_nodes + 64,
    };
    let inputs = reflector::Inputs { outputs: outputs.clone(), attached: attached.clone(), readiness, hearing };
    tokio::join!(serve, reflector::run(session, inputs, &options.cluster, &stopped)).0
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// What to advertise where this host has an address: nothing, unless the registry can be reached from there.
fn describer(
    options: &RegistryOptions,
    bound: SocketAddr,
) -> impl Fn(Ipv4Net) -> Option<Advertisement> + Clone + use<> {
    let mut text = lanyard_nmos::api_text(&ApiVersion::ALL, options.tls_cert.is_some());
    text.insert("pri".to_owned(), options.priority.to_string());
    let (given, instance) = (options.advertise_address, options.instance.clone());
    let host = options.advertise_host.as_ref().map(ToString::to_string);
    move |own| {
        let address = given.or(match bound.ip() {
            any if any.is_unspecified() => Some(own.addr()),
            IpAddr::V4(one) => Some(one).filter(|one| own.contains(one)),
            IpAddr::V6(_) => None,
        });
        let address = SocketAddrV4::new(address?, bound.port());
        Some(Advertisement {
            instance: instance.clone().unwrap_or_else(|| Advertisement::label_for(address)),
            services: REGISTRATION_SERVICES.into_iter().chain([QUERY_SERVICE]).collect(),
            address,
            host: host.clone(),
            text: text.clone(),
        })
    }
}

fn own_peer(Advertisement { instance, services, address, text, .. }: Advertisement) -> Arc<Peer> {
    let mut peer = Peer::new(OWN_PROTOCOL, PeerId::new(&instance), format!("{OWN_PROTOCOL}:{instance}"));
    peer.addresses = vec![(*address.ip()).into()];
    peer.services = services.iter().map(|service| Service::tcp(service, address.port())).collect();
    peer.attributes = text;
    Arc::new(peer)
}

type OwnPeers = BTreeMap<Ipv4Net, Arc<Peer>>;

fn replace_own(table: &Table, known: &mut OwnPeers, new: OwnPeers, gone: fn(PeerId) -> PeerEvent) {
    for (&subnet, old) in known.iter().filter(|(subnet, old)| new.get(subnet).is_none_or(|new| new.id != old.id)) {
        table.publish(subnet, OWN_PROTOCOL, gone(old.id.clone()));
    }
    for (&subnet, peer) in new.iter().filter(|(subnet, peer)| known.get(subnet) != Some(peer)) {
        table.publish(subnet, OWN_PROTOCOL, PeerEvent::Present(peer.clone()));
    }
    *known = new;
}

async fn follow_networks(mut attached: watch::Receiver<Attached>, mut apply: impl FnMut(&Attached)) {
    attached.mark_changed();
    while attached.changed().await.is_ok() {
        apply(&attached.borrow_and_update());
    }
    std::future::pending().await
}
