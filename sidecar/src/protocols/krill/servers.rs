//! Every Krill peer that is heard, what the user has said of it, and the job that follows from the two.
//!
//! A beacon only ever says where a server is. The user decides, by its installId, whether it gets a credential, and its
//! certificate proves whether it is that server. Several senders may claim one installId, so each is kept under the id
//! of its row in the engine.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ipnet::Ipv4Net;
use lanyard_discovery::krill::{InstallId, Node, PROTOCOL, Pins};
use lanyard_discovery::{PeerEvent, PeerId};
use tokio::sync::{broadcast, watch};
use tokio_util::task::AbortOnDropHandle;

use super::credentials::{Credential, Credentials};
use super::heard::{CERTIFICATE, Heard, Job, OnNetwork, describe};
use super::job::{self, Failure, Plan, Progress};
use crate::config::state_file;
use crate::net::tls::Fingerprint;
use crate::peers::{Directory, Table};
use crate::protocols::context::MalformedCounter;

/// A follower that falls this many updates behind gets a new snapshot instead.
const BACKLOG: usize = 1024;

/// A change in the servers' nodes.
#[derive(Clone)]
pub enum Update {
    /// One node of this server has changed.
    Node(PeerId, Arc<Node>),
    /// More than one node may have changed, so a follower needs a new snapshot.
    Snapshot,
}

/// The state that Krill's drivers, jobs and routes share.
pub struct Servers {
    state: Mutex<State>,
    table: Arc<Table>,
    malformed: MalformedCounter,
    state_file: Option<PathBuf>,
    /// The PINs for the engines, from the folder of credentials and from `POST /trust`.
    pins: watch::Sender<Pins>,
    /// The changes in the nodes. Sending fails only when nobody follows them, so its result is ignored.
    pub updates: broadcast::Sender<Update>,
}

#[derive(Default)]
struct State {
    credentials: Credentials,
    /// The credentials that were given by `POST /trust`.
    posted: BTreeMap<InstallId, Credential>,
    /// The credential that each server has refused, with the status that it answered. It is not sent to that server
    /// again, unless `POST /trust` says so.
    refused: BTreeMap<PeerId, (Credential, u16)>,
    /// The certificate that each server must show.
    pinned: BTreeMap<InstallId, Fingerprint>,
    /// No job starts before the cluster has said which certificates are pinned.
    may_connect: bool,
    heard: BTreeMap<PeerId, Heard>,
}

/// Why a server cannot be trusted.
#[derive(Debug, PartialEq, Eq)]
pub enum TrustError {
    /// No beacon of a server with that id has been heard.
    NotHeard,
    /// No credential was given, and the folder has none for it.
    NoCredential,
}

impl Servers {
    /// Reads the pinned certificates from `state_file`. No job starts until [`connect`](Self::connect) is called.
    pub fn new(
        credentials: Credentials,
        state_file: Option<PathBuf>,
        table: Arc<Table>,
        malformed: MalformedCounter,
    ) -> anyhow::Result<Arc<Self>> {
        let saved: BTreeMap<String, Fingerprint> = match &state_file {
            Some(path) => state_file::load(path)?,
            None => BTreeMap::new(),
        };
        let pinned = saved.into_iter().filter_map(|(id, certificate)| Some((id.parse().ok()?, certificate))).collect();
        let pins = watch::Sender::new(credentials.pins.clone());
        let updates = broadcast::Sender::new(BACKLOG);
        let state = Mutex::new(State { credentials, pinned, ..State::default() });
        Ok(Arc::new(Self { state, table, malformed, state_file, pins, updates }))
    }

    /// Runs jobs, and follows the credentials and the certificates that are pinned in the cluster. It never ends.
    pub async fn connect(self: Arc<Self>, mut credentials: watch::Receiver<Credentials>, mut directory: Directory) {
        loop {
            self.refresh(&mut credentials, &directory);
            tokio::select! {
                Ok(()) = credentials.changed() => {}
                () = directory.changed() => {}
            }
        }
    }

    /// Takes in the current credentials and the cluster's pinned certificates, and reconciles every peer with them.
    fn refresh(self: &Arc<Self>, credentials: &mut watch::Receiver<Credentials>, directory: &Directory) {
        let mut state = self.lock();
        let mirror = directory.read();
        state.credentials = credentials.borrow_and_update().clone();
        state.may_connect = mirror.is_synced;
        for spec in mirror.objects.values().map(|object| &object.spec) {
            if let Ok(id) = spec.shared_id().unwrap_or(&spec.id).parse()
                && let Some(certificate) = spec.attributes.get(CERTIFICATE)
                && let Ok(certificate) = certificate.parse()
            {
                state.pinned.entry(id).or_insert(certificate);
            }
        }
        self.share_pins(&state);
        let ids: Vec<PeerId> = state.heard.keys().cloned().collect();
        for id in &ids {
            self.reconcile(&mut state, id);
        }
    }

    /// Follows the PINs that an engine should use.
    pub fn pins(&self) -> watch::Receiver<Pins> {
        self.pins.subscribe()
    }

    /// Takes in an event from the engine on `subnet`.
    pub fn hear(self: &Arc<Self>, subnet: Ipv4Net, event: PeerEvent) {
        let id = event.id().clone();
        let mut state = self.lock();
        match event {
            PeerEvent::Present(peer) if !self.table.ignores(&peer) => {
                let Ok(install_id) = peer.claimed_id().as_str().parse() else { return };
                let heard = state.heard.entry(id.clone()).or_insert_with(|| Heard::new(install_id));
                heard.networks.insert(subnet, OnNetwork { from_beacons: peer, published: None });
            }
            gone_or_ignored => {
                if let Some(heard) = state.heard.get_mut(&id) {
                    heard.networks.remove(&subnet);
                }
                self.table.publish(subnet, PROTOCOL, gone_or_ignored);
            }
        }
        self.reconcile(&mut state, &id);
    }

    /// Trusts a server with `credential`, or else with one that is already known. `accepts_change` pins the certificate
    /// that has been reported as changed, and no other.
    pub fn trust(
        self: &Arc<Self>,
        id: &InstallId,
        credential: Option<Credential>,
        accepts_change: bool,
    ) -> Result<(), TrustError> {
        let mut state = self.lock();
        let servers = state.heard.iter().filter(|(_, heard)| heard.install_id == *id && heard.server().is_some());
        let rows: Vec<PeerId> = servers.clone().map(|(row, _)| row.clone()).collect();
        if rows.is_empty() {
            return Err(TrustError::NotHeard);
        }
        let mut outcomes = servers.map(|(_, heard)| &heard.outcome);
        // With two servers under one id, nothing says whose certificate the user means.
        let changed = match (outcomes.next(), outcomes.next()) {
            (Some(Some(Err(Failure::Changed(shown)))), None) => Some(shown.clone()),
            _ => None,
        };
        if credential.is_some() || state.credential(id).is_none() {
            let credential = credential.or(state.credentials.shared.clone()).ok_or(TrustError::NoCredential)?;
            state.posted.insert(id.clone(), credential);
        }
        if accepts_change && let Some(shown) = changed {
            self.pin_certificate(&mut state, id, shown);
        }
        self.share_pins(&state);
        for row in &rows {
            state.refused.remove(row);
            self.reconcile(&mut state, row);
        }
        Ok(())
    }

    /// The nodes of each server that has been synced.
    pub fn nodes(&self) -> BTreeMap<String, Vec<Arc<Node>>> {
        let state = self.lock();
        let mut all = BTreeMap::new();
        for (id, heard) in &state.heard {
            if let Some(nodes) = &heard.nodes {
                all.insert(id.to_string(), nodes.all().cloned().collect());
            }
        }
        all
    }

    /// Takes in what a server's job reports.
    fn progress(self: &Arc<Self>, id: &PeerId, progress: Progress) {
        let mut guard = self.lock();
        let state = &mut *guard;
        let Some(heard) = state.heard.get_mut(id) else { return };
        match progress {
            Progress::Certificate(certificate) => {
                let install_id = heard.install_id.clone();
                if !state.pinned.contains_key(&install_id) {
                    self.pin_certificate(state, &install_id, certificate);
                }
                // A namesake's job may be on its first contact too, and must now expect this certificate.
                let namesakes = state.heard.iter().filter(|(_, heard)| heard.install_id == install_id);
                for row in namesakes.map(|(row, _)| row.clone()).collect::<Vec<_>>() {
                    self.reconcile(state, &row);
                }
                return;
            }
            Progress::Nodes(nodes) => {
                heard.nodes = Some(nodes);
                let _ = self.updates.send(Update::Snapshot);
            }
            Progress::Streaming => heard.outcome = Some(Ok(())),
            Progress::Node(node) => {
                let node = Arc::new(node);
                let nodes = heard.nodes.get_or_insert_default();
                let count = nodes.all().len();
                match nodes.apply(node.clone()) {
                    Ok(()) => {
                        let _ = self.updates.send(Update::Node(id.clone(), node));
                    }
                    Err(_) => self.malformed.count(PROTOCOL),
                }
                // Most updates only give a node a new value, which changes no attribute of the peer.
                if nodes.all().len() == count {
                    return;
                }
            }
            Progress::Malformed(count) => {
                for _ in 0..count {
                    self.malformed.count(PROTOCOL);
                }
                return;
            }
            Progress::Failed(failure) => {
                if let Failure::Auth(status) = &failure
                    && let Some(job) = &heard.job
                {
                    state.refused.insert(id.clone(), (job.plan.credential.clone(), *status));
                }
                if heard.outcome != Some(Err(failure.clone())) {
                    let (_, reason) = describe(&failure);
                    tracing::warn!(server = %id, "a Krill handshake failed: {reason}");
                }
                heard.outcome = Some(Err(failure));
            }
        }
        self.reconcile(state, id);
    }

    /// Pins a server's certificate, and saves all the pinned ones if there is a state file.
    fn pin_certificate(&self, state: &mut State, id: &InstallId, certificate: Fingerprint) {
        tracing::info!(server = %id, %certificate, "pinned a Krill server's certificate");
        state.pinned.insert(id.clone(), certificate);
        if let Some(path) = &self.state_file {
            let all: BTreeMap<String, &Fingerprint> =
                state.pinned.iter().map(|(id, certificate)| (id.to_string(), certificate)).collect();
            state_file::save(path, &all);
        }
    }

    /// Gives the engines the current PINs, if those have changed.
    fn share_pins(&self, state: &State) {
        let mut pins = state.credentials.pins.clone();
        for (id, credential) in &state.posted {
            if let Credential::Pin(pin) = credential {
                pins.own.insert(id.clone(), pin.clone());
            }
        }
        self.pins.send_if_modified(|current| {
            let is_changed = *current != pins;
            *current = pins;
            is_changed
        });
    }

    /// Starts, replaces or ends a peer's job, and brings the table up to date.
    fn reconcile(self: &Arc<Self>, state: &mut State, id: &PeerId) {
        let Some(Heard { install_id, .. }) = state.heard.get(id) else { return };
        let credential = state.credential(install_id).cloned();
        let certificate = state.credentials.certificates.get(install_id).or(state.pinned.get(install_id)).cloned();
        // A refusal is forgotten once the server's credential has changed.
        state.refused.retain(|other, (refused, _)| other != id || Some(&*refused) == credential.as_ref());
        let refusal = state.refused.get(id).map(|&(_, status)| Failure::Auth(status));
        let Some(heard) = state.heard.get_mut(id) else { return };

        let may_start = refusal.is_none() && state.may_connect;
        let plan = match (heard.server(), &credential) {
            (Some((address, session)), Some(credential)) if may_start => {
                Some(Plan { address, session, credential: credential.clone(), certificate: certificate.clone() })
            }
            _ => None,
        };
        if heard.job.as_ref().map(|job| &job.plan) != plan.as_ref() {
            heard.job = plan.map(|plan| self.start_job(id, plan));
            heard.outcome = None;
            if heard.job.is_none() && heard.nodes.is_some() {
                heard.nodes = None;
                let _ = self.updates.send(Update::Snapshot);
            }
        }

        let attributes = heard.attributes(credential.is_some(), refusal, certificate);
        heard.publish(&self.table, &attributes);
        if heard.networks.is_empty() {
            state.heard.remove(id);
        }
    }

    fn start_job(self: &Arc<Self>, id: &PeerId, plan: Plan) -> Job {
        let servers = self.clone();
        let id = id.clone();
        let task = tokio::spawn(job::run(plan.clone(), move |progress| servers.progress(&id, progress)));
        Job { plan, _task: AbortOnDropHandle::new(task) }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// The credential to send to a server. One from `POST /trust` overrides the folder's.
    fn credential(&self, id: &InstallId) -> Option<&Credential> {
        self.posted.get(id).or(self.credentials.own.get(id))
    }
}
