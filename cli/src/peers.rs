//! `kubectl lanyard peers`.

use std::io::Write;

use futures::StreamExt;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::{PeerNode, Phase, READY};
use lanyard_terminal::{Table, plain};
use serde::Serialize;

use crate::cli::{Output, Peers};
use crate::cluster;
use crate::document::{list_of, write_json, write_yaml};
use crate::filter::is_wanted;
use crate::peer::sort_key;
use crate::row::{HEADINGS, Row, peer_table};

/// How many columns a table has without `-o wide`.
const NARROW_COLUMNS: usize = 8;

/// Lists the peers that match the flags, and with `--watch` goes on to print each change.
pub async fn run(client: &Client, options: &Peers, out: &mut impl Write) -> anyhow::Result<()> {
    let mut changes = lanyard_cluster::watch::<PeerNode>(Api::all(client.clone()), Config::default());
    let mut known = cluster::first_list(&mut changes).await?;
    let mut listed: Vec<&PeerNode> = known.objects.values().filter(|peer| is_wanted(peer, &options.filters)).collect();
    listed.sort_by_cached_key(|peer| sort_key(peer));

    let mut printer = Printer { output: options.output, table: peer_table(), has_header: false };
    if options.watch {
        printer.print(&listed, out)?;
        while let Some(change) = changes.next().await {
            printer.print_change(&known, &change, options, out)?;
            known.apply(change);
        }
    } else if matches!(options.output, Some(Output::Json | Output::Yaml)) {
        write_document(options.output, &list_of(&listed), out)?;
    } else if listed.is_empty() {
        let advice = if known.objects.is_empty() {
            "No peers; `kubectl lanyard doctor` may say why."
        } else {
            "No peer matches."
        };
        eprintln!("{advice}");
    } else {
        printer.print(&listed, out)?;
    }
    Ok(())
}

/// Prints peers in the chosen format.
struct Printer {
    output: Option<Output>,
    table: Table,
    has_header: bool,
}

impl Printer {
    fn is_table(&self) -> bool {
        matches!(self.output, None | Some(Output::Wide))
    }

    fn print(&mut self, peers: &[&PeerNode], out: &mut impl Write) -> anyhow::Result<()> {
        match self.output {
            Some(Output::Name) => {
                for peer in peers {
                    writeln!(out, "peernode.lanyard.dev/{}", peer.name_any())?;
                }
            }
            Some(Output::Json | Output::Yaml) => {
                for peer in peers {
                    write_document(self.output, peer, out)?;
                }
            }
            None | Some(Output::Wide) => self.print_rows(peers.iter().map(|peer| Row::of(peer)).collect(), out)?,
        }
        Ok(())
    }

    /// Prints rows of the table. The header goes before the very first.
    fn print_rows(&mut self, rows: Vec<Row>, out: &mut impl Write) -> std::io::Result<()> {
        let mut lines: Vec<Vec<String>> = rows.into_iter().map(Row::into_cells).collect();
        if !lines.is_empty() && !self.has_header {
            lines.insert(0, HEADINGS.map(str::to_owned).into());
            self.has_header = true;
        }
        if self.output != Some(Output::Wide) {
            for cells in &mut lines {
                cells.truncate(NARROW_COLUMNS);
            }
        }
        self.table.write(&lines, out)
    }

    /// Prints one change from the watch. `known` has the peers as they were before it.
    fn print_change(
        &mut self,
        known: &Mirror<PeerNode>,
        change: &Change<PeerNode>,
        options: &Peers,
        out: &mut impl Write,
    ) -> anyhow::Result<()> {
        match change {
            Change::Applied(new) => {
                let old = known.objects.get(&new.name_any());
                let has_changed = old.is_none_or(|old| self.looks_different(old, new));
                // A peer that stops matching is printed once more, so that nobody is left believing its last line.
                let was_wanted = old.is_some_and(|old| is_wanted(old, &options.filters));
                if has_changed && (was_wanted || is_wanted(new, &options.filters)) {
                    self.print(&[new], out)?;
                }
            }
            Change::Deleted(metadata) => {
                if let Some(peer) = known.objects.get(&Change::<PeerNode>::key(metadata))
                    && is_wanted(peer, &options.filters)
                {
                    self.print_deleted(peer, out)?;
                }
            }
            Change::Listed(names) => {
                for peer in known.objects.values() {
                    if !names.contains(&peer.name_any()) && is_wanted(peer, &options.filters) {
                        self.print_deleted(peer, out)?;
                    }
                }
            }
            Change::Failed(error) => eprintln!("trying again: {}", plain(&error.to_string())),
        }
        Ok(())
    }

    /// Whether a change is worth printing. In a table, only a change to one of the peer's columns is.
    fn looks_different(&self, old: &PeerNode, new: &PeerNode) -> bool {
        if self.is_table() { Row::of(old) != Row::of(new) } else { old != new }
    }

    fn print_deleted(&mut self, peer: &PeerNode, out: &mut impl Write) -> anyhow::Result<()> {
        if !self.is_table() {
            return self.print(&[&as_deleted(peer)], out);
        }
        let row = Row { phase: "Deleted".to_owned(), ..Row::of(peer) };
        Ok(self.print_rows(vec![row], out)?)
    }
}

/// The last document for a PeerNode that has been deleted. It is Offline too, for a script that reads only that.
fn as_deleted(peer: &PeerNode) -> PeerNode {
    let now = Time(Timestamp::now());
    let mut peer = peer.clone();
    peer.metadata.deletion_timestamp = Some(now.clone());
    let status = peer.status.get_or_insert_default();
    status.phase = Some(Phase::Offline);
    status.phase_since = Some(now.clone());
    for ready in status.conditions.iter_mut().filter(|condition| condition.type_ == READY) {
        ready.status = "False".to_owned();
        ready.reason = "Deleted".to_owned();
        ready.message = "The PeerNode has been deleted.".to_owned();
        ready.last_transition_time = now.clone();
    }
    peer
}

/// Writes one YAML document if that is the chosen format, and otherwise one JSON document.
fn write_document(output: Option<Output>, value: &impl Serialize, out: &mut impl Write) -> anyhow::Result<()> {
    if output == Some(Output::Yaml) { write_yaml(value, out) } else { write_json(value, out) }
}
