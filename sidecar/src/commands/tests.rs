//! The command line and the config file together.

use std::ffi::OsString;
use std::time::Duration;

use clap::FromArgMatches;
use lanyard_crds::Role;

use super::cli::{self, Cli, Command};
use super::options::{Cluster, Discovery};
use crate::config;
use crate::protocols::announce::ProgramFlags;

/// The flags of `run` that the tests look at.
#[derive(Debug)]
struct Run {
    standalone: bool,
    discovery: Discovery,
    cluster: Cluster,
    program: ProgramFlags,
}

/// Parses `run` with these flags, and with a config file that holds `file`.
fn run_with(file: &[u8], flags: &[&str]) -> anyhow::Result<Run> {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, file).unwrap();
    let arguments = [&["sidecar", "run", "--config", config.path().to_str().unwrap()], flags].concat();
    let matches = config::parse(cli::command(), arguments.into_iter().map(OsString::from).collect())?;
    let Command::Run(run) = Cli::from_arg_matches(&matches)?.command else { panic!("it is not `run`") };
    let program = ProgramFlags::from_arg_matches(matches.subcommand_matches("run").unwrap())?;
    Ok(Run { standalone: run.standalone, discovery: run.discovery, cluster: run.cluster, program })
}

#[test]
fn a_file_is_read_however_it_was_saved_and_flags_override_it() {
    let text = "Name: cam:1\r\nport: 80\r\nroles: Source, SINK\r\npeer_timeout: 3\r\nstandalone: Yes\r\nid: 1.10\r\n\
                interface: [eth1, eth2]\r\nattribute: {lens: 0x1f}\r\nnode:\r\nwatch: true\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), marked.as_bytes(), &utf16] {
        let run = run_with(file, &["--port", "81"]).unwrap();
        assert_eq!((run.program.name.as_deref(), run.program.port), (Some("cam:1"), Some(81)));
        assert_eq!(run.program.roles, [Role::Source, Role::Sink]);
        assert_eq!(run.program.id.as_deref(), Some("1.10"));
        assert_eq!(run.program.attribute, [("lens".to_owned(), "0x1f".to_owned())]);
        assert_eq!(run.discovery.lan.interface, ["eth1", "eth2"]);
        assert_eq!(run.discovery.peer_timeout, Duration::from_secs(3));
        assert!(run.standalone && run.cluster.node.is_none());
    }
    assert!(!run_with(b"# nothing yet\n", &[]).unwrap().standalone);
}

#[test]
fn all_is_every_protocol_that_needs_no_setting() {
    let protocols = |file: &[u8], flags: &[&str]| run_with(file, flags).unwrap().discovery.protocols();
    assert_eq!(protocols(b"", &[]), ["announce"]);
    assert_eq!(protocols(b"protocols: ALL", &[]), ["announce", "mdns", "krill", "gige", "onvif", "sap", "ssdp"]);
    assert_eq!(
        protocols(b"", &["--protocols", "Chirp, All,mdns"]),
        ["announce", "mdns", "chirp", "krill", "gige", "onvif", "sap", "ssdp"]
    );
}

#[test]
fn a_mistake_is_named() {
    for (file, message) in [
        (&b"prot: 80"[..], "\"prot\" is not a setting"),
        (b"port: 70000", "port is invalid: \"70000\": write a whole number from 1 to 65535"),
        (b"port: [1, 2]", "it takes one value, not a list"),
        (b"roles: [camera]", "\"camera\" is not a role"),
        (b"siteId: 1\nsite-id: 2", "site-id is set twice"),
        (b"name: cam\xe9ra", "not UTF-8"),
        (b"- a", "`name: value` lines"),
    ] {
        let error = format!("{:#}", run_with(file, &[]).unwrap_err());
        assert!(error.contains(message), "{error}");
    }
}
