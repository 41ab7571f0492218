//! The choice of amounts. A scenario has a real API server judge many more pods.

use serde_json::{Value, from_value, json};

use super::room::Amounts;
use super::{Choice, Wishes, choose};

/// The sidecar's requests and limits of processor and memory, with a dash for each that it lacks, and its warnings.
fn chosen(spec: Value, rule: Value, wishes: Wishes) -> String {
    let chart = json!({"requests": {"cpu": "10m", "memory": "16Mi"}, "limits": {"memory": "256Mi"}});
    let ranges: Vec<_> = from_value(json!({"spec": {"limits": [rule]}})).into_iter().collect();
    let Choice { sidecar: resources, warnings, .. } = choose(&spec, &chart, wishes, &ranges);
    let paths = ["/requests/cpu", "/limits/cpu", "/requests/memory", "/limits/memory"];
    let amounts = paths.map(|path| resources.pointer(path).and_then(Value::as_str).unwrap_or("-"));
    format!("{}, {} warnings", amounts.join(" "), warnings.len())
}

fn pod(resources: Value) -> Value {
    json!({"containers": [{"resources": resources}]})
}

fn fixed() -> Value {
    json!({"requests": {"cpu": "4", "memory": "1Gi"}, "limits": {"cpu": "4", "memory": "1Gi"}})
}

#[test]
fn the_sidecar_follows_its_pod_and_its_namespace() {
    let burstable = || pod(json!({"requests": {"cpu": "1"}}));
    let pooled = json!({"resources": fixed(), "containers": [{"resources": fixed()}]});
    for (spec, rule, expected) in [
        (pod(json!({})), json!(null), "- - - -, 0 warnings"),
        (burstable(), json!(null), "10m - 16Mi 256Mi, 0 warnings"),
        (pod(fixed()), json!(null), "100m 100m 256Mi 256Mi, 0 warnings"),
        (pooled, json!(null), "- - - -, 0 warnings"),
        (burstable(), json!({"type": "Container", "min": {"cpu": "0.2"}}), "200m - 16Mi 256Mi, 0 warnings"),
        (
            burstable(),
            json!({"type": "Container", "maxLimitRequestRatio": {"memory": "2"}, "max": {"memory": "128Mi"}}),
            "10m - 64Mi 128Mi, 0 warnings",
        ),
        (pod(fixed()), json!({"type": "Pod", "max": {"memory": "1088Mi"}}), "100m 100m 64Mi 64Mi, 0 warnings"),
        (pod(fixed()), json!({"type": "Pod", "max": {"cpu": "4"}}), "0m - 256Mi 256Mi, 1 warnings"),
    ] {
        assert_eq!(chosen(spec.clone(), rule.clone(), Wishes::default()), expected, "{spec} under {rule}");
    }
}

#[test]
fn annotations_replace_the_charts_amounts() {
    let wishes = Wishes([Amounts { request: Some(500), limit: None }, Amounts { request: None, limit: Some(8 << 20) }]);
    assert_eq!(chosen(pod(json!({})), json!(null), wishes), "500m - 8Mi 8Mi, 0 warnings");
    assert_eq!(chosen(pod(fixed()), json!(null), wishes), "500m 500m 8Mi 8Mi, 0 warnings");
    let rule = json!({"type": "Container", "max": {"cpu": "250m"}});
    assert_eq!(chosen(pod(json!({})), rule, wishes), "250m 250m 8Mi 8Mi, 1 warnings");
}
