//! `lanyard-sidecar scan`.

mod notes;

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::Duration;

use clap::{ArgMatches, Args, ValueEnum};
use ipnet::Ipv4Net;
use lanyard_crds::PeerNodeSpec;
use lanyard_telemetry::flags::{duration, switch};
use lanyard_terminal::joined;
use tokio_util::sync::CancellationToken;

use super::options::Discovery;
use super::shared::{self, Shared};
use crate::config::HOUR;
use crate::net::Reports;
use crate::peers::{Table, Update};
use crate::protocols::Parts;

const DEFAULT_TIME: Duration = Duration::from_secs(6);
/// How often a scan that has run for its time looks whether it may end.
const SETTLE_STEP: Duration = Duration::from_millis(100);
const COLUMNS: [&str; 7] = ["NAME", "SITE", "ADDRESS", "PORT", "ROLES", "PROTOCOL", "NETWORK"];
/// The widths of the columns with `--watch`, which cannot know its widest cells in advance.
const WATCH_WIDTHS: [usize; 7] = [28, 4, 15, 5, 16, 8, 0];

#[derive(Debug, Args)]
pub struct Options {
    /// How long to listen [default: 6s, one announce interval and a margin; with --watch, until interrupted]
    #[arg(long = "for", value_name = "DURATION", value_parser = duration(Duration::ZERO..=24 * HOUR))]
    pub listen_for: Option<Duration>,

    /// Print each change as it happens
    #[arg(long, short, value_parser = switch)]
    pub watch: bool,

    /// table, or json: an array of PeerNode specs; with --watch, one spec a line
    #[arg(long, short, value_name = "FORMAT", default_value = "table", value_parser = output)]
    pub output: Output,

    #[command(flatten)]
    pub discovery: Discovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Output {
    Table,
    Json,
}

fn output(text: &str) -> Result<Output, &'static str> {
    Output::from_str(text.trim(), true).map_err(|_| "choose from: table, json")
}

/// Listens on every network, and prints the peers that it hears.
pub async fn run(options: Options, flags: ArgMatches, interrupt: CancellationToken) -> anyhow::Result<()> {
    let (shared, networks, _) = shared::prepare(&options.discovery.lan)?;
    // The protocols go on until the peers have been printed, so an interrupt does not stop them.
    let stop = CancellationToken::new();
    let context = shared.context(&options.discovery, flags, stop.clone());
    let protocols = options.discovery.protocols();
    let mut parts = shared.protocols.start(&protocols, &context)?;
    if options.discovery.wants_all_protocols() {
        parts = parts.merge(shared.protocols.start_silent_listeners(&protocols, &context)?);
    }
    let Parts { drivers, tasks, .. } = parts;
    let networks = networks.start(drivers, stop);
    let result = tokio::select! {
        (result, ()) = async { tokio::join!(networks, tasks.finish()) } => result,
        result = listen_and_print(&options, &shared, interrupt) => result,
    };
    // A broken pipe means that a reader such as `head` has seen enough.
    let is_broken_pipe = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    };
    if result.as_ref().is_err_and(is_broken_pipe) { Ok(()) } else { result }
}

async fn listen_and_print(options: &Options, shared: &Shared, interrupt: CancellationToken) -> anyhow::Result<()> {
    let time = options.listen_for.unwrap_or(if options.watch { Duration::MAX } else { DEFAULT_TIME });
    let listen = tokio::time::timeout(time, interrupt.cancelled());
    let reports = &shared.traffic.reports;
    let subnets: Vec<Ipv4Net> = shared.attached.borrow().keys().copied().collect();
    notes::print(notes::listening(&subnets, &reports.selection().on, time));
    if options.watch {
        tokio::select! {
            _ = listen => {}
            result = watch(&shared.table, options.output) => result?,
        }
    } else {
        let _ = listen.await;
        if options.listen_for.is_none() {
            let _ = tokio::time::timeout(DEFAULT_TIME, interrupt.run_until_cancelled(namesakes_settle(reports))).await;
        }
        let has_interface = shared.attached.borrow().values().any(Option::is_some);
        anyhow::ensure!(has_interface, "there was no interface to listen on");
        let specs = shared.table.specs();
        if specs.is_empty() {
            notes::print(notes::empty_result(reports, &shared.table.unlisted(&reports.all()), time));
        }
        list(&specs, options.output)?;
    }
    notes::print(notes::held_back(reports));
    notes::print(notes::not_listed(shared.table.unlisted(&reports.all())));
    notes::print(notes::filtered_by_kernel(reports));
    Ok(())
}

/// Waits until no sender is held back. It takes two beats to know that two devices have one name.
async fn namesakes_settle(reports: &Reports) {
    while reports.held_back() > 0 {
        tokio::time::sleep(SETTLE_STEP).await;
    }
}

/// Prints the peers once, as a sorted table or as a JSON array.
fn list(specs: &[PeerNodeSpec], output: Output) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if output == Output::Json {
        return writeln!(out, "{}", serde_json::to_string_pretty(specs)?);
    }
    let mut rows: Vec<Vec<String>> = specs.iter().map(row).collect();
    rows.sort();
    if !rows.is_empty() {
        rows.insert(0, heading());
    }
    lanyard_terminal::Table::default().write(&rows, &mut out)
}

/// Prints a line for each peer, and then one for each change, until writing fails.
async fn watch(table: &Arc<Table>, output: Output) -> io::Result<()> {
    let mut out = io::stdout();
    let columns = lanyard_terminal::Table::with_widths(&WATCH_WIDTHS);
    if output == Output::Table {
        writeln!(out, "{:10} {}", "PRESENCE", columns.line(&heading()))?;
    }
    let mut feed = table.follow();
    loop {
        let sightings = match feed.next().await {
            Update::Snapshot(all) => all,
            Update::Change(one) => vec![one],
        };
        for spec in sightings.iter().map(|sighting| table.spec(sighting)) {
            let line = match output {
                Output::Json => serde_json::to_string(&spec)?,
                Output::Table => format!("{:10} {}", format!("{:?}", spec.presence), columns.line(&row(&spec))),
            };
            writeln!(out, "{line}")?;
        }
    }
}

fn heading() -> Vec<String> {
    COLUMNS.map(String::from).to_vec()
}

fn row(spec: &PeerNodeSpec) -> Vec<String> {
    vec![
        spec.name.clone(),
        spec.site_id.to_string(),
        joined(&spec.addresses),
        joined(spec.services.iter().map(|service| service.port).filter(|port| *port != 0)),
        joined(&spec.roles),
        spec.protocol.clone(),
        spec.network.clone(),
    ]
}
