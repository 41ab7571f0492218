//! The parsers of text that people type: selectors, annotations, the config file and single values.

use std::sync::LazyLock;
use std::time::Duration;

use lanyard_cluster::internals::{forwarders, is_exempt};
use lanyard_cluster::selector;
use lanyard_crds::matching::Pattern;
use lanyard_crds::{PeerAddress, Role, names};
use lanyard_discovery::{chirp, krill, mdns};
use lanyard_operator::internals::{Asker, Template, review};
use lanyard_sidecar::internals::{IgnoreRule, Login, command, listener, settings};
use lanyard_telemetry::flags;
use serde_json::json;

use crate::input::texts;
use crate::target::Target;

/// The label selector in a Service's annotation.
pub const SELECTOR: Target = Target {
    name: "selector",
    run: |input| str::from_utf8(input).is_ok_and(|text| selector::parse(text).is_ok()),
    seeds: || texts(&["lanyard.dev/site=lab, role.lanyard.dev/source, !spare", "rack in (a, b),x notin (c),y!=z,k==v"]),
};

/// A rule of `--ignore`, which is a subnet or a pattern such as Devices have.
pub const IGNORE_RULE: Target = Target {
    name: "ignore_rule",
    run: |input| {
        let Ok(text) = str::from_utf8(input) else { return false };
        assert!(Pattern::new(text).matches(text), "{text:?} does not match itself");
        text.parse::<IgnoreRule>().is_ok()
    },
    seeds: || texts(&["ndi:LAPTOP-* (Écran*)", "10.9.0.0/16", "fd00::7"]),
};

/// The settings of a cluster's DNS.
pub const COREFILE: Target = Target {
    name: "corefile",
    run: |input| str::from_utf8(input).is_ok_and(|text| forwarders(text, "a.b").is_some()),
    seeds: || texts(&["a.b:53 {\n  forward . 10.0.0.1 [fd00::1]:54 # two\n}\n", r#"{"a.b": ["10.0.0.1"]}"#]),
};

/// The variable `NO_PROXY`.
pub const NO_PROXY: Target = Target {
    name: "no_proxy",
    run: |input| {
        let servers = ["https://api.a.b", "https://[fd00::1]:6443"].map(|url| url.parse().expect("it is a URL"));
        servers.iter().any(|server| is_exempt(server, &String::from_utf8_lossy(input)))
    },
    seeds: || texts(&["localhost, *.a.b:443", "10.0.0.0/8,[fd00::1]:6443"]),
};

/// A file with a login for ONVIF cameras.
pub const ONVIF_LOGIN: Target = Target {
    name: "onvif_login",
    run: |input| str::from_utf8(input).is_ok_and(|text| Login::parse(text).is_ok()),
    seeds: || texts(&["username: a\npassword: '0012'\ncidrs: [10.0.0.0/24, 10.1.0.1]\nids: urn:uuid:a, b\n"]),
};

/// A pod's annotations. The input is lines of `key=value`, and each key gets the prefix `lanyard.dev`.
pub const ANNOTATIONS: Target = Target {
    name: "annotations",
    run: |input| {
        static TEMPLATE: LazyLock<Template> = LazyLock::new(|| {
            let template = json!({
                "container": {}, "volumes": [], "imagePullSecrets": [], "appEnv": [], "appVolumeMounts": [],
                "namespaces": ["media"], "protocols": ["announce", "mdns", "chirp", "cortex", "krill"],
            });
            serde_json::from_value(template).expect("it is valid")
        });
        let container = json!({"name": "app", "ports": [{"name": "media", "containerPort": 9000}]});
        let mut pod =
            json!({"spec": {"hostNetwork": true, "securityContext": {"runAsUser": 1}, "containers": [container]}});
        for (key, value) in String::from_utf8_lossy(input).lines().filter_map(|line| line.split_once('=')) {
            pod["metadata"]["annotations"][format!("lanyard.dev/{key}")] = value.into();
        }
        review(&pod, "media", Asker::Pod, &TEMPLATE, &[]).is_ok_and(|admitted| admitted.pod != pod)
    },
    seeds: || {
        texts(&[
            "inject=true\nname=cam:{pod}-{node}\nport=media\nroles=source, sink\ninterface=eth1\n\
             nmos-node=map/key.json\nadvertise=_rtsp._tcp\nattributes=path=/live\ncpu-request=0.25\nmemory-limit=64Mi",
            "inject=true\nprotocols=chirp,cortex,krill\nchirp-groups=lab\nchirp-name=Sat.{pod}\n\
             chirp-services=control=9000\ncortex-relay=true\nkrill-secret=pins",
        ])
    },
};

/// The sidecar's config file, and through it the parser of each of its flags.
pub const CONFIG: Target = Target {
    name: "config",
    run: |input| {
        static COMMAND: LazyLock<clap::Command> = LazyLock::new(command);
        str::from_utf8(input).is_ok_and(|text| settings(text, &COMMAND).is_ok())
    },
    seeds: || {
        texts(&[
            include_str!("../../examples/sidecar.yaml"),
            "api: unix:/run/a.sock\nhttpListen: ':9477'\nchirp-groups: [lab]\nchirp-services: control=1\n\
             mdns-types: _ndi._tcp",
            "connect: 'gw.example.org:7400'\nports: 20000-20999\nexport-names: ['cam:*']\n\
             nmos-registry: 'https://r.example.org:443/'",
        ])
    },
};

/// Single values, and the DNS names that are made from any text.
pub const WORDS: Target = Target {
    name: "words",
    run: |input| {
        let Ok(text) = str::from_utf8(input) else { return false };
        let is_label = |label: &str| {
            let is_plain = label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
            is_plain && (1..=63).contains(&label.len()) && label.trim_matches('-') == label
        };
        let wanted = names::peer_name(text, "lab");
        for name in [&wanted, &names::fallback_name(&wanted, text, text)] {
            assert!(name.split('.').count() == 3 && name.split('.').all(is_label), "{name}");
        }
        assert!(is_label(&names::object_name("announce", "10.0.0.0/24", text)));
        let accepted = [
            text.parse::<PeerAddress>().is_ok(),
            text.parse::<Role>().is_ok(),
            text.parse::<mdns::ServiceType>().is_ok(),
            text.parse::<chirp::ServiceId>().is_ok(),
            text.parse::<krill::InstallId>().is_ok(),
            flags::duration(Duration::ZERO..=Duration::MAX)(text).is_ok(),
            flags::listen_address(text).is_ok(),
            flags::port_range(text).is_ok(),
            listener(text).is_some(),
        ];
        accepted.contains(&true)
    },
    seeds: || {
        texts(&[
            "2:v4l2:Caméra 1",
            "Source",
            "_ndi._tcp.local.",
            "1m 30s",
            "[::1]:53",
            "1-9",
            "0: 0100007F:1F40 00000000:0000 0A",
        ])
    },
};
