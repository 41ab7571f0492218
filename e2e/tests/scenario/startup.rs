//! What the daemons say when something that they need is missing.

use anyhow::Result;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::{Cluster, Lab, programs, wait_until};

use crate::scenarios;

scenarios![missing_crds_and_rbac_are_named_and_waited_for];

fn missing_crds_and_rbac_are_named_and_waited_for(lab: &Lab) -> Result<()> {
    let cluster = Cluster::empty(lab)?;
    let lan = lab.lan("192.168.1")?;
    let chart = programs::source("charts/lanyard").display().to_string();
    cluster.helm(&format!("install lanyard {chart} --create-namespace --set crds.install=false"))?;
    cluster.kubectl("delete clusterrolebinding lanyard-operator lanyard-sidecar")?;
    let operator = Operator::spawn(lab, &cluster.kubeconfig_for("lanyard-operator")?, "")?;
    let kubeconfig = cluster.kubeconfig_for("lanyard-sidecar")?;
    let sidecar = Sidecar::spawn(lab, &cluster.node(&lan, 11)?, &kubeconfig, "run --namespace lanyard")?;
    let both_say = |message: &str| {
        operator.process.wait_for_log(message)?;
        sidecar.process.wait_for_log(message)?;
        wait_until("/readyz says why", || {
            Ok(operator.get("/readyz")?.contains(message) && sidecar.get("/readyz")?.contains(message))
        })
    };

    both_say("an RBAC permission is missing")?;
    cluster.helm(&format!("upgrade lanyard {chart} --set crds.install=false"))?;
    both_say("does not know Lanyard's CRDs")?;
    assert!(operator.dns.dig("a.b.local.peers.internal")?.contains("SERVFAIL"));
    assert_eq!((operator.get("/healthz")?, sidecar.get("/v1/peers")?), ("ok\n".into(), "[]".into()));

    cluster.kubectl(&format!("apply -f {}", programs::source("crds/manifests").display()))?;
    wait_until("both are ready", || Ok(operator.get("/readyz")? == "ok\n" && sidecar.get("/readyz")? == "ok\n"))?;
    operator.dns.wait_for_absence("a.b.local.peers.internal")
}
