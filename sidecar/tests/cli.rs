//! What the sidecar says when it cannot start.

use std::process::Command;

/// Runs the sidecar with only these variables, and returns whether it succeeded and all that it printed.
fn sidecar(arguments: &str, variables: &[(&str, &str)]) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lanyard-sidecar"));
    command.env_clear().env("HOME", "/nonexistent").envs(variables.iter().copied());
    let output = command.args(arguments.split_whitespace()).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn each_mistake_is_named() {
    for (arguments, variables, message) in [
        ("run", &[][..], "set KUBECONFIG"),
        ("run", &[("LANYARD_STANDALONE", "No"), ("LANYARD_PORT", " ")], "--standalone needs no cluster"),
        ("run --name a:b", &[], "add --port"),
        ("run", &[("LANYARD_PORT", "80\n")], "add --name"),
        ("run", &[("LANYARD_ROLES", "source,camera")], "\"camera\" is not a role"),
        ("run --port 1 --port 2", &[], "add --name"),
        ("run --interval 1ms", &[], "from 100ms to 10m"),
        ("run --config /nonexistent.yaml", &[], "cannot use the config file /nonexistent.yaml"),
        ("run --standalone --api /dev/null", &[], "a file that is not a socket is there"),
        ("gateway --site-id 2 --remote-site-id 2", &[], "--site-id and --remote-site-id are both 2"),
        ("gateway --site-id 0 --remote-site-id 2", &[], "site 0 means local"),
        ("gateway --site-id 1 --remote-site-id 2", &[], "either --listen or --connect"),
        ("gateway --site-id 1 --remote-site-id 2 --connect a:1", &[], "add --credentials"),
        ("gateway --site-id 1 --remote-site-id 2 --connect a:1 --credentials /", &[], "cannot read tls.crt"),
        ("gateway keygen /nonexistent/a /nonexistent/a/", &[], "a folder of its own"),
        ("scan --mdns-types ndi", &[], "is not a service type"),
        ("run --protocols mdns --name a:b --port 1", &[], "add announce to --protocols"),
        ("scan --key-file /dev/null", &[], "the key is 0 bytes long"),
        ("scan --protocols pigeon", &[], "choose from: announce"),
        ("scan --interface nosuch0 --for 0", &[], "there was no interface to listen on"),
    ] {
        let (succeeded, output) = sidecar(arguments, variables);
        assert!(!succeeded && output.contains(message), "{arguments}: {output}");
    }
}

#[test]
fn every_flag_has_a_variable() {
    for subcommand in ["scan", "run", "gateway"] {
        let (_, help) = sidecar(&format!("{subcommand} --help"), &[]);
        // In the help, a long flag starts in the seventh column, after the room for a short one.
        let flags: Vec<&str> =
            help.lines().filter_map(|line| line.get(6..)?.strip_prefix("--")?.split(' ').next()).collect();
        assert!(flags.len() > 10, "{help}");
        for flag in flags.into_iter().filter(|&flag| flag != "help") {
            assert!(help.contains(&format!("LANYARD_{}]", flag.to_uppercase().replace('-', "_"))), "--{flag}");
        }
    }
}
