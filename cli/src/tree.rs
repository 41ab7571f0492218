//! `kubectl lanyard tree`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use kube::{Client, ResourceExt};
use lanyard_crds::{CONNECTED, PeerNode, Site, SiteLink};
use lanyard_terminal::{plain, styled};

use crate::text::{BAD, BOLD, GOOD, counted};
use crate::{cluster, peers};

struct Branch(String, Vec<Branch>);

pub async fn run(client: &Client, out: &mut impl Write) -> anyhow::Result<()> {
    let (sites, links, mut all): (Vec<Site>, Vec<SiteLink>, Vec<PeerNode>) =
        tokio::try_join!(cluster::all(client), cluster::all(client), cluster::all(client))?;
    all.sort_by_cached_key(peers::sort_key);
    let ids: BTreeMap<String, Option<u16>> =
        sites.iter().map(|site| (site.name_any(), site.status.as_ref().and_then(|status| status.id))).collect();
    let names: BTreeSet<&str> = ids.keys().map(String::as_str).chain(all.iter().map(peers::site_of)).collect();
    if names.is_empty() {
        eprintln!("No sites and no peers; `kubectl lanyard doctor` may say why.");
    }
    for name in names {
        let members: Vec<&PeerNode> = all.iter().filter(|peer| peers::site_of(peer) == name).collect();
        let ready = members.iter().filter(|peer| peer.is_ready()).count();
        let id = ids.get(name).copied().flatten().map(|id| format!("site {id}, ")).unwrap_or_default();
        let title = styled(BOLD, if name.is_empty() { "not yet placed" } else { name });
        writeln!(out, "{title} ({id}{}, {ready} Ready)", counted(members.len(), "peer"))?;
        let own_links = links.iter().filter(|link| link.spec.local_site == name).map(link);
        draw(&networks(&members).into_iter().chain(own_links).collect::<Vec<_>>(), "", out)?;
    }
    Ok(())
}

fn networks(members: &[&PeerNode]) -> Vec<Branch> {
    let mut by_network: BTreeMap<String, Vec<Vec<String>>> = BTreeMap::new();
    for peer in members {
        let (row, spec) = (peers::row(peer), &peer.spec);
        let title = match (&*spec.network, spec.via.is_empty()) {
            ("", _) => "on no network".to_owned(),
            (network, true) => network.to_owned(),
            (network, false) => format!("through a gateway on {network}"),
        };
        by_network
            .entry(title)
            .or_default()
            .push([spec.name.clone()].into_iter().chain([1, 3, 5, 6].map(|n| row[n].clone())).collect());
    }
    let mut table = peers::table();
    by_network.values().for_each(|rows| table.fit(rows));
    let leaves = |rows: &[Vec<String>]| rows.iter().map(|row| Branch(table.line(row), Vec::new())).collect();
    by_network.iter().map(|(title, rows)| Branch(plain(title), leaves(rows))).collect()
}

fn link(link: &SiteLink) -> Branch {
    let status = link.status.clone().unwrap_or_default();
    let state = match status.conditions.iter().find(|condition| condition.type_ == CONNECTED) {
        Some(up) if up.status == "True" => {
            format!("{}, {} in, {} out", styled(GOOD, CONNECTED), status.imported_peers, status.exported_peers)
        }
        Some(down) => format!("{}: {}", styled(BAD, "down"), plain(&down.message)),
        None => "no status yet".to_owned(),
    };
    Branch(format!("link {} to {}: {state}", link.name_any(), plain(&link.spec.remote_site)), Vec::new())
}

fn draw(branches: &[Branch], margin: &str, out: &mut impl Write) -> io::Result<()> {
    for (n, Branch(text, children)) in branches.iter().enumerate() {
        let (fork, below) = if n + 1 == branches.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
        writeln!(out, "{margin}{fork}{text}")?;
        draw(children, &format!("{margin}{below}"), out)?;
    }
    Ok(())
}
