use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, from_value, json};

use super::extras::Extras;
use super::{Asker, Template, inject, request, review};

fn template() -> Template {
    from_value(json!({
        "container": {
            "name": "lanyard-sidecar",
            "env": [{"name": "LANYARD_PORT", "value": ""}, {"name": "LANYARD_POD"}],
        },
        "volumes": [{"name": "lanyard"}],
        "imagePullSecrets": [],
        "appEnv": [{"name": "LANYARD_SOCKET", "value": "/run/lanyard/api.sock"}],
        "appVolumeMounts": [{"name": "lanyard", "mountPath": "/run/lanyard"}],
        "namespaces": ["media"],
        "protocols": ["announce", "mdns", "cortex"],
        "protocolsInAll": ["announce", "mdns"],
    }))
    .unwrap()
}

/// A pod on the host network that asks for a sidecar, with these further `lanyard.dev/` annotations.
fn pod(annotations: &[(&str, &str)]) -> Value {
    let ports =
        json!([{"name": "media", "containerPort": 9000}, {"name": "rtp", "containerPort": 5004, "protocol": "UDP"}]);
    let mut pod = json!({
        "metadata": {"annotations": {"lanyard.dev/inject": " True\n"}},
        "spec": {"hostNetwork": true, "futureField": 1, "containers": [{"name": "app", "ports": ports}]},
    });
    for (key, value) in annotations {
        pod["metadata"]["annotations"][format!("lanyard.dev/{key}")] = json!(value);
    }
    pod
}

fn read(pod: &Value) -> Result<Option<Extras>, String> {
    request::read(&from_value(pod.clone()).unwrap(), "media", &template(), Asker::Pod)
}

/// The value that the pod's annotations give one of the sidecar's variables.
fn variable(pod: &Value, name: &str) -> Option<String> {
    let extras = read(pod).unwrap().unwrap();
    extras.variables.into_iter().find(|(variable, _)| *variable == name).map(|(_, value)| value)
}

#[test]
fn each_replica_gets_its_own_name() {
    for (name, metadata, expected) in [
        ("enc:a", json!({}), "enc:a"),
        ("enc:a", json!({"generateName": "x-"}), "enc:a-$(LANYARD_POD)"),
        ("enc:a", json!({"generateName": "x-", "labels": {"apps.kubernetes.io/pod-index": "2"}}), "enc:a-2"),
        ("enc:{node}", json!({"generateName": "x-"}), "enc:$(LANYARD_NODE)"),
        ("enc", json!({}), "enc:$(LANYARD_POD)"),
        ("", json!({}), "media:$(LANYARD_POD)"),
        ("enc:$(HOME)", json!({}), "enc:$$(HOME)"),
    ] {
        let mut pod = pod(&[("name", name), ("roles", "source")]);
        json_patch::merge(&mut pod["metadata"], &metadata);
        assert_eq!(variable(&pod, "LANYARD_NAME").as_deref(), Some(expected));
    }
}

#[test]
fn values_are_read_as_typed() {
    let typed = pod(&[
        ("port", " Media\r\n"),
        ("Roles", "Source, SINK,"),
        ("protocols", "Announce"),
        ("interface", "net1 net2"),
    ]);
    let values =
        ["PORT", "ROLES", "PROTOCOLS", "INTERFACE"].map(|name| variable(&typed, &format!("LANYARD_{name}")).unwrap());
    assert_eq!(values, ["9000", "source,sink", "announce", "net1,net2"]);
    assert_eq!(variable(&pod(&[("name", "a:b")]), "LANYARD_PORT").as_deref(), Some("9000"));
    assert_eq!(read(&pod(&[])), Ok(Some(Extras::default())));
    assert_eq!(read(&pod(&[("inject", "False"), ("port", "nonsense")])), Ok(None));
}

#[test]
fn all_stands_for_its_protocols_in_the_annotation_and_in_the_chart() {
    let listed = pod(&[("protocols", "mdns, ALL,cortex"), ("name", "a:b")]);
    assert_eq!(variable(&listed, "LANYARD_PROTOCOLS").as_deref(), Some("mdns,announce,cortex"));

    let mut chart = template();
    chart.container["env"] = json!([{"name": "LANYARD_PROTOCOLS", "value": "All"}]);
    let announced = from_value(pod(&[("name", "a:b")])).unwrap();
    assert!(request::read(&announced, "media", &chart, Asker::Pod).is_ok());
}

#[test]
fn a_protocols_annotation_turns_it_on() {
    let chirp = [("chirp-groups", "EdgeLab"), ("chirp-name", "Camera.{pod}"), ("chirp-services", "Control=1, data=2")];
    let values = ["PROTOCOLS", "CHIRP_NAME", "CHIRP_SERVICES"]
        .map(|name| variable(&pod(&chirp), &format!("LANYARD_{name}")).unwrap());
    assert_eq!(values, ["announce,chirp", "Camera.$(LANYARD_POD)", "Control=1,data=2"]);
    assert!(read(&pod(&chirp[1..])).is_err() && read(&pod(&chirp[..2])).is_err());
}

#[test]
fn a_cortex_sidecar_shares_the_pods_own_folder_and_user() {
    let mut before = pod(&[("protocols", "cortex"), ("cortex-relay", "true")]);
    before["spec"] = json!({
        "securityContext": {"runAsUser": 1000},
        "containers": [{"name": "a", "volumeMounts": [{"name": "own", "mountPath": "/tmp/cortex/"}]}, {"name": "b"}],
        "volumes": [{"name": "own", "hostPath": {"path": "/srv"}}],
    });
    let spec = &inject::with_sidecar(&before, &template(), &read(&before).unwrap().unwrap())["spec"];
    assert_eq!(spec["initContainers"][0]["securityContext"]["runAsUser"], 1000);
    assert_eq!((spec.to_string().matches("/tmp/cortex").count(), spec.to_string().matches("\"own\"").count()), (3, 4));
}

#[test]
fn a_cortex_sidecar_mounts_the_same_part_of_the_pods_volume() {
    for (field, value) in [("subPath", "cortex"), ("subPathExpr", "$(POD)/cortex")] {
        let mut before = pod(&[("protocols", "cortex")]);
        let mount = json!({"name": "own", "mountPath": "/tmp/cortex", field: value});
        let env = json!([{"name": "POD", "value": "a"}, {"name": "SECRET", "value": "b"}]);
        before["spec"] = json!({"containers": [{"name": "a", "env": env, "volumeMounts": [mount]}]});
        let after = inject::with_sidecar(&before, &template(), &read(&before).unwrap().unwrap());
        let sidecar = &after["spec"]["initContainers"][0];
        assert_eq!(sidecar["volumeMounts"][0][field], value);
        let has = |variable| sidecar["env"].to_string().contains(variable);
        assert_eq!((has("\"POD\""), has("SECRET")), (field == "subPathExpr", false));
    }
}

#[test]
fn a_namespace_asks_for_every_pod_that_can_have_a_sidecar_and_does_not_decline() {
    for (annotations, has_host_network, expected) in [
        (json!({}), true, Ok((true, 0))),
        (json!({}), false, Ok((false, 1))),
        (json!({"lanyard.dev/inject": "Disabled"}), true, Ok((false, 0))),
        (json!({"lanyard.dev/from-a-later-release": "1"}), true, Ok((true, 1))),
        (json!({"lanyard.dev/port": "80"}), false, Err(())),
    ] {
        let spec = json!({"hostNetwork": has_host_network, "containers": [{"name": "app"}]});
        let before = json!({"metadata": {"annotations": annotations}, "spec": spec});
        let admitted = review(&before, "media", Asker::Namespace, &template(), &[]);
        assert_eq!(admitted.map(|it| (it.pod != before, it.warnings.len())).map_err(drop), expected, "{before}");
    }
}

#[test]
fn an_advertised_pod_gets_its_types_and_its_attributes_as_text() {
    let pod =
        pod(&[("advertise", " _RTSP._tcp.local.\n_http._tcp"), ("attributes", "path=/a,$(HOME)\r\n\n note=b c\n")]);
    assert_eq!(variable(&pod, "LANYARD_ADVERTISE").unwrap(), "_rtsp._tcp,_http._tcp");
    assert_eq!(variable(&pod, "LANYARD_PORT").unwrap(), "9000");
    let injected = inject::with_sidecar(&pod, &template(), &read(&pod).unwrap().unwrap());
    let arguments = json!(["--attribute=path=/a,$$(HOME)", "--attribute=note=b c"]);
    assert_eq!(injected["spec"]["initContainers"][0]["args"], arguments);
}

#[test]
fn a_refusal_names_the_annotation() {
    for (key, value) in [
        ("inject", "ture"),
        ("prot", "80"),
        ("port", "0"),
        ("port", "rtp"),
        ("roles", "camera"),
        ("protocols", "pigeon"),
        ("interface", "$(X)"),
        ("name", "a:"),
        ("nmos-node", "map/../token"),
        ("cortex-relay", "true"),
        ("krill-secret", "a b"),
        ("advertise", "_rtsp._udp"),
        ("attributes", "path"),
        ("name", "a:{host}"),
        ("cpu-limit", "1 core"),
    ] {
        let refusal = read(&pod(&[(key, value)])).unwrap_err();
        assert!(refusal.starts_with(&format!("lanyard.dev/{key}")), "{refusal}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), ..ProptestConfig::default() })]

    #[test]
    fn a_pod_is_refused_or_injected_once(
        key in "name|port|roles|interface",
        value in "[a-z:,$ ]{0,8}|[0-9]{1,6}|sink",
    ) {
        let before = pod(&[(&key, &value)]);
        let Ok(Some(extras)) = read(&before) else { return Ok(()) };
        let after = inject::with_sidecar(&before, &template(), &extras);
        prop_assert_eq!(&inject::with_sidecar(&after, &template(), &extras), &after);
        let spec = &after["spec"];
        prop_assert!(spec["futureField"] == 1 && spec["dnsPolicy"] == "ClusterFirstWithHostNet");
        prop_assert_eq!(&spec["containers"][0]["env"][0]["name"], "LANYARD_SOCKET");
        prop_assert_eq!(spec["initContainers"][0]["env"].to_string().matches("\"LANYARD_PORT\"").count(), 1);
    }
}
