//! `kubectl lanyard tree`.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

use kube::{Client, ResourceExt};
use lanyard_cluster::Change;
use lanyard_crds::{CONNECTED, Device, PeerNode, PeerWorkload, Site, SiteLink, labels};
use lanyard_terminal::{plain, styled};

use crate::cli::Filters;
use crate::filter::{is_narrowed, is_selected, is_wanted};
use crate::peer::sort_key;
use crate::row::{Row, peer_table};
use crate::text::{BAD, BOLD, GOOD, counted};
use crate::{cluster, device};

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

/// Prints each site, with its networks, their peers, and its links, and then the Devices and the PeerWorkloads. With
/// a filter, it prints only the sites and the Devices of the peers that pass.
pub async fn run(client: &Client, filters: &Filters, out: &mut impl Write) -> anyhow::Result<()> {
    let (mut sites, links, mut all, mut devices): (Vec<Site>, Vec<SiteLink>, Vec<PeerNode>, Vec<Device>) = tokio::try_join!(
        cluster::all(client),
        cluster::all(client),
        cluster::all(client),
        cluster::all_if_readable(client)
    )?;
    all.retain(|peer| is_wanted(peer, filters));
    all.sort_by_cached_key(sort_key);
    if is_narrowed(filters) {
        let with_peers: BTreeSet<&str> = all.iter().map(PeerNode::site).collect();
        let holders: BTreeSet<&String> = all.iter().filter_map(|peer| peer.labels().get(labels::DEVICE)).collect();
        sites.retain(|site| with_peers.contains(site.name_any().as_str()));
        // A Device that is down may have no peer, and is then known only by its own labels.
        let has_labels = |device: &Device| filters.selector.is_some() && is_selected(device, filters.selector.as_ref());
        devices.retain(|device| holders.contains(&device.name_any()) || (!device.is_ready() && has_labels(device)));
    }
    let ids: BTreeMap<String, Option<u16>> =
        sites.iter().map(|site| (site.name_any(), site.status.as_ref().and_then(|status| status.id))).collect();
    let names: BTreeSet<&str> = ids.keys().map(String::as_str).chain(all.iter().map(PeerNode::site)).collect();
    if names.is_empty() && is_narrowed(filters) {
        eprintln!("No peer matches.");
    } else if names.is_empty() {
        eprintln!("No sites and no peers; `kubectl lanyard doctor` may say why.");
    }
    for name in names {
        let members: Vec<&PeerNode> = all.iter().filter(|peer| peer.site() == name).collect();
        let ready = members.iter().filter(|peer| peer.is_ready()).count();
        let id = ids.get(name).copied().flatten().map(|id| format!("site {id}, ")).unwrap_or_default();
        let title = styled(BOLD, if name.is_empty() { "not yet placed" } else { name });
        writeln!(out, "{title} ({id}{}, {ready} Ready)", counted(members.len(), "peer"))?;
        let mut branches = network_branches(&members);
        branches.extend(links.iter().filter(|link| link.spec.local_site == name).map(link_branch));
        draw(&branches, "", out)?;
    }
    if !devices.is_empty() {
        let ready = devices.iter().filter(|device| device::state_of(device) == "Ready").count();
        writeln!(out, "{} ({}, {ready} Ready)", styled(BOLD, "Devices"), devices.len())?;
        draw(&device_branches(&devices), "", out)?;
    }
    let workloads: Vec<PeerWorkload> =
        if is_narrowed(filters) { Vec::new() } else { cluster::all_if_readable(client).await? };
    if !workloads.is_empty() {
        let ready = workloads.iter().filter(|workload| workload.is_ready()).count();
        writeln!(out, "{} ({}, {ready} Ready)", styled(BOLD, "PeerWorkloads"), workloads.len())?;
        draw(&workloads.iter().map(workload_branch).collect::<Vec<_>>(), "", out)?;
    }
    Ok(())
}

fn workload_branch(workload: &PeerWorkload) -> Branch {
    let state = match workload.ready_condition() {
        Some(ready) => {
            let style = if workload.is_ready() { GOOD } else { BAD };
            format!("{}. {}", styled(style, plain(&ready.reason)), plain(&ready.message))
        }
        None => "no status yet".to_owned(),
    };
    Branch::leaf(format!("{}: {state}", Change::<PeerWorkload>::key(&workload.metadata)))
}

fn device_branches(devices: &[Device]) -> Vec<Branch> {
    let cells = |device: &Device| {
        let address = device.status.as_ref().map(|status| status.address.clone()).unwrap_or_default();
        vec![device.name_any(), device::state_of(device).to_owned(), address, device::explanation(device).to_owned()]
    };
    let rows: Vec<Vec<String>> = devices.iter().map(cells).collect();
    let mut table = peer_table();
    table.fit(&rows);
    rows.iter().map(|row| Branch::leaf(table.line(row))).collect()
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
        let mut cells = vec![spec.name.clone(), row.phase, row.ip, row.roles, row.protocol];
        cells.extend(peer.labels().get(labels::DEVICE).map(|device| format!("Device {device}")));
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
    let state = match link.connected_condition() {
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
