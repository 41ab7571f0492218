//! Decides where a pod with `lanyard.dev/near` may run. It does no I/O.

use lanyard_cluster::internals::Needs;
use lanyard_crds::labels::{NEAR, WAITING};
use serde_json::{Value, json};

use super::review::Admitted;
use crate::json::list;
use crate::placement::pod::{GATE, required_affinity, set_required_affinity};

/// Gives a pod the affinity that its peers need. If `needs` is `None`, they are not there yet, and the pod must wait.
pub fn place(before: &Value, needs: Option<&Needs>) -> Result<Admitted, String> {
    let mut pod = before.clone();
    let mut warnings = Vec::new();
    let has_node = before["spec"]["nodeName"].as_str().is_some_and(|node| !node.is_empty());
    match needs {
        Some(needs) => {
            set_required_affinity(&mut pod, needs.affinity(required_affinity(before)?.as_ref()));
            if needs.has_unplaced_peer {
                warnings.push(format!("{NEAR} matches a peer without spec.network, and any Node counts as near that"));
            }
        }
        // Kubernetes allows no scheduling gate beside a Node's name.
        None if has_node => {
            warnings.push(format!("no Ready peer matches {NEAR}, and a pod with nodeName cannot wait for one"));
        }
        None => {
            json_patch::merge(&mut pod, &json!({"metadata": {"labels": {WAITING: "true"}}}));
            let gate = json!({"name": GATE});
            let gates = list(&mut pod["spec"], "schedulingGates");
            if !gates.contains(&gate) {
                gates.push(gate);
            }
            warnings.push(format!("no Ready peer matches {NEAR} yet, so the pod is not scheduled until one does"));
        }
    }
    Ok(Admitted { pod, warnings })
}
