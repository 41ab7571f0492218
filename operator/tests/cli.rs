//! What the operator says when it cannot start.

use std::process::Command;

#[test]
fn each_mistake_is_named() {
    for (variable, value, message) in [
        ("KUBECONFIG", "/nonexistent", "set KUBECONFIG"),
        ("LANYARD_ZONE", "peers..internal", "write a domain"),
        ("LANYARD_RETENTION", "never", "write a duration"),
        ("LANYARD_DNS_LISTEN", "53", "write an address and a port"),
        ("LANYARD_OTLP_ENDPOINT", "collector:4317", "write a URL"),
    ] {
        let mut operator = Command::new(env!("CARGO_BIN_EXE_lanyard-operator"));
        let output = operator.env_clear().env("HOME", "/nonexistent").env(variable, value).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && stderr.contains(message), "{variable}: {stderr}");
    }
}
