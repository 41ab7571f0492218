//! Every Krill peer that is heard, what the user has said of it, and the job that follows from the two.
//!
//! A beacon only ever says where a server is. Whether it gets a credential is the user's word, by its installId, and
//! whether it is that server is its certificate's.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ipnet::Ipv4Net;
use lanyard_discovery::krill::{InstallId, Node, Nodes, PROTOCOL, Pins};
use lanyard_discovery::{Peer, PeerEvent};
use tokio::sync::{broadcast, watch};
use tokio_util::task::AbortOnDropHandle;

use super::credentials::{Credential, Credentials};
use super::job::{self, Failure, Plan, Progress};
use super::tls::Fingerprint;
use crate::config::state_file;
use crate::peers::{Directory, Table};
use crate::protocols::context::MalformedCounter;

/// The attribute that keeps a pin, so that it outlasts this sidecar and holds for the others.
const CERTIFICATE: &str = "certificate";
const BACKLOG: usize = 1024;

/// A node of a server, or `None` when more than that has changed.
pub type Update = Option<(InstallId, Arc<Node>)>;

pub struct Servers {
    state: Mutex<State>,
    table: Arc<Table>,
    malformed: MalformedCounter,
    state_file: Option<PathBuf>,
    pins: watch::Sender<Pins>,
    pub updates: broadcast::Sender<Update>,
}

#[derive(Default)]
struct State {
    credentials: Credentials,
    /// From `POST /trust`.
    posted: BTreeMap<InstallId, Credential>,
    /// It is not sent again.
    refused: BTreeMap<InstallId, (Credential, u16)>,
    pinned: BTreeMap<InstallId, Fingerprint>,
    /// No job starts before the cluster has said which certificates are pinned.
    may_connect: bool,
    heard: BTreeMap<InstallId, Heard>,
}

#[derive(Default)]
struct Heard {
    /// By network: the engine's account, and the one that the table has.
    peers: BTreeMap<Ipv4Net, (Arc<Peer>, Option<Arc<Peer>>)>,
    job: Option<(Plan, AbortOnDropHandle<()>)>,
    /// `None` until the job has got somewhere.
    outcome: Option<Result<(), Failure>>,
    nodes: Option<Nodes>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Distrust {
    NotHeard,
    NoCredential,
}

impl Servers {
    /// They only listen, until [`connect`](Self::connect).
    pub fn new(
        credentials: Credentials,
        state_file: Option<PathBuf>,
        table: Arc<Table>,
        malformed: MalformedCounter,
    ) -> anyhow::Result<Arc<Self>> {
        let saved: BTreeMap<String, Fingerprint> =
            state_file.as_deref().map(state_file::load).transpose()?.unwrap_or_default();
        let pinned = saved.into_iter().filter_map(|(id, pin)| Some((id.parse().ok()?, pin))).collect();
        let (pins, updates) = (watch::Sender::new(credentials.pins.clone()), broadcast::Sender::new(BACKLOG));
        let state = Mutex::new(State { credentials, pinned, ..State::default() });
        Ok(Arc::new(Self { state, table, malformed, state_file, pins, updates }))
    }

    /// Runs jobs, and follows the credentials and the cluster's pins. It never ends.
    pub async fn connect(self: Arc<Self>, mut credentials: watch::Receiver<Credentials>, mut directory: Directory) {
        loop {
            {
                let (mut state, mirror) = (self.lock(), directory.read());
                (state.credentials, state.may_connect) = (credentials.borrow_and_update().clone(), mirror.is_synced);
                for spec in mirror.objects.values().map(|object| &object.spec) {
                    if let (Ok(id), Some(Ok(pin))) =
                        (spec.id.parse(), spec.attributes.get(CERTIFICATE).map(|pin| pin.parse()))
                    {
                        state.pinned.entry(id).or_insert(pin);
                    }
                }
                self.share_pins(&state);
                state.heard.keys().cloned().collect::<Vec<_>>().iter().for_each(|id| self.reconcile(&mut state, id));
            }
            tokio::select! {
                Ok(()) = credentials.changed() => {}
                () = directory.changed() => {}
            }
        }
    }

    pub fn pins(&self) -> watch::Receiver<Pins> {
        self.pins.subscribe()
    }

    pub fn hear(self: &Arc<Self>, subnet: Ipv4Net, event: PeerEvent) {
        let Ok(id) = event.id().as_str().parse::<InstallId>() else { return };
        let mut state = self.lock();
        let peers = &mut state.heard.entry(id.clone()).or_default().peers;
        match event {
            PeerEvent::Present(peer) => drop(peers.insert(subnet, (peer, None))),
            gone => {
                peers.remove(&subnet);
                self.table.publish(subnet, PROTOCOL, gone);
            }
        }
        self.reconcile(&mut state, &id);
    }

    /// `accepts_change` pins the certificate that has been reported as changed, and no other.
    pub fn trust(
        self: &Arc<Self>,
        id: &InstallId,
        credential: Option<Credential>,
        accepts_change: bool,
    ) -> Result<(), Distrust> {
        let mut state = self.lock();
        let heard = state.heard.get(id).filter(|heard| heard.server().is_some()).ok_or(Distrust::NotHeard)?;
        let changed = if let Some(Err(Failure::Changed(shown))) = &heard.outcome { Some(shown.clone()) } else { None };
        if credential.is_some() || state.credential(id).is_none() {
            let credential = credential.or(state.credentials.shared.clone()).ok_or(Distrust::NoCredential)?;
            state.posted.insert(id.clone(), credential);
        }
        if let Some(shown) = changed.filter(|_| accepts_change) {
            self.pin(&mut state, id, shown);
        }
        self.share_pins(&state);
        self.reconcile(&mut state, id);
        Ok(())
    }

    /// The nodes of each server that has been synced.
    pub fn nodes(&self) -> BTreeMap<String, Vec<Arc<Node>>> {
        let state = self.lock();
        state
            .heard
            .iter()
            .filter_map(|(id, heard)| Some((id.to_string(), heard.nodes.as_ref()?.all().cloned().collect())))
            .collect()
    }

    fn progress(self: &Arc<Self>, id: &InstallId, progress: Progress) {
        let mut guard = self.lock();
        let state = &mut *guard;
        let Some(heard) = state.heard.get_mut(id) else { return };
        let before = heard.outcome.clone();
        match progress {
            Progress::Certificate(pin) => self.pin(state, id, pin),
            Progress::Nodes(nodes) => {
                heard.nodes = Some(nodes);
                let _ = self.updates.send(None);
            }
            Progress::Streaming => heard.outcome = Some(Ok(())),
            Progress::Node(node) => {
                let (node, nodes) = (Arc::new(node), heard.nodes.get_or_insert_default());
                let count = nodes.all().len();
                match nodes.apply(node.clone()) {
                    Ok(()) => _ = self.updates.send(Some((id.clone(), node))),
                    Err(_) => self.malformed.count(PROTOCOL),
                }
                // Most updates are new values, which the summary does not have.
                if nodes.all().len() == count {
                    return;
                }
            }
            Progress::Malformed(count) => {
                return (0..count).for_each(|_| self.malformed.count(PROTOCOL));
            }
            Progress::Failed(failure) => {
                if let (Failure::Auth(status), Some((plan, _))) = (&failure, &heard.job) {
                    state.refused.insert(id.clone(), (plan.credential.clone(), *status));
                }
                if before != Some(Err(failure.clone())) {
                    tracing::warn!(server = %id, "a Krill handshake failed: {}", describe(&failure).1);
                }
                heard.outcome = Some(Err(failure));
            }
        }
        self.reconcile(state, id);
    }

    fn pin(&self, state: &mut State, id: &InstallId, pin: Fingerprint) {
        tracing::info!(server = %id, certificate = %pin, "pinned a Krill server's certificate");
        state.pinned.insert(id.clone(), pin);
        let all: BTreeMap<String, &Fingerprint> = state.pinned.iter().map(|(id, pin)| (id.to_string(), pin)).collect();
        self.state_file.iter().for_each(|path| state_file::save(path, &all));
    }

    fn share_pins(&self, state: &State) {
        let mut pins = state.credentials.pins.clone();
        let posted = state.posted.iter().filter_map(|(id, posted)| {
            if let Credential::Pin(pin) = posted { Some((id.clone(), pin.clone())) } else { None }
        });
        pins.own.extend(posted);
        self.pins.send_if_modified(|old| std::mem::replace(old, pins) != *old);
    }

    /// Starts, replaces or ends a peer's job, and brings the table up to date.
    fn reconcile(self: &Arc<Self>, state: &mut State, id: &InstallId) {
        let credential = state.credential(id).cloned();
        let certificate = state.credentials.certificates.get(id).or(state.pinned.get(id)).cloned();
        state.refused.retain(|other, (refused, _)| other != id || Some(&*refused) == credential.as_ref());
        let refusal = state.refused.get(id).map(|&(_, status)| Failure::Auth(status));
        let Some(heard) = state.heard.get_mut(id) else { return };

        let usable = credential.clone().filter(|_| refusal.is_none() && state.may_connect);
        let plan = heard.server().zip(usable);
        let plan = plan.map(|((address, session), credential)| Plan {
            address,
            session,
            credential,
            certificate: certificate.clone(),
        });
        if heard.job.as_ref().map(|(plan, _)| plan) != plan.as_ref() {
            let (servers, server) = (self.clone(), id.clone());
            let start = |plan: Plan| {
                (
                    plan.clone(),
                    AbortOnDropHandle::new(tokio::spawn(job::run(plan, move |step| servers.progress(&server, step)))),
                )
            };
            (heard.job, heard.outcome) = (plan.map(start), None);
            if heard.job.is_none() && heard.nodes.take().is_some() {
                let _ = self.updates.send(None);
            }
        }

        let summary = heard.summary(credential.is_some(), refusal, certificate);
        for (&subnet, (bare, shown)) in &mut heard.peers {
            let mut peer = Peer::clone(bare);
            peer.attributes.extend(summary.clone());
            if shown.as_deref() != Some(&peer) {
                self.table.publish(subnet, PROTOCOL, PeerEvent::Present(shown.insert(Arc::new(peer)).clone()));
            }
        }
        if heard.peers.is_empty() {
            state.heard.remove(id);
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn credential(&self, id: &InstallId) -> Option<&Credential> {
        self.posted.get(id).or(self.credentials.own.get(id))
    }
}

impl Heard {
    /// Its address and its session, unless it is an app.
    fn server(&self) -> Option<(SocketAddr, Option<String>)> {
        let (peer, _) = self.peers.values().next()?;
        Some((SocketAddr::new(*peer.addresses.first()?, peer.services.first()?.port), peer.session.clone()))
    }

    fn summary(
        &self,
        has_credential: bool,
        refusal: Option<Failure>,
        pin: Option<Fingerprint>,
    ) -> BTreeMap<String, String> {
        let outcome = refusal.map(Err).or(self.outcome.clone());
        let (handshake, error) = match &outcome {
            _ if !has_credential => ("no-credential", String::new()),
            None => ("connecting", String::new()),
            Some(Ok(())) => ("success", String::new()),
            Some(Err(failure)) => describe(failure),
        };
        let attributes = [
            ("handshake", self.server().map(|_| handshake.to_owned())),
            ("error", Some(error)),
            (CERTIFICATE, pin.map(|pin| pin.to_string())),
            (
                "offeredCertificate",
                if let Some(Err(Failure::Changed(shown))) = outcome { Some(shown.to_string()) } else { None },
            ),
            ("nodes", self.nodes.as_ref().map(|nodes| nodes.all().len().to_string())),
            ("nodeTypes", self.nodes.as_ref().map(Nodes::summary)),
        ];
        attributes
            .into_iter()
            .filter_map(|(key, value)| Some((key.to_owned(), value.filter(|value| !value.is_empty())?)))
            .collect()
    }
}

fn describe(failure: &Failure) -> (&'static str, String) {
    match failure {
        Failure::Network(reason) => ("network-error", reason.clone()),
        Failure::Auth(status) => {
            ("auth-error", format!("the credential was refused with {status}, and is not sent again"))
        }
        Failure::Changed(_) => (
            "certificate-error",
            "the certificate has changed; accept offeredCertificate if it is the server's".to_owned(),
        ),
        Failure::Inconsistent => {
            ("certificate-error", "GET /trust gives another certificate than the server uses".to_owned())
        }
    }
}
