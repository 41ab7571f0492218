//! The chart's values as people type them, and the tools that people install it with.

use std::fs;

use anyhow::{Result, ensure};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::process::{command, output, run};
use lanyard_e2e::{Cluster, Lab, programs, wait_until};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::scenarios;

scenarios![
    helm_refuses_exactly_the_values_that_a_daemon_would,
    any_value_may_be_null_or_missing_and_a_number_may_stand_for_text,
    it_works_as_a_subchart_through_kustomize_and_without_its_lease,
    on_openshift_no_pod_has_a_fixed_user,
];

fn chart() -> String {
    programs::source("charts/lanyard").display().to_string()
}

fn render(lab: &Lab, values: &Value, flags: &str) -> Result<String> {
    let file = lab.write("values.json", values.to_string())?;
    run(&format!("helm template lanyard {} --namespace lanyard --values {file} {flags}", chart()))
}

/// The values in which the one at a dotted `path` is set.
fn only(path: &str, value: Value) -> Value {
    path.rsplit('.').fold(value, |inner, key| json!({key: inner}))
}

fn objects(manifests: &str) -> Result<Vec<Value>> {
    let all = serde_yaml::Deserializer::from_str(manifests).map(Value::deserialize);
    Ok(all.collect::<Result<Vec<_>, _>>()?.into_iter().filter(Value::is_object).collect())
}

fn helm_refuses_exactly_the_values_that_a_daemon_would(lab: &Lab) -> Result<()> {
    let long = "é".repeat(300);
    let cases: [(&str, &str, &[&str]); 12] = [
        ("operator.suspectTimeout", "lanyard-operator --suspect-timeout", &["999ms", "1.5", "9M 60S", "601s", "1m30"]),
        ("operator.unknownTimeout", "lanyard-operator --unknown-timeout", &["0", "30d", "721h"]),
        ("operator.retention", "lanyard-operator --retention", &["0s", "90d", "3601d"]),
        ("operator.labelledRetention", "lanyard-operator --labelled-retention", &["3600d", "3600d 1s"]),
        ("injection.certificateLifetime", "lanyard-operator --certificate-lifetime", &["19s", "20", "3601d"]),
        ("otlpEndpoint", "lanyard-operator --otlp-endpoint", &["http://[::1]:4318/a", "http://a b", "http://a:99999"]),
        ("sidecar.peerTimeout", "lanyard-sidecar run --peer-timeout", &["0.4s", "500ms", "1h", "61m"]),
        ("nmosRegistry.expiry", "lanyard-sidecar nmos-registry --expiry", &["1h", "2h"]),
        (
            "dns.nameServers[]",
            "lanyard-operator --name-servers",
            &["fd00::53", "ns.a.", "10.0.0.1:53", "1.2.3.400", "a..b"],
        ),
        (
            "sidecar.ignore[]",
            "lanyard-sidecar run --ignore",
            &["10.9.0.0/16", "fd00::/8", "ndi:10.*", "10.9.*", "10.9.0.0/33", "fd00::/129", &long],
        ),
        ("sidecar.chirpGroups[]", "lanyard-sidecar run --chirp-groups", &["Lab", &long[..200]]),
        ("sidecar.mdnsTypes[]", "lanyard-sidecar run --mdns-types", &["_a._tcp", &format!("_{}._tcp", "a".repeat(63))]),
    ];
    for (path, line, values) in cases {
        let (program, arguments) = line.split_once(' ').unwrap();
        let mut refused = 0;
        for value in values {
            // With no cluster to reach, a daemon that takes its flags ends with another code than 2.
            let status = command(program, arguments.split(' ').chain([*value]))?.output()?.status;
            let is_refused = status.code() == Some(2);
            refused += usize::from(is_refused);
            let typed = if path.ends_with("[]") { json!([value]) } else { json!(value) };
            let rendered = render(lab, &only(path.trim_end_matches("[]"), typed), "");
            ensure!(rendered.is_err() == is_refused, "{path}={value}: the daemon refuses it: {is_refused}");
        }
        ensure!(refused > 0 && refused < values.len(), "{path} is not tried on both sides of its limit");
    }
    Ok(())
}

fn any_value_may_be_null_or_missing_and_a_number_may_stand_for_text(lab: &Lab) -> Result<()> {
    /// The same values, with null for each that is `depth` levels down.
    fn nulls(values: &Value, depth: usize) -> Value {
        match values.as_object() {
            Some(fields) if depth > 0 => {
                fields.iter().map(|(key, field)| (key.clone(), nulls(field, depth - 1))).collect()
            }
            _ => Value::Null,
        }
    }
    let cluster = Cluster::with_chart(lab)?;
    let upgrade = |values: &Value| {
        let file = lab.write("values.json", values.to_string())?;
        cluster.helm(&format!("upgrade lanyard {} --values {file}", chart()))
    };
    // Helm removes a value that is set to null, so this is also what `--reuse-values` leaves of any older chart.
    let defaults: Value = serde_yaml::from_str(&fs::read_to_string(chart() + "/values.yaml")?)?;
    let kinds =
        |manifests: &str| anyhow::Ok(objects(manifests)?.iter().map(|it| it["kind"].clone()).collect::<Vec<_>>());
    let usual = kinds(&cluster.helm("get manifest lanyard")?)?;
    for depth in 1..=3 {
        let mut values = nulls(&defaults, depth);
        // Kubernetes refuses a seccomp profile without a type.
        values["podSecurityContext"] = Value::Null;
        upgrade(&values)?;
        assert_eq!(kinds(&cluster.helm("get manifest lanyard")?)?, usual, "with null at depth {depth}");
    }

    let pod = json!({
        "nodeSelector": {"media": true, "gone": null},
        "podLabels": {"rack": 4},
        "podAnnotations": {"prometheus.io/port": 9477},
        "tolerations": [{"key": "studio", "value": 1}],
    });
    upgrade(&json!({
        "image": {"tag": 20260101},
        "extraEnv": [{"name": "LIMIT", "value": 10000000}],
        "operator": pod,
        "daemonSet": pod,
        "gateway": pod,
        "networkPolicy": {"enabled": true, "metricsFrom": [{"namespaceSelector": {}}]},
        "dns": {"service": {"annotations": {"internal": true}}},
        "sidecar": {"namespaces": [2026], "keySecret": 7, "chirpGroups": [5], "peerTimeout": 1.5, "resources": null},
    }))?;
    let daemon_set = cluster.kubectl("get daemonset lanyard-sidecar --namespace lanyard -o yaml")?;
    for text in ["lanyard:20260101", "value: \"10000000\"", "media: \"true\"", "value: \"1.5\"", "resources: {}"] {
        ensure!(daemon_set.contains(text), "{text} is not in {daemon_set}");
    }
    cluster.kubectl("get networkpolicy lanyard-operator --namespace lanyard").map(drop)
}

fn it_works_as_a_subchart_through_kustomize_and_without_its_lease(lab: &Lab) -> Result<()> {
    let folder = lab.path("plant").display().to_string();
    fs::create_dir_all(lab.path("plant/charts"))?;
    run(&format!("cp -r {} {folder}/charts", chart()))?;
    let dependency = json!({"name": "lanyard", "version": "*", "condition": "lanyard.enabled"});
    let umbrella = json!({"apiVersion": "v2", "name": "plant", "version": "1.0.0", "dependencies": [dependency]});
    lab.write("plant/Chart.yaml", umbrella.to_string())?;
    lab.write("plant/values.yaml", "{global: {team: video}, lanyard: {enabled: true, operator: {affinity: null}}}")?;
    lab.write("plant/all.yaml", run(&format!("helm template plant {folder} --no-hooks"))?)?;
    lab.write("plant/kustomization.yaml", "{namespace: lanyard, resources: [all.yaml]}")?;

    // Argo CD applies no Lease.
    let mut items = objects(&run(&format!("kubectl kustomize {folder}"))?)?;
    items.retain(|item| item["kind"] != "Lease");
    let cluster = Cluster::empty(lab)?;
    cluster.kubectl("create namespace lanyard")?;
    cluster.apply(&items.iter().map(Value::to_string).collect::<String>())?;
    cluster.kubectl("wait --for=condition=Established crd --all")?;
    for workload in items.iter().filter(|item| item["kind"] == "Deployment" || item["kind"] == "DaemonSet") {
        let container = &workload["spec"]["template"]["spec"]["containers"][0];
        assert_eq!(container["env"][0]["valueFrom"]["fieldRef"]["fieldPath"], "metadata.namespace");
        assert!(!container["args"].to_string().contains("\"--namespace"));
    }

    let template = cluster.template_file("gateway.json")?;
    let operator = Operator::start(&cluster, &format!("--release-namespace default --gateway-template {template}"))?;
    operator.process.wait_for_log("the chart was rendered for another namespace")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lab.lan("192.168.1")?, 11)?, "")?;
    cluster.kubectl(&format!("apply -f {}", programs::source("examples/site-link.yaml").display()))?;
    wait_until("the gateway and both Leases have an owner", || {
        let query = "get deployments,leases --namespace lanyard -o jsonpath={..ownerReferences[0].kind}";
        Ok(cluster.kubectl(query)? == "ConfigMap ConfigMap ConfigMap")
    })?;
    let as_sidecar = format!("--kubeconfig {}", cluster.kubeconfig_for("lanyard-sidecar")?);
    let delete = format!("delete lease lanyard-operator --namespace lanyard --dry-run=server {as_sidecar}");
    wait_until("the policy guards the leader's Lease", || {
        let outcome = output(&mut cluster.tool("kubectl", &delete)?, "");
        Ok(outcome.is_err_and(|error| error.to_string().contains("lanyard-leases")))
    })
}

fn on_openshift_no_pod_has_a_fixed_user(lab: &Lab) -> Result<()> {
    let values = json!({"nmosRegistry": {"enabled": true}});
    let plain = render(lab, &values, "")?;
    assert!(plain.contains("runAsUser") && !plain.contains("SecurityContextConstraints"));
    let detected = render(lab, &values, "--api-versions security.openshift.io/v1")?;
    assert!(!detected.contains("65532") && detected.contains("kind: SecurityContextConstraints"));
    assert_eq!(render(lab, &values, "--set platform=OpenShift")?, detected);
    Ok(())
}
