//! Where each kind of cluster keeps its DNS, and how a zone is added there.

use k8s_openapi::api::core::v1::Service;
use kube::{Api, Client};
use lanyard_cluster::call;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Platform {
    Kubernetes,
    K3s,
    OpenShift,
}

impl Platform {
    /// Tells the platform by what it has. One that cannot be told counts as plain Kubernetes.
    pub async fn detect(client: &Client) -> Self {
        let services = Api::<Service>::namespaced(client.clone(), Self::OpenShift.dns_namespace());
        if call(services.get_metadata(Self::OpenShift.dns_service())).await.is_ok() {
            return Self::OpenShift;
        }
        let version = call(client.apiserver_version()).await;
        if version.is_ok_and(|version| version.git_version.contains("k3s")) { Self::K3s } else { Self::Kubernetes }
    }

    pub fn dns_namespace(self) -> &'static str {
        if self == Self::OpenShift { "openshift-dns" } else { "kube-system" }
    }

    pub fn dns_service(self) -> &'static str {
        if self == Self::OpenShift { "dns-default" } else { "kube-dns" }
    }

    /// The port on which the pods of the cluster's DNS listen.
    pub fn dns_port(self) -> u16 {
        if self == Self::OpenShift { 5353 } else { 53 }
    }

    /// How to have the cluster's DNS forward the zone. `namespace` is Lanyard's.
    pub fn advice_on_forwarding(self, namespace: &str) -> String {
        let notes = format!("helm get notes lanyard -n {namespace}");
        match self {
            Self::Kubernetes => format!("put in the block from: {notes}"),
            Self::K3s => format!(
                "k3s rewrites the ConfigMap coredns, so make lanyard.server in kube-system/coredns-custom the block \
                 from: {notes}"
            ),
            Self::OpenShift => {
                format!("run `oc edit dns.operator/default`, and add to spec.servers the entry from: {notes}")
            }
        }
    }
}
