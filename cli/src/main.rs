//! `kubectl lanyard`: lists peers, and says why one is missing.

mod cli;
mod cluster;
mod completion;
mod declare;
mod device;
mod devices;
mod doctor;
mod document;
mod filter;
mod lookup;
mod output;
mod peer;
mod peers;
mod resolve;
mod row;
mod streams;
mod text;
mod tree;
mod yaml;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;
use lanyard_terminal::plain;

use cli::{Cli, Command};
use output::IgnoreClosedPipe;

/// The exit code for an error. As with grep and diff, 1 is a negative answer, and 2 is the failure to get an answer.
const EXIT_ERROR: u8 = 2;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Cli::parse()).await {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        // A reader such as `head` has closed the pipe, because it has seen enough.
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // Standard error may be in the pipe too.
            let _ = writeln!(io::stderr(), "error: {}", plain(&format!("{error:#}")));
            ExitCode::from(EXIT_ERROR)
        }
    }
}

/// Runs the command. It returns `false` for a negative answer, such as that no peer has a name.
async fn run(Cli { command, connection }: Cli) -> anyhow::Result<bool> {
    // Completion needs no cluster, so only the other commands connect.
    let connect = || cluster::connect(&connection);
    let out = &mut IgnoreClosedPipe(anstream::stdout());
    match command {
        // A watch has no end of its own, so it must end with its reader.
        Command::Peers(options) => peers::run(&connect()?, &options, &mut out.0).await?,
        Command::Streams(options) => return streams::run(&connect()?, &options, out).await,
        Command::Devices(options) => devices::run(&connect()?, &options, out).await?,
        Command::Declare(options) => return declare::run(&connect()?, &options, out).await,
        Command::Tree(filters) => tree::run(&connect()?, &filters, out).await?,
        Command::Resolve { address } => return resolve::run(&connect()?, &address, out).await,
        Command::Doctor(options) => {
            return doctor::run(&connect()?, connection.namespace.as_deref(), &options, out).await;
        }
        Command::Completion { shell } => completion::script(shell, out)?,
        Command::Complete { words } => completion::candidates(&words, out)?,
    }
    Ok(true)
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
