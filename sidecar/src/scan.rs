//! `lanyard-sidecar scan`.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use lanyard_crds::PeerNodeSpec;
use lanyard_discovery::announce::DEFAULT_INTERVAL;
use tokio_util::sync::CancellationToken;

use crate::cli::{Output, Protocol, Scan};
use crate::metrics::Metrics;
use crate::networks::{Networks, Outputs};
use crate::protocols::Setup;
use crate::reception::Report;
use crate::table::{Table, Update};
use crate::{announce, cortex, process};

const DEFAULT_TIME: Duration = Duration::from_secs(6);
const COLUMNS: [&str; 7] = ["NAME", "SITE", "ADDRESS", "PORT", "ROLES", "PROTOCOL", "NETWORK"];
/// A watch cannot know its widest cells in advance.
const WATCH_WIDTHS: [usize; 7] = [28, 4, 15, 5, 16, 8, 0];

type Row = [String; 7];

pub async fn scan(options: Scan, interrupt: CancellationToken) -> anyhow::Result<()> {
    let outputs = Outputs::new(&options.discovery.lan, Metrics::new().0);
    let settings = announce::Settings { engine: options.discovery.announce_config()?, program: None, bridge: None };
    let drivers = Setup::alone(&options.discovery, settings, &outputs)?.drivers(&options.discovery, &outputs)?;
    let networks = Networks::start(&options.discovery.lan, drivers)?;
    let (attached, host) = (networks.attached(), process::host_name());
    let list_cortex = cortex::list::follow(&options.discovery.cortex_socket, &host, attached.clone(), &outputs);
    let time = options.listen_for.unwrap_or(if options.watch { Duration::MAX } else { DEFAULT_TIME });

    let listen = tokio::time::timeout(time, interrupt.cancelled());
    let report = async {
        if options.watch {
            return tokio::select! {
                _ = listen => Ok(()),
                result = watch(&outputs.table, options.output) => result.map_err(anyhow::Error::from),
            };
        }
        let _ = listen.await;
        let (specs, reports) = (outputs.table.specs(), outputs.reports.all());
        anyhow::ensure!(attached.borrow().values().any(Option::is_some), "there was no interface to listen on");
        if specs.is_empty() {
            eprintln!("{}", why_nothing(&reports, time));
        }
        Ok(list(&specs, options.output)?)
    };
    let result = tokio::select! {
            result = networks.run(CancellationToken::new()) => result,
            result = report => result,
    () = list_cortex, if options.discovery.speaks(Protocol::Cortex) => Ok(()),
        };
    // A reader such as `head` has seen enough.
    result.or_else(|error| match error.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(ErrorKind::BrokenPipe) => Ok(()),
        _ => Err(error),
    })
}

fn list(specs: &[PeerNodeSpec], output: Output) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if output == Output::Json {
        return writeln!(out, "{}", serde_json::to_string_pretty(specs)?);
    }
    let mut rows: Vec<Row> = specs.iter().map(row).collect();
    rows.sort();
    if !rows.is_empty() {
        rows.insert(0, COLUMNS.map(String::from));
    }
    let widths = std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| writeln!(out, "{}", line(row, widths)))
}

async fn watch(table: &Arc<Table>, output: Output) -> io::Result<()> {
    let mut out = io::stdout();
    if output == Output::Table {
        writeln!(out, "{:10} {}", "PRESENCE", line(&COLUMNS.map(String::from), WATCH_WIDTHS))?;
    }
    let mut feed = table.follow();
    loop {
        let sightings = match feed.next().await {
            Update::Snapshot(all) => all,
            Update::Change(one) => vec![one],
        };
        for spec in sightings.iter().map(|sighting| table.spec(sighting)) {
            match output {
                Output::Json => writeln!(out, "{}", serde_json::to_string(&spec)?)?,
                Output::Table => {
                    writeln!(out, "{:10} {}", format!("{:?}", spec.presence), line(&row(&spec), WATCH_WIDTHS))?
                }
            }
        }
    }
}

fn row(spec: &PeerNodeSpec) -> Row {
    fn joined<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        if items.is_empty() { "-".to_owned() } else { items.join(",") }
    }
    [
        spec.name.clone(),
        spec.site_id.to_string(),
        joined(&spec.addresses),
        joined(spec.services.iter().map(|service| service.port).filter(|port| *port != 0)),
        joined(&spec.roles),
        spec.protocol.clone(),
        spec.network.clone(),
    ]
}

fn line(row: &Row, widths: [usize; 7]) -> String {
    let cells: Vec<String> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
    cells.join("   ").trim_end().to_owned()
}

fn why_nothing(reports: &[Report], time: Duration) -> String {
    let mut text = "No peers were heard.".to_owned();
    for Report { protocol, interface, subnet, dropped, problem, .. } in reports {
        // A drop whose reason is a protocol's name is that protocol's traffic, on a port that the two share.
        let is_protocol = |reason: &str| Protocol::value_variants().iter().any(|protocol| protocol.as_str() == reason);
        let faults = dropped.iter().filter(|(reason, _)| !is_protocol(reason));
        let counts: Vec<String> = faults.map(|(reason, count)| format!("{count} {reason}")).collect();
        let unheeded =
            dropped.keys().find(|&reason| is_protocol(reason) && reports.iter().all(|r| r.protocol != *reason));
        let finding = match (problem, unheeded) {
            (Some(problem), _) => problem.clone(),
            _ if !counts.is_empty() => format!("datagrams were dropped: {}", counts.join(", ")),
            (None, Some(other)) => format!("only another protocol was heard; try --protocols {other}"),
            (None, None) => "nothing announced itself".to_owned(),
        };
        text += &format!("\n  {protocol} on {interface} ({subnet}): {finding}");
    }
    if time <= DEFAULT_INTERVAL {
        text += "\nA version 1 device speaks only every 5 s; listen for longer with --for.";
    }
    text
}
