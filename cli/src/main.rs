//! `kubectl lanyard`: lists peers, and says why one is missing.

mod cli;
mod cluster;
mod completion;
mod doctor;
mod peers;
mod resolve;
mod text;
mod tree;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::Parser;
use lanyard_terminal::plain;

use cli::{Cli, Command};

/// As with grep and diff, 1 is an answer, and 2 is the failure to get one.
const TROUBLE: u8 = 2;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    run(Cli::parse()).await.unwrap_or_else(|error| {
        // A reader such as `head` has seen enough.
        if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        eprintln!("error: {}", plain(&format!("{error:#}")));
        ExitCode::from(TROUBLE)
    })
}

async fn run(Cli { command, connection }: Cli) -> anyhow::Result<ExitCode> {
    let (client, out) = (cluster::connect(&connection), &mut anstream::stdout());
    let is_good = match command {
        Command::Peers(options) => peers::run(&client.await?, &options, out).await.map(|()| true),
        Command::Tree => tree::run(&client.await?, out).await.map(|()| true),
        Command::Resolve { address } => resolve::run(&client.await?, &address, out).await,
        Command::Doctor(options) => doctor::run(&client.await?, connection.namespace.as_deref(), &options, out).await,
        Command::Completion { shell } => completion::script(shell, out).map(|()| true),
        Command::Complete { words } => completion::candidates(&words, out).map(|()| true),
    };
    Ok(if is_good? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
