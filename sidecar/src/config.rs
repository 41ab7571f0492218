//! Merges flags, `LANYARD_` variables and the config file, in that order of precedence.
//!
//! The file's values become the flags' defaults, so all three pass through the same parsers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};
use lanyard_telemetry::flags::with_environment;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_yaml::Value;

use crate::cli::Cli;
use crate::text_file;

/// Each flag's values, by its long name.
type Settings = BTreeMap<String, Vec<String>>;

pub fn parse(arguments: Vec<OsString>) -> anyhow::Result<Cli> {
    let mut command = with_environment(Cli::command());
    let first_look = command.clone().ignore_errors(true).try_get_matches_from(&arguments)?;
    if let Some(path) = first_look.get_one::<PathBuf>("config") {
        let settings = text_file::read(path).and_then(|text| settings(&text, &command));
        let settings = settings.with_context(|| format!("cannot use the config file {}", path.display()))?;
        command = with_defaults(command, &settings);
    }
    Ok(Cli::from_arg_matches(&command.try_get_matches_from(arguments)?)?)
}

fn with_defaults(command: Command, settings: &Settings) -> Command {
    let set_default = |arg: Arg| match arg.get_long().and_then(|flag| settings.get(flag)) {
        Some(values) => arg.default_values(values).required(false),
        None => arg,
    };
    command.mut_args(set_default).mut_subcommands(|subcommand| with_defaults(subcommand, settings))
}

fn flags(command: &Command) -> Vec<&Arg> {
    let own = command.get_arguments().filter(|arg| arg.get_long().is_some_and(|flag| flag != "config"));
    own.chain(command.get_subcommands().flat_map(flags)).collect()
}

/// What a config file sets.
pub fn settings(text: &str, command: &Command) -> anyhow::Result<Settings> {
    let flags = flags(command);
    let mut settings = Settings::new();
    for (key, values) in read_yaml(text)? {
        // `peer-timeout`, `peer_timeout` and `peerTimeout` are one key.
        let plain = |name: &str| name.trim().replace(['-', '_'], "").to_lowercase();
        let named = |arg: &&&Arg| arg.get_long().is_some_and(|flag| plain(flag) == plain(&key));
        let arg = flags.iter().find(named).with_context(|| format!("{key:?} is not a setting; see --help"))?;
        let values = checked(arg, values).with_context(|| format!("{key} is invalid"))?;
        let flag = arg.get_long().unwrap_or_default().to_owned();
        ensure!(settings.insert(flag, values).is_none(), "{key} is set twice");
    }
    settings.retain(|_, values| !values.is_empty());
    Ok(settings)
}

/// Splits lists, and runs the flag's own parser on each value.
fn checked(arg: &Arg, mut values: Vec<String>) -> anyhow::Result<Vec<String>> {
    if let Some(delimiter) = arg.get_value_delimiter() {
        values = values.iter().flat_map(|value| value.split(delimiter)).map(str::to_owned).collect();
    }
    values.retain(|value| !value.trim().is_empty());
    ensure!(values.len() <= 1 || matches!(arg.get_action(), ArgAction::Append), "it takes one value, not a list");
    let parser = Arg::new("value").value_parser(arg.get_value_parser().clone());
    for value in &values {
        if let Err(error) = Command::new("").arg(&parser).try_get_matches_from(["", "--", value]) {
            let reason = std::error::Error::source(&error).map(ToString::to_string);
            bail!("{value:?}: {}", reason.unwrap_or_else(|| error.kind().to_string()));
        }
    }
    Ok(values)
}

/// Each key's values as they were written, so that an id such as `1.10` or `0x1f` is not taken for a number.
fn read_yaml(text: &str) -> anyhow::Result<Vec<(String, Vec<String>)>> {
    use serde::de::{MapAccess, Visitor};

    /// Reads the document again, knowing each value's shape.
    struct Verbatim(Vec<Value>);

    impl<'de> Visitor<'de> for Verbatim {
        type Value = Vec<(String, Vec<String>)>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("settings")
        }

        fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            let mut settings = Vec::new();
            for shape in self.0 {
                let key: String = map.next_key()?.unwrap_or_default();
                let values = match shape {
                    Value::Null => map.next_value::<IgnoredAny>().map(|_| Vec::new())?,
                    Value::Sequence(_) => map.next_value()?,
                    Value::Mapping(_) if key.eq_ignore_ascii_case("attribute") => {
                        let pairs: BTreeMap<String, String> = map.next_value()?;
                        pairs.iter().map(|(key, value)| format!("{key}={value}")).collect()
                    }
                    _ => vec![map.next_value()?],
                };
                settings.push((key, values));
            }
            Ok(settings)
        }
    }

    let document = || serde_yaml::Deserializer::from_str(text);
    match Value::deserialize(document())? {
        Value::Null => Ok(Vec::new()),
        Value::Mapping(map) => {
            Ok(serde::Deserializer::deserialize_map(document(), Verbatim(map.into_values().collect()))?)
        }
        _ => bail!("it must hold `name: value` lines, such as `interface: eth1`"),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use lanyard_crds::Role;

    use super::*;
    use crate::cli::{Command, Run};

    fn run_with(file: &[u8], flags: &[&str]) -> anyhow::Result<Box<Run>> {
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, file).unwrap();
        let arguments = [&["sidecar", "run", "--config", config.path().to_str().unwrap()], flags].concat();
        match parse(arguments.into_iter().map(OsString::from).collect())?.command {
            Command::Run(run) => Ok(run),
            other => panic!("{other:?}"),
        }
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
}
