//! Shell completion. kubectl does it for a plugin by running `kubectl_complete-<plugin>` with the words so far.

use std::io::Write;

use clap::{Arg, Command, CommandFactory};

use crate::cli::{Cli, Shell};

/// The last line that tells kubectl not to offer file names.
const NO_FILES: &str = ":4";
/// The last line that lets kubectl offer file names.
const FILES: &str = ":0";

/// Prints the completion script for a shell, or for kubectl.
pub fn script(shell: Shell, out: &mut impl Write) -> anyhow::Result<()> {
    let shell = match shell {
        Shell::Kubectl => return Ok(writeln!(out, "#!/bin/sh\nexec kubectl lanyard __complete -- \"$@\"")?),
        Shell::Bash => clap_complete::Shell::Bash,
        Shell::Zsh => clap_complete::Shell::Zsh,
        Shell::Fish => clap_complete::Shell::Fish,
        Shell::Powershell => clap_complete::Shell::PowerShell,
    };
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "kubectl-lanyard", &mut text);
    Ok(out.write_all(&text)?)
}

/// Prints what the last of `words`, which is still being typed, may become.
pub fn candidates(words: &[String], out: &mut impl Write) -> anyhow::Result<()> {
    let (typed, earlier) = match words.split_last() {
        Some((typed, earlier)) => (typed.as_str(), earlier),
        None => ("", words),
    };
    let mut root = Cli::command();
    root.build();
    let command = earlier.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let flags = flags(command);
    let flag_awaiting_value =
        flags.iter().find(|(name, arg)| Some(name) == earlier.last() && arg.get_action().takes_values());
    let all: Vec<String> = match flag_awaiting_value {
        Some((name, _)) if name == "--kubeconfig" => return Ok(writeln!(out, "{FILES}")?),
        Some((_, arg)) => values(arg),
        None if typed.starts_with('-') => flags.into_iter().map(|(name, _)| name).collect(),
        None => subcommands_and_values(command),
    };
    for word in all.iter().filter(|word| word.starts_with(typed)) {
        writeln!(out, "{word}")?;
    }
    Ok(writeln!(out, "{NO_FILES}")?)
}

/// Each of a command's flags, under its long name and under its short one.
fn flags(command: &Command) -> Vec<(String, &Arg)> {
    let mut flags = Vec::new();
    for arg in command.get_arguments() {
        if let Some(long) = arg.get_long() {
            flags.push((format!("--{long}"), arg));
        }
        if let Some(short) = arg.get_short() {
            flags.push((format!("-{short}"), arg));
        }
    }
    flags
}

/// The words other than flags that may follow a command.
fn subcommands_and_values(command: &Command) -> Vec<String> {
    let visible = command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set());
    let mut words: Vec<String> = visible.map(|subcommand| subcommand.get_name().to_owned()).collect();
    words.extend(command.get_positionals().flat_map(values));
    words
}

/// The values that an argument takes, if it has a fixed set.
fn values(arg: &Arg) -> Vec<String> {
    arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect()
}
