//! The chart, as far as it can be judged without pods.

use anyhow::Result;
use lanyard_e2e::{Cluster, Lab, programs};
use serde_json::json;

use crate::scenarios;

scenarios![the_chart_renders_the_same_twice_and_its_operator_is_restricted];

/// Helm flags that turn on every optional part of the chart.
const EVERYTHING: &str = "--set monitoring.serviceMonitor.enabled=true,monitoring.alerts.enabled=true,\
    monitoring.dashboard.enabled=true,sidecar.keySecret=key,sidecar.namespaces={media},imagePullSecrets[0].name=pull,\
    daemonSet.tolerations[0].operator=Exists,operator.podLabels.team=video,image.tag=7,\
    sidecar.protocols={Chirp,cortex,krill},sidecar.chirpGroups={EdgeLab},sidecar.krillSecret=krill,\
    sidecar.onvifSecret=camera-logins,sidecar.ignore={ndi:$(A)*,10.9.0.0/16},\
    extraEnv[0].name=OTEL_SERVICE_NAME,extraEnv[0].value=studio,dns.nameServers={192.0.2.53},\
    extraVolumes[0].name=otel,extraVolumes[0].secret.secretName=otel,\
    extraVolumeMounts[0].name=otel,extraVolumeMounts[0].mountPath=/etc/otel,\
    nmosRegistry.enabled=true,nmosRegistry.replicas=2,nmosRegistry.tlsSecret=tls,nmosRegistry.podLabels.team=video";

fn the_chart_renders_the_same_twice_and_its_operator_is_restricted(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let chart = programs::source("charts/lanyard").display().to_string();
    let render = || cluster.helm(&format!("template lanyard {chart} {EVERYTHING}"));
    let rendered = render()?;
    assert_eq!(rendered, render()?);
    for text in [
        "kind: ServiceMonitor",
        "alert: LanyardHasNoLeader",
        "\"title\": \"Lanyard\"",
        "\"lanyard:7\"",
        "kind: PodDisruptionBudget",
        "--priority=11",
        "--name-servers=192.0.2.53",
        "--labelled-retention=30d",
        "{name: LANYARD_IGNORE, value: \"ndi:$$(A)*,10.9.0.0/16\"}",
        "rbac.authorization.k8s.io/aggregate-to-view",
        "{name: LANYARD_PROTOCOLS, value: \"chirp,krill\"}",
    ] {
        assert!(rendered.contains(text), "{text}");
    }
    // The operator, the DaemonSet, the registries, and the templates for injected sidecars and gateways.
    let with_extras = |object: &&str| object.contains("OTEL_SERVICE_NAME") && object.contains("/etc/otel");
    assert_eq!(rendered.split("\n---\n").filter(with_extras).count(), 5);
    let with_logins: Vec<&str> = rendered.split("\n---\n").filter(|object| object.contains("camera-logins")).collect();
    assert!(matches!(with_logins[..], [only] if only.contains("kind: DaemonSet")), "{with_logins:?}");
    // The API server checks all but the two kinds that the Prometheus operator defines.
    let known = "--set monitoring.serviceMonitor.enabled=false,monitoring.alerts.enabled=false";
    cluster.helm(&format!("upgrade lanyard {chart} {EVERYTHING} {known}"))?;

    cluster.kubectl("label namespace lanyard pod-security.kubernetes.io/enforce=restricted")?;
    let admit = |workload: &str| {
        let mut pod = cluster.json(&format!("/apis/apps/v1/namespaces/lanyard/{workload}"))?["spec"]["template"].take();
        pod["apiVersion"] = json!("v1");
        pod["kind"] = json!("Pod");
        pod["metadata"]["namespace"] = json!("lanyard");
        pod["metadata"]["name"] = json!(workload.replace('/', "-"));
        // No operator runs here to answer the webhook. Its own pod must be admitted even so, whatever its annotations.
        pod["metadata"]["annotations"] = json!({"lanyard.dev/inject": "true"});
        cluster.apply(&pod.to_string())
    };
    admit("deployments/lanyard-operator")?;
    let refusal = admit("daemonsets/lanyard-sidecar").unwrap_err().to_string();
    assert!(refusal.contains("hostNetwork=true"), "{refusal}");

    cluster.kubectl("create serviceaccount default")?;
    cluster.kubectl("run plain --image none")?;
    cluster.kubectl("run declined --image none --annotations lanyard.dev/inject=False")?;
    cluster.kubectl("run undecided --image none --annotations lanyard.dev/name=a:b")?;
    let refusal =
        cluster.kubectl("run asks --image none --annotations lanyard.dev/inject=true").unwrap_err().to_string();
    assert!(refusal.contains("inject.lanyard.dev"), "{refusal}");

    cluster.helm(&format!(
        "upgrade lanyard {chart} --set injection.enabled=false,endpointSlices.enabled=false,daemonSet.enabled=false"
    ))?;
    let roles = cluster.kubectl("get clusterrole,role lanyard-operator --namespace lanyard -o yaml")?;
    assert!(!roles.contains("secrets") && !roles.contains("endpointslices"), "{roles}");
    Ok(())
}
