//! Merges flags, `LANYARD_` variables and the config file, in that order of precedence.
//!
//! The file's values become the flags' defaults, so all three pass through the same parsers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use clap::{Arg, ArgAction, ArgMatches, Command};
use lanyard_telemetry::flags::with_environment;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_yaml::Value;

use super::text_file;

/// Each flag's values, by its long name.
type Settings = BTreeMap<String, Vec<String>>;

/// Reads the settings of `command`, which must have a global `--config`.
pub fn parse(command: Command, arguments: Vec<OsString>) -> anyhow::Result<ArgMatches> {
    let mut command = with_environment(command);
    // The arguments are parsed once just to find the config file, which may supply flags that are required.
    let first_look = command.clone().ignore_errors(true).try_get_matches_from(&arguments)?;
    if let Some(path) = first_look.get_one::<PathBuf>("config") {
        let settings = text_file::read(path).and_then(|text| settings(&text, &command));
        let settings = settings.with_context(|| format!("cannot use the config file {}", path.display()))?;
        command = with_defaults(command, &settings);
    }
    Ok(command.try_get_matches_from(arguments)?)
}

/// Makes `settings` the defaults of the flags of `command` and of its subcommands.
fn with_defaults(command: Command, settings: &Settings) -> Command {
    let set_default = |arg: Arg| match arg.get_long().and_then(|flag| settings.get(flag)) {
        Some(values) => arg.default_values(values).required(false),
        None => arg,
    };
    command.mut_args(set_default).mut_subcommands(|subcommand| with_defaults(subcommand, settings))
}

/// The flags of `command` and of its subcommands that a config file may set.
fn flags(command: &Command) -> Vec<&Arg> {
    let own = command.get_arguments().filter(|arg| arg.get_long().is_some_and(|flag| flag != "config"));
    own.chain(command.get_subcommands().flat_map(flags)).collect()
}

/// Reads the text of a config file, and checks each setting against the flags of `command`.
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
        let earlier = settings.insert(flag, values);
        ensure!(earlier.is_none(), "{key} is set twice");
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
                    Value::Null => {
                        map.next_value::<IgnoredAny>()?;
                        Vec::new()
                    }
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
            let shapes = map.into_values().collect();
            Ok(serde::Deserializer::deserialize_map(document(), Verbatim(shapes))?)
        }
        _ => bail!("it must hold `name: value` lines, such as `interface: eth1`"),
    }
}
