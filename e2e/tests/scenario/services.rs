//! EndpointSlices for annotated Services.

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::Operator;
use lanyard_e2e::{Cluster, Lab, programs, wait_until};
use serde_json::Value;

use crate::operator::object;
use crate::scenarios;

scenarios![a_services_endpoints_follow_its_peers];

fn a_services_endpoints_follow_its_peers(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let operator = Operator::start(&cluster, "")?;
    let wait_for_endpoints = |expected: &[&str]| {
        wait_until(&format!("the endpoints are {expected:?}"), || {
            let slices = cluster.json("/apis/discovery.k8s.io/v1/namespaces/default/endpointslices")?;
            let items = |value: &Value| value.as_array().cloned().unwrap_or_default();
            let mut found = Vec::new();
            for slice in items(&slices["items"]).iter().filter(|slice| slice["metadata"]["name"] != "kubernetes") {
                let show = |endpoint: &Value| {
                    format!("{}:{}", endpoint["addresses"][0].as_str().unwrap(), slice["ports"][0]["port"])
                };
                found.extend(items(&slice["endpoints"]).iter().map(show));
            }
            found.sort();
            ensure!(found == expected, "they are {found:?}");
            Ok(true)
        })
    };
    let wait_for_event = |text: &str| {
        wait_until(&format!("an Event says {text:?}"), || {
            Ok(cluster.kubectl("events --for service/cameras")?.contains(text))
        })
    };
    let apply_peer = |name: &str, addresses: &str, port: u16, more: &str| {
        let spec =
            format!("name: 'cam:{name}', addresses: [{addresses}], services: [{{name: video, port: {port}}}], {more}");
        cluster.apply(&object("PeerNode", name, &spec))
    };

    apply_peer("a", "10.0.0.1, 'fd00::1'", 8001, "roles: [source]")?;
    cluster.kubectl(&format!("apply -f {}", programs::source("examples/service.yaml").display()))?;
    apply_peer("b", "10.0.0.2, 127.0.0.1, 169.254.0.2, 239.0.0.2", 8002, "roles: [source]")?;
    apply_peer("c", "10.0.0.3", 8001, "roles: [sink]")?;
    wait_for_endpoints(&["10.0.0.1:8001", "10.0.0.2:8002"])?;
    for kind in ["loopback address 127.0.0.1", "link-local address 169.254.0.2", "multicast address 239.0.0.2"] {
        wait_for_event(kind)?;
    }

    apply_peer("b", "10.0.0.2", 8002, "roles: [source], presence: Lost")?;
    apply_peer("c", "10.0.0.3", 8001, "roles: [source]")?;
    wait_for_endpoints(&["10.0.0.1:8001", "10.0.0.3:8001"])?;
    cluster.kubectl("delete endpointslices -l kubernetes.io/service-name=cameras --wait=false")?;
    wait_for_endpoints(&["10.0.0.1:8001", "10.0.0.3:8001"])?;

    cluster.kubectl("annotate service cameras --overwrite lanyard.dev/peer-selector=team:video")?;
    wait_for_event("\"team:video\" is none of")?;
    wait_for_endpoints(&["10.0.0.1:8001", "10.0.0.3:8001"])?;
    cluster.kubectl("label pn c team=video")?;
    cluster.kubectl("annotate service cameras --overwrite lanyard.dev/peer-selector=team=video")?;
    wait_for_endpoints(&["10.0.0.3:8001"])?;

    cluster.kubectl("label service cameras team=video")?;
    let labelled = || cluster.kubectl("get endpointslices -l team=video -o name");
    wait_until("the slice has the Service's label", || Ok(labelled()?.contains("cameras")))?;
    cluster.kubectl("label service cameras team-")?;
    wait_until("the slice has lost it", || Ok(labelled()?.is_empty()))?;

    cluster.kubectl(r#"patch service cameras -p {"spec":{"internalTrafficPolicy":"Local"}}"#)?;
    wait_for_event("LocalTrafficPolicy")?;
    apply_peer("c", "'fd00::3'", 8001, "roles: [source]")?;
    wait_for_event("NoMatchingFamily")?;
    apply_peer("c", "10.0.0.3", 8001, "roles: [source]")?;
    wait_for_endpoints(&["10.0.0.3:8001"])?;

    operator.process.terminate()?;
    cluster.kubectl("annotate service cameras lanyard.dev/peer-selector-")?;
    let _operator = Operator::start(&cluster, "")?;
    wait_for_endpoints(&[])
}
