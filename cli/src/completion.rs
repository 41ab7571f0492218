//! Shell completion. kubectl does it for a plugin by running `kubectl_complete-<plugin>` with the words so far.

use std::io::Write;

use clap::CommandFactory;

use crate::cli::{Cli, Shell};

/// kubectl's sign that file names are no candidates.
const NO_FILES: &str = ":4";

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

/// The last of `words` is the one being typed.
pub fn candidates(words: &[String], out: &mut impl Write) -> anyhow::Result<()> {
    let (typed, earlier) = words.split_last().map_or(("", words), |(typed, earlier)| (typed, earlier));
    let mut root = Cli::command();
    root.build();
    let command = earlier.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let flags = || {
        command.get_arguments().flat_map(|arg| {
            let names = arg
                .get_long()
                .map(|long| format!("--{long}"))
                .into_iter()
                .chain(arg.get_short().map(|short| format!("-{short}")));
            names.map(move |name| (name, arg))
        })
    };
    let values =
        |arg: &clap::Arg| arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect::<Vec<_>>();
    let all: Vec<String> =
        match flags().find(|(name, arg)| Some(name) == earlier.last() && arg.get_action().takes_values()) {
            Some((name, _)) if name == "--kubeconfig" => return Ok(writeln!(out, ":0")?),
            Some((_, arg)) => values(arg),
            None if typed.starts_with('-') => flags().map(|(name, _)| name).collect(),
            None => {
                let commands =
                    command.get_subcommands().filter(|each| !each.is_hide_set()).map(|each| each.get_name().to_owned());
                commands.chain(command.get_positionals().flat_map(values)).collect()
            }
        };
    all.iter()
        .map(String::as_str)
        .filter(|word| word.starts_with(typed))
        .chain([NO_FILES])
        .try_for_each(|word| writeln!(out, "{word}"))?;
    Ok(())
}
