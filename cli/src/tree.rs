//! `kubectl lanyard tree`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use kube::{Client, ResourceExt};
use lanyard_crds::{CONNECTED, PeerNode, Site, SiteLink};
use lanyard_terminal::{plain, styled};

use crate::cluster;
use crate::peer::{site_of, sort_key};
use crate::row::{Row, peer_table};
use crate::text::{BAD, BOLD, GOOD, counted};

/// One line of the tree, and the lines below it.
struct Branch {
    text: String,
    children: Vec<Branch>,
}

impl Branch {
    fn leaf(text: String) -> Self {
        Self { text, children: Vec::new() }
    }
}

/// Prints each site, with its networks, their peers, and its links.
pub async fn run(client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
    let (sites, links, mut all): (Vec<Site>, Vec<SiteLink>, Vec<PeerNode>) =
        tokio::try_join!(cluster::all(client), cluster::all(client), cluster::all(client))?;
    all.sort_by_cached_key(sort_key);
    let ids: BTreeMap<String, Option<u16>> =
        sites.iter().map(|site| (site.name_any(), site.status.as_ref().and_then(|status| status.id))).collect();
    let names: BTreeSet<&str> = ids.keys().map(String::as_str).chain(all.iter().map(site_of)).collect();
    if names.is_empty() {
        eprintln!("No sites and no peers; `kubectl lanyard doctor` may say why.");
    }
    for name in names {
        let members: Vec<&PeerNode> = all.iter().filter(|peer| site_of(peer) == name).collect();
        let ready = members.iter().filter(|peer| peer.is_ready()).count();
        let id = ids.get(name).copied().flatten().map(|id| format!("site {id}, ")).unwrap_or_default();
        let title = styled(BOLD, if name.is_empty() { "not yet placed" } else { name });
        writeln!(out, "{title} ({id}{}, {ready} Ready)", counted(members.len(), "peer"))?;
        let mut branches = network_branches(&members);
        branches.extend(links.iter().filter(|link| link.spec.local_site == name).map(link_branch));
        draw(&branches, "", out)?;
    }
    Ok(())
}

/// A branch for each network of one site, with its peers below it.
fn network_branches(members: &[&PeerNode]) -> Vec<Branch> {
    let mut by_network: BTreeMap<String, Vec<Vec<String>>> = BTreeMap::new();
    for peer in members {
        let spec = &peer.spec;
        let title = if spec.network.is_empty() {
            "on no network".to_owned()
        } else if spec.via.is_empty() {
            spec.network.clone()
        } else {
            format!("through a gateway on {}", spec.network)
        };
        let row = Row::of(peer);
        let cells = vec![spec.name.clone(), row.phase, row.ip, row.roles, row.protocol];
        by_network.entry(title).or_default().push(cells);
    }
    // One table holds the whole site, so that the columns line up across its networks.
    let mut table = peer_table();
    for rows in by_network.values() {
        table.fit(rows);
    }
    let mut branches = Vec::new();
    for (title, rows) in &by_network {
        let children = rows.iter().map(|row| Branch::leaf(table.line(row))).collect();
        branches.push(Branch { text: plain(title), children });
    }
    branches
}

fn link_branch(link: &SiteLink) -> Branch {
    let status = link.status.clone().unwrap_or_default();
    let state = match status.conditions.iter().find(|condition| condition.type_ == CONNECTED) {
        Some(up) if up.status == "True" => {
            format!("{}, {} in, {} out", styled(GOOD, CONNECTED), status.imported_peers, status.exported_peers)
        }
        Some(down) => format!("{}: {}", styled(BAD, "down"), plain(&down.message)),
        None => "no status yet".to_owned(),
    };
    Branch::leaf(format!("link {} to {}: {state}", link.name_any(), plain(&link.spec.remote_site)))
}

/// Prints branches and all that is below them, with `margin` before each line.
fn draw(branches: &[Branch], margin: &str, out: &mut impl Write) -> io::Result<()> {
    for (n, Branch { text, children }) in branches.iter().enumerate() {
        let is_last = n + 1 == branches.len();
        let fork = if is_last { "└── " } else { "├── " };
        let below = if is_last { "    " } else { "│   " };
        writeln!(out, "{margin}{fork}{text}")?;
        draw(children, &format!("{margin}{below}"), out)?;
    }
    Ok(())
}
