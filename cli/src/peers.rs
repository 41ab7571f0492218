//! `kubectl lanyard peers`.

use std::io::Write;

use futures::StreamExt;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use lanyard_cluster::{Change, Mirror};
use lanyard_crds::{PeerNode, Phase};
use lanyard_terminal::{Table, joined, plain};
use serde::Serialize;
use serde_json::json;

use crate::cli::{Output, Peers};
use crate::cluster;
use crate::text;

const COLUMNS: [&str; 12] =
    ["ADDRESS", "PHASE", "SITE", "IP", "PORTS", "ROLES", "PROTOCOL", "AGE", "DNS NAME", "NETWORK", "NODE", "OBJECT"];
const NARROW: usize = 8;
const PHASE_COLUMN: usize = 1;

pub async fn run(client: &Client, options: &Peers, out: &mut impl Write) -> anyhow::Result<()> {
    let mut changes = lanyard_cluster::watch::<PeerNode>(Api::all(client.clone()), Config::default());
    let mut known = cluster::first_list(&mut changes).await?;
    let mut listed: Vec<&PeerNode> = known.objects.values().filter(|peer| is_wanted(peer, options)).collect();
    listed.sort_by_cached_key(|peer| sort_key(peer));

    let mut printer = Printer { output: options.output, table: table(), has_header: false };
    if options.watch {
        printer.print(&listed, out)?;
        while let Some(change) = changes.next().await {
            printer.follow(&mut known, change, options, out)?;
        }
    } else if matches!(options.output, Some(Output::Json | Output::Yaml)) {
        document(options.output, &json!({"apiVersion": "v1", "kind": "List", "items": listed}), out)?;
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

/// A table that colours the phase, which is in its second column.
pub fn table() -> Table {
    Table::default().style_column(PHASE_COLUMN, text::phase_style)
}

struct Printer {
    output: Option<Output>,
    table: Table,
    has_header: bool,
}

impl Printer {
    fn print(&mut self, peers: &[&PeerNode], out: &mut impl Write) -> anyhow::Result<()> {
        match self.output {
            Some(Output::Name) => {
                peers.iter().try_for_each(|peer| writeln!(out, "peernode.lanyard.dev/{}", peer.name_any()))?
            }
            Some(Output::Json | Output::Yaml) => peers.iter().try_for_each(|peer| document(self.output, peer, out))?,
            _ => self.rows(peers.iter().map(|peer| row(peer)).collect(), out)?,
        }
        Ok(())
    }

    fn rows(&mut self, mut rows: Vec<Vec<String>>, out: &mut impl Write) -> std::io::Result<()> {
        if !rows.is_empty() && !std::mem::replace(&mut self.has_header, true) {
            rows.insert(0, COLUMNS.map(str::to_owned).into());
        }
        rows.iter_mut().filter(|_| self.output.is_none()).for_each(|row| row.truncate(NARROW));
        self.table.write(&rows, out)
    }

    /// A peer that stops matching is printed once more, so that nobody is left believing its last line.
    fn follow(
        &mut self,
        known: &mut Mirror<PeerNode>,
        change: Change<PeerNode>,
        options: &Peers,
        out: &mut impl Write,
    ) -> anyhow::Result<()> {
        let is_table = matches!(self.output, None | Some(Output::Wide));
        let gone: Vec<&PeerNode> = match &change {
            Change::Applied(new) => {
                let old = known.objects.get(&new.name_any());
                let is_news = old.is_none_or(|old| if is_table { row(old) != row(new) } else { old != new });
                if is_news && [Some(new), old].into_iter().flatten().any(|peer| is_wanted(peer, options)) {
                    self.print(&[new], out)?;
                }
                Vec::new()
            }
            Change::Deleted(metadata) => known.objects.get(&Change::<PeerNode>::key(metadata)).into_iter().collect(),
            Change::Listed(names) => known.objects.values().filter(|peer| !names.contains(&peer.name_any())).collect(),
            Change::Failed(error) => {
                eprintln!("trying again: {}", plain(&error.to_string()));
                Vec::new()
            }
        };
        for peer in gone.into_iter().filter(|peer| is_wanted(peer, options)) {
            let mut row = row(peer);
            row[PHASE_COLUMN] = "Deleted".to_owned();
            if is_table { self.rows(vec![row], out)? } else { self.print(&[peer], out)? }
        }
        known.apply(change);
        Ok(())
    }
}

fn document(output: Option<Output>, value: &impl Serialize, out: &mut impl Write) -> anyhow::Result<()> {
    let text = match output {
        Some(Output::Yaml) => format!("---\n{}", serde_yaml::to_string(value)?),
        // JSON leaves the upper control characters as they are, and some terminals obey them.
        _ => {
            serde_json::to_string_pretty(value)?
                .chars()
                .map(|c| if c > '~' && c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() })
                .collect::<String>()
                + "\n"
        }
    };
    Ok(out.write_all(text.as_bytes())?)
}

fn is_wanted(peer: &PeerNode, options: &Peers) -> bool {
    let has =
        |list: &[String], passes: &dyn Fn(&str) -> bool| list.is_empty() || list.iter().any(|item| passes(item.trim()));
    has(&options.site, &|site| is_at(peer, site))
        && has(&options.protocol, &|protocol| peer.spec.protocol.eq_ignore_ascii_case(protocol))
        && (options.role.is_empty() || options.role.iter().any(|role| peer.spec.roles.contains(role)))
        && (options.phase.is_empty() || phase(peer).is_some_and(|phase| options.phase.contains(&phase)))
}

/// `site` is a name or an id.
pub fn is_at(peer: &PeerNode, site: &str) -> bool {
    let id = peer.status.as_ref().and_then(|status| status.address.split(':').next()?.parse::<u16>().ok());
    site_of(peer).eq_ignore_ascii_case(site) || id.is_some() && id == site.parse().ok()
}

pub fn site_of(peer: &PeerNode) -> &str {
    peer.status.as_ref().map_or("", |status| &status.site)
}

pub fn phase(peer: &PeerNode) -> Option<Phase> {
    peer.status.as_ref()?.phase
}

pub fn sort_key(peer: &PeerNode) -> (String, String) {
    (site_of(peer).to_owned(), peer.spec.name.to_lowercase())
}

/// A cell for each of [`COLUMNS`].
pub fn row(peer: &PeerNode) -> Vec<String> {
    let (spec, status) = (&peer.spec, peer.status.clone().unwrap_or_default());
    let mut ports: Vec<u16> = spec.reachable_services().map(|service| service.port).collect();
    ports.dedup();
    vec![
        if status.address.is_empty() { spec.name.clone() } else { status.address },
        status.phase.map_or("Pending", Phase::as_str).to_owned(),
        status.site,
        first_few(&spec.addresses),
        first_few(&ports),
        joined(&spec.roles),
        spec.protocol.clone(),
        peer.creation_timestamp().map(|time| text::age(time.0)).unwrap_or_default(),
        status.dns_name,
        spec.network.clone(),
        spec.observer.as_ref().and_then(|observer| observer.node.clone()).unwrap_or_default(),
        peer.name_any(),
    ]
}

fn first_few(items: &[impl ToString]) -> String {
    const SHOWN: usize = 3;
    let more = (items.len() > SHOWN).then(|| format!("+{}", items.len() - SHOWN));
    joined(items.iter().take(SHOWN).map(ToString::to_string).chain(more))
}
