//! The subcommands and flags of the three programs, as the release's `--help` lists them.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use lanyard_e2e::help::{Entry, Flag, Help};
use lanyard_e2e::process::{command, run};
use lanyard_e2e::programs::PRODUCTS;
use lanyard_e2e::{Lab, scenarios};
use serde_json::{Map, Value, json};

use crate::build::Build;
use crate::compare::{ensure_kept, ensure_none, items};

scenarios![
    every_flag_keeps_its_short_form_variable_and_default,
    every_flag_takes_the_values_that_the_release_suggests,
    every_config_key_is_read_in_each_spelling,
];

fn every_flag_keeps_its_short_form_variable_and_default(_: &Lab) -> Result<()> {
    let mut released = Map::new();
    let mut current = Map::new();
    for program in PRODUCTS {
        for help in Help::all(&Build::Released.program(program))? {
            let name = format!("{program} {}", help.words.join(" "));
            released.insert(name.clone(), interface(&help));
            current.insert(name, interface(&Help::of(program, &help.words)?));
        }
    }
    let peer_timeout = &released["lanyard-sidecar run"]["--peer-timeout"];
    ensure!(peer_timeout["env"].is_string() && peer_timeout["default"].is_string(), "the help was misread");
    allow_wider_defaults(&mut released, &current)?;
    ensure_kept(&released.into(), &current.into())
}

/// Some defaults may allow more than the release's did, but no less: the protocols of `scan`, the mDNS types, the rate
/// of writes, and the families of a listener on every address. Where one does, it stands in for the release's.
fn allow_wider_defaults(released: &mut Map<String, Value>, current: &Map<String, Value>) -> Result<()> {
    for (name, flags) in released {
        for flag in ["--protocols", "--mdns-types", "--write-rate", "--dns-listen", "--http-listen", "--webhook-listen"]
        {
            let Some(old) = flags[flag]["default"].as_str() else { continue };
            let Some(new) = current[name][flag]["default"].as_str() else { continue };
            let is_wider = match flag {
                "--protocols" => {
                    name == "lanyard-sidecar scan" && new == "all" && protocols_in_all()?.contains(&old.into())
                }
                "--mdns-types" => old.split(',').all(|kind| new.split(',').any(|kept| kept == kind)),
                "--write-rate" => new.parse::<u32>()? >= old.parse()?,
                _ => old.strip_prefix("0.0.0.0") == Some(new),
            };
            if is_wider {
                flags[flag]["default"] = new.into();
            }
        }
    }
    Ok(())
}

/// What `--protocols all` stands for today. The chart's copy of that list is generated from the sidecar's.
fn protocols_in_all() -> Result<Vec<Value>> {
    let text = fs::read_to_string(Build::Current.source("charts/lanyard/files/protocols.yaml"))?;
    let lists: Value = serde_yaml::from_str(&text)?;
    Ok(items(&lists["all"]).to_vec())
}

/// What a script can rely on. The order, the headings and the wording of the help are left out.
fn interface(help: &Help) -> Value {
    let mut interface = json!({});
    for flag in &help.flags {
        let mut facts = notes(&flag.entry);
        facts["takes a value"] = flag.takes_value.into();
        if let Some(short) = &flag.short {
            facts["short form"] = short.as_str().into();
        }
        interface[&flag.long] = facts;
    }
    for (position, argument) in help.arguments.iter().enumerate() {
        interface[format!("argument {position}")] = notes(argument);
    }
    for subcommand in &help.subcommands {
        interface[&subcommand.name] = notes(subcommand);
    }
    interface
}

fn notes(entry: &Entry) -> Value {
    let mut notes = json!({});
    for label in ["env", "default"] {
        // A note with a space in it is prose, such as "[default: the host name]".
        if let Some(text) = entry.note(label)
            && !text.contains(' ')
        {
            notes[label] = text.into();
        }
    }
    for name in [entry.list("possible values"), entry.list("alias"), entry.list("aliases")].concat() {
        notes["names"][name] = true.into();
    }
    notes
}

/// When the release refuses a value, it says what it would take: the choices, the limits, or an example.
fn every_flag_takes_the_values_that_the_release_suggests(_: &Lab) -> Result<()> {
    let mut differences = Vec::new();
    let mut accepted_count = 0;
    for program in PRODUCTS {
        let released = Build::Released.program(program);
        let mut seen = BTreeSet::new();
        for help in Help::all(&released)? {
            for flag in help.flags.iter().filter(|flag| flag.takes_value) {
                // Several subcommands share many of their flags.
                if !seen.insert((flag.long.clone(), flag.entry.description.clone())) {
                    continue;
                }
                let Some(advice) = refusal(&released, &help, flag, "?")? else { continue };
                for value in suggested_values(&advice, flag) {
                    if refusal(&released, &help, flag, value)?.is_none() {
                        accepted_count += 1;
                        if let Some(error) = refusal(program, &help, flag, value)? {
                            differences.push(format!("{program} {}: {error}", help.words.join(" ")));
                        }
                    }
                }
            }
        }
    }
    ensure!(accepted_count > 80, "the release accepted only {accepted_count} values");
    ensure_none(&differences)
}

/// The words of the advice, and the default.
fn suggested_values<'a>(advice: &'a str, flag: &'a Flag) -> BTreeSet<&'a str> {
    let mut values: BTreeSet<&str> = advice.split_whitespace().map(|word| word.trim_matches([',', ';', '"'])).collect();
    values.extend(flag.entry.list("default"));
    values.extend(flag.entry.list("possible values"));
    values
}

/// The first line of the program's error, if it refuses the value. It stops at `--help`, and so uses no value.
fn refusal(program: &str, help: &Help, flag: &Flag, value: &str) -> Result<Option<String>> {
    let output = command(program, &help.words)?.arg(format!("{}={value}", flag.long)).arg("--help").output()?;
    if output.status.success() {
        return Ok(None);
    }
    Ok(Some(String::from_utf8(output.stderr)?.lines().next().unwrap_or_default().to_owned()))
}

fn every_config_key_is_read_in_each_spelling(lab: &Lab) -> Result<()> {
    let helps = Help::all(&Build::Released.program("lanyard-sidecar"))?;
    let mut keys: BTreeSet<&str> = helps.iter().flat_map(|help| &help.flags).map(|flag| &flag.long[2..]).collect();
    keys.retain(|key| !["config", "help", "version"].contains(key));
    ensure!(keys.len() > 50, "the release has only the keys {keys:?}");

    // Every subcommand reads the whole file. This one then only writes two folders.
    let read = |build: Build, text: &str| {
        let file = lab.write(&format!("config{}.yaml", lab.next_serial()), text)?;
        run(&format!("{} gateway keygen {file}.a {file}.b --config {file}", build.program("lanyard-sidecar")))
    };
    let spellings: [fn(&str) -> String; 3] = [str::to_owned, |key| key.replace('-', "_"), camel_case];
    for build in [Build::Released, Build::Current] {
        for spell in spellings {
            let text: String = keys.iter().map(|key| format!("{}:\n", spell(key))).collect();
            read(build, &text)?;
        }
        ensure!(read(build, "no-such-key:\n").is_err(), "{build:?} does not check the file's keys");
    }
    Ok(())
}

fn camel_case(key: &str) -> String {
    let mut words = key.split('-');
    let mut spelled = words.next().unwrap_or_default().to_owned();
    for word in words {
        spelled += &word[..1].to_uppercase();
        spelled += &word[1..];
    }
    spelled
}
