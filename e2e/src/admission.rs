//! Ways to make the real API server refuse, alter or delay writes.

use std::net::TcpListener;

use anyhow::Result;
use serde_json::{Value, json};

use crate::cluster::{Cluster, NAMESPACE};
use crate::wait_until;

const GROUP_VERSION: &str = "admissionregistration.k8s.io/v1";

/// An admission policy that is in force.
#[must_use = "the policy stays until it is lifted"]
pub struct Policy;

impl Policy {
    /// The words in which the policy refuses a write.
    pub const MESSAGE: &str = "house rules";

    /// Refuses, with 403, each write to one of `resources` for whose `object` the CEL `condition` holds.
    pub fn refuse(cluster: &Cluster<'_>, resources: &[&str], condition: &str) -> Result<Self> {
        // It also refuses one ConfigMap, which shows when it has come into force.
        let resources = [resources, &["configmaps"]].concat();
        let expression = format!("object.kind == 'ConfigMap' ? object.metadata.name != 'probe' : !({condition})");
        let validation = json!({"expression": expression, "reason": "Forbidden", "message": Self::MESSAGE});
        let policy = json!({"matchConstraints": {"resourceRules": [rule(&resources)]}, "validations": [validation]});
        let binding = json!({"policyName": "house", "validationActions": ["Deny"]});
        for (kind, spec) in [("ValidatingAdmissionPolicy", policy), ("ValidatingAdmissionPolicyBinding", binding)] {
            let object =
                json!({"apiVersion": GROUP_VERSION, "kind": kind, "metadata": {"name": "house"}, "spec": spec});
            cluster.apply(&object.to_string())?;
        }
        wait_until("the policy is in force", || {
            let probe = cluster.kubectl("create configmap probe --dry-run=server");
            Ok(probe.is_err_and(|error| error.to_string().contains(Self::MESSAGE)))
        })?;
        Ok(Self)
    }

    /// Admits everything again.
    pub fn lift(self, cluster: &Cluster<'_>) -> Result<()> {
        cluster.kubectl("delete validatingadmissionpolicybinding,validatingadmissionpolicy house")?;
        Ok(())
    }
}

/// A webhook that never answers. The API server waits for it, and then goes on without it.
pub struct Delay {
    _listener: TcpListener,
}

impl Delay {
    /// Makes each write of Lanyard's objects and Leases take this many seconds. It replaces any earlier delay.
    pub fn start(cluster: &Cluster<'_>, seconds: u8) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let webhook = json!({
            "name": "delay.lanyard.test",
            "clientConfig": {"url": format!("https://{}/", listener.local_addr()?)},
            "rules": [rule(&["peernodes", "peernodes/status", "leases"])],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": NAMESPACE}},
            "timeoutSeconds": seconds,
            "failurePolicy": "Ignore",
            "sideEffects": "None",
            "admissionReviewVersions": ["v1"],
        });
        let kind = "ValidatingWebhookConfiguration";
        let object =
            json!({"apiVersion": GROUP_VERSION, "kind": kind, "metadata": {"name": "delay"}, "webhooks": [webhook]});
        cluster.apply(&object.to_string())?;
        Ok(Self { _listener: listener })
    }

    /// Lets writes be quick again.
    pub fn end(self, cluster: &Cluster<'_>) -> Result<()> {
        cluster.kubectl("delete validatingwebhookconfiguration delay")?;
        Ok(())
    }
}

/// A CRD of PeerNodes that lacks some fields, as an older release's would. The API server drops them in silence.
#[must_use = "the CRD stays so until it is upgraded"]
pub struct OutdatedCrd {
    /// The JSON patch that puts the fields back.
    upgrade: Vec<Value>,
}

impl OutdatedCrd {
    /// Removes fields, such as `spec.roles`, from the schema.
    pub fn without(cluster: &Cluster<'_>, fields: &[&str]) -> Result<Self> {
        let crd = cluster.json("/apis/apiextensions.k8s.io/v1/customresourcedefinitions/peernodes.lanyard.dev")?;
        let mut downgrade = Vec::new();
        let mut upgrade = Vec::new();
        for field in fields {
            let path =
                format!("/spec/versions/0/schema/openAPIV3Schema/properties/{}", field.replace('.', "/properties/"));
            downgrade.push(json!({"op": "remove", "path": path}));
            upgrade.push(json!({"op": "add", "path": path, "value": crd.pointer(&path)}));
        }
        patch_crd(cluster, &downgrade)?;
        Ok(Self { upgrade })
    }

    /// Puts the fields back.
    pub fn upgrade(self, cluster: &Cluster<'_>) -> Result<()> {
        patch_crd(cluster, &self.upgrade)
    }
}

fn patch_crd(cluster: &Cluster<'_>, steps: &[Value]) -> Result<()> {
    let file = cluster.lab.write("crd-patch.json", json!(steps).to_string())?;
    cluster.kubectl(&format!("patch crd peernodes.lanyard.dev --type json --patch-file {file}"))?;
    Ok(())
}

/// A rule that matches every creation and update of these resources.
fn rule(resources: &[&str]) -> Value {
    json!({"apiGroups": ["*"], "apiVersions": ["*"], "operations": ["CREATE", "UPDATE"], "resources": resources})
}
