//! The one list of reconcilers: what each of them watches, and how the changes reach it.

use std::fmt::Debug;

use futures::StreamExt;
use futures::stream::{self, BoxStream};
use k8s_openapi::api::core::v1::Pod;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::Config;
use kube::{Api, Client, Resource};
use lanyard_cluster::{Change, lease, watch, watch_if_installed};
use lanyard_crds::{Device, labels};
use serde::de::DeserializeOwned;

use crate::devices::Devices;
use crate::exports::{self, Exports};
use crate::index::{self, Index};
use crate::links::{self, LINK_LABEL, Links};
use crate::placement::{NodeLabels, WaitingPods};
use crate::reconcile::Reconciler;
use crate::replacement::Replacement;
use crate::time::Now;
use crate::webhook::rotation::{self, Rotation};
use crate::workloads::{self, Workloads};

/// A change from one of the watches that DNS depends on.
pub enum ZoneInput {
    Index(index::Input),
    Device(Box<Change<Device>>),
}

/// A change from one of the watches that DNS does not depend on.
pub enum OtherInput {
    Exports(exports::Input),
    Links(links::Input),
    Rotation(rotation::Input),
    WaitingPod(Box<Change<Pod>>),
    Workloads(workloads::Input),
}

impl OtherInput {
    /// Whether it ends a list of one of Lanyard's own kinds. A change to a CRD makes its watches list again.
    pub fn is_end_of_list(&self) -> bool {
        match self {
            Self::Links(links::Input::Link(change)) => matches!(**change, Change::Listed(_)),
            Self::Workloads(workloads::Input::Workload(change)) => matches!(**change, Change::Listed(_)),
            _ => false,
        }
    }
}

/// Every reconciler. Those that are turned off are `None`, and watch nothing.
pub struct Reconcilers {
    pub index: Index,
    pub devices: Devices,
    pub exports: Option<Exports>,
    pub links: Option<Links>,
    pub rotation: Option<Rotation>,
    pub node_labels: Option<NodeLabels>,
    pub waiting_pods: Option<WaitingPods>,
    pub workloads: Option<Workloads>,
}

impl Reconcilers {
    /// All of them, as one reconciler.
    pub fn all(&mut self) -> Vec<&mut dyn Reconciler> {
        let mut all: Vec<&mut dyn Reconciler> = vec![&mut self.index, &mut self.devices];
        all.extend(self.exports.as_mut().map(|exports| exports as &mut dyn Reconciler));
        all.extend(self.links.as_mut().map(|links| links as &mut dyn Reconciler));
        all.extend(self.rotation.as_mut().map(|rotation| rotation as &mut dyn Reconciler));
        all.extend(self.node_labels.as_mut().map(|labels| labels as &mut dyn Reconciler));
        all.extend(self.waiting_pods.as_mut().map(|pods| pods as &mut dyn Reconciler));
        all.extend(self.workloads.as_mut().map(|workloads| workloads as &mut dyn Reconciler));
        all
    }

    /// The watches that feed the index and the Devices. `namespace` is the operator's own.
    pub fn zone_watches(client: &Client, namespace: &str) -> BoxStream<'static, ZoneInput> {
        let inputs = [
            inputs(Api::all(client.clone()), Config::default(), index::Input::Peer),
            inputs(Api::all(client.clone()), Config::default(), index::Input::Site),
            inputs(Api::all(client.clone()), Config::default(), index::Input::Node),
            inputs(Api::namespaced(client.clone(), namespace), Config::default(), index::Input::Lease),
        ];
        let devices = watch_if_installed(Api::all(client.clone()), Config::default());
        stream::select(stream::select_all(inputs).map(ZoneInput::Index), devices.map(Box::new).map(ZoneInput::Device))
            .boxed()
    }

    /// The watches that feed the other reconcilers.
    pub fn other_watches(&self, client: &Client, namespace: &str) -> BoxStream<'static, OtherInput> {
        let mut watches = Vec::new();
        if self.exports.is_some() {
            let (label, value) = exports::MANAGED_BY;
            let own = Config::default().labels(&format!("{label}={value}"));
            let services = inputs(Api::all(client.clone()), Config::default(), exports::Input::Service);
            let slices = inputs(Api::all(client.clone()), own, exports::Input::Slice);
            watches.push(stream::select(services, slices).map(OtherInput::Exports).boxed());
        }
        if self.links.is_some() {
            let of_links = Config::default().labels(LINK_LABEL);
            let owner = Config::default().fields(&format!("metadata.name={}", lease::OWNER));
            let of_links = [
                inputs(Api::all(client.clone()), Config::default(), links::Input::Link),
                inputs(Api::namespaced(client.clone(), namespace), of_links.clone(), links::Input::Deployment),
                inputs(Api::namespaced(client.clone(), namespace), of_links, links::Input::Pod),
                inputs(Api::namespaced(client.clone(), namespace), owner, links::Input::Owner),
            ];
            watches.push(stream::select_all(of_links).map(OtherInput::Links).boxed());
        }
        if self.rotation.is_some() {
            let named = Config::default().fields(&format!("metadata.name={}", rotation::NAME));
            let secret = inputs(Api::namespaced(client.clone(), namespace), named.clone(), rotation::Input::Secret);
            let configuration = inputs(Api::all(client.clone()), named, rotation::Input::Configuration);
            watches.push(stream::select(secret, configuration).map(OtherInput::Rotation).boxed());
        }
        if self.waiting_pods.is_some() {
            let waiting = Config::default().labels(labels::WAITING);
            watches.push(inputs(Api::all(client.clone()), waiting, OtherInput::WaitingPod));
        }
        if let Some(workloads) = &self.workloads {
            let all = watch_if_installed(Api::all(client.clone()), Config::default()).map(Box::new);
            watches.push(all.map(workloads::Input::Workload).map(OtherInput::Workloads).boxed());
            for namespace in workloads.namespaces() {
                let namespace = namespace.clone();
                let own = Config::default().labels(labels::DEPLOYMENT);
                let deployments = watch(Api::namespaced(client.clone(), &namespace), own);
                let input = move |change| workloads::Input::Deployment(namespace.clone(), Box::new(change));
                watches.push(deployments.map(input).map(OtherInput::Workloads).boxed());
            }
        }
        stream::select_all(watches).boxed()
    }

    /// Takes in a change for the index, and returns the PeerNodes that it created, changed or deleted.
    pub fn observe(&mut self, now: Now, input: index::Input) -> Vec<Replacement> {
        let now = now.instant;
        match (&mut self.links, &input) {
            (Some(links), index::Input::Site(change)) => links.observe_site(now, change),
            (Some(links), index::Input::Lease(change)) => links.observe_lease(now, change),
            _ => {}
        }
        match (&mut self.node_labels, &input) {
            (Some(labels), index::Input::Node(change)) => labels.observe_node(now, change),
            (Some(labels), index::Input::Lease(change)) => labels.observe_lease(now, change),
            _ => {}
        }
        let replacements = self.index.observe(now, input);
        for replacement in &replacements {
            self.devices.replace_peer(now, replacement);
        }
        self.devices.peers_are_synced = self.index.is_synced();
        if let Some(exports) = &mut self.exports {
            for replacement in &replacements {
                exports.replace(now, replacement);
            }
            exports.peers_are_synced = self.index.is_synced();
        }
        if let Some(links) = &mut self.links {
            links.index_is_synced = self.index.is_synced();
        }
        if let Some(pods) = &mut self.waiting_pods {
            for replacement in &replacements {
                pods.replace(now, replacement);
            }
            pods.peers_are_synced = self.index.is_synced();
        }
        if let Some(workloads) = &mut self.workloads {
            for replacement in &replacements {
                workloads.replace(now, replacement, self.devices.is_candidate(&replacement.name));
            }
            workloads.peers_are_synced = self.index.is_synced();
            workloads.trusted_from = Some(self.index.leases().trusted_from(now));
        }
        replacements
    }

    /// Takes in a change for any other reconciler.
    pub fn observe_other(&mut self, now: Now, input: OtherInput) {
        match (input, self) {
            (OtherInput::Exports(input), Self { exports: Some(exports), index, .. }) => {
                exports.observe(now.instant, input, index.peers());
            }
            (OtherInput::Links(input), Self { links: Some(links), .. }) => links.observe(now.instant, input),
            (OtherInput::Rotation(input), Self { rotation: Some(rotation), .. }) => rotation.observe(now, input),
            (OtherInput::WaitingPod(change), Self { waiting_pods: Some(pods), index, .. }) => {
                pods.observe(now.instant, *change, index.peers());
            }
            (OtherInput::Workloads(input), Self { workloads: Some(workloads), index, .. }) => {
                workloads.observe(now.instant, input, index.peers());
            }
            _ => {}
        }
    }

    /// Prepares them to write. Call it when this replica begins to lead.
    pub fn begin_leading(&mut self, now: Now) {
        self.devices.begin_leading(now.instant);
        if let Some(links) = &mut self.links {
            links.restart_periods(now.instant);
        }
        if let Some(workloads) = &mut self.workloads {
            workloads.restart_periods(now.instant);
        }
    }

    /// Looks at what changes with time alone. Call it about once a second.
    pub fn do_chores(&mut self, now: Now) {
        self.index.do_chores(now.instant);
        if let Some(rotation) = &mut self.rotation {
            rotation.review(now);
        }
        if let Some(workloads) = &mut self.workloads {
            workloads.trusted_from = Some(self.index.leases().trusted_from(now.instant));
        }
    }
}

/// A watch whose changes are wrapped as one kind of input.
fn inputs<K, I: 'static>(
    api: Api<DeserializeGuard<K>>,
    config: Config,
    wrap: fn(Box<Change<K>>) -> I,
) -> BoxStream<'static, I>
where
    K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static,
{
    watch(api, config).map(move |change| wrap(Box::new(change))).boxed()
}
