//! A peer as the cells of a table.

use std::io::{self, Write};

use kube::ResourceExt;
use lanyard_crds::{PeerNode, Phase};
use lanyard_terminal::{Table, joined};

use crate::text;

/// The heading of each of [`Row::into_cells`].
pub const HEADINGS: [&str; 12] =
    ["ADDRESS", "PHASE", "SITE", "IP", "PORTS", "ROLES", "PROTOCOL", "AGE", "DNS NAME", "NETWORK", "NODE", "OBJECT"];
/// Every table of peers has the phase in its second column.
const PHASE_COLUMN: usize = 1;
/// The most IP addresses or ports in one cell.
const MAX_LISTED: usize = 3;

/// The text of each column for one peer.
#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub address: String,
    pub phase: String,
    pub site: String,
    pub ip: String,
    pub ports: String,
    pub roles: String,
    pub protocol: String,
    pub age: String,
    pub dns_name: String,
    pub network: String,
    pub node: String,
    pub object: String,
}

impl Row {
    /// The row for a peer. One that has no status yet shows its own name, and the phase Pending.
    pub fn of(peer: &PeerNode) -> Self {
        let spec = &peer.spec;
        let status = peer.status.clone().unwrap_or_default();
        let mut ports: Vec<u16> = spec.reachable_services().map(|service| service.port).collect();
        ports.dedup();
        Self {
            address: if status.address.is_empty() { spec.name.clone() } else { status.address },
            phase: status.phase.map_or("Pending", Phase::as_str).to_owned(),
            site: status.site,
            ip: first_few(&spec.addresses),
            ports: first_few(&ports),
            roles: joined(&spec.roles),
            protocol: spec.protocol.clone(),
            age: peer.creation_timestamp().map(|time| text::age(time.0)).unwrap_or_default(),
            dns_name: status.dns_name,
            network: spec.network.clone(),
            node: spec.observer.as_ref().and_then(|observer| observer.node.clone()).unwrap_or_default(),
            object: peer.name_any(),
        }
    }

    /// A cell for each of [`HEADINGS`].
    pub fn into_cells(self) -> Vec<String> {
        let Self { address, phase, site, ip, ports, roles, protocol, age, dns_name, network, node, object } = self;
        vec![address, phase, site, ip, ports, roles, protocol, age, dns_name, network, node, object]
    }
}

/// The cells that tell a peer from the others that a name may mean.
pub fn summary(peer: &PeerNode) -> Vec<String> {
    let row = Row::of(peer);
    vec![row.address, row.phase, row.site, row.ip, row.dns_name]
}

/// Writes the first `columns` cells of each line, as a [`peer_table`].
pub fn write_columns(mut lines: Vec<Vec<String>>, columns: usize, out: &mut impl Write) -> io::Result<()> {
    for cells in &mut lines {
        cells.truncate(columns);
    }
    peer_table().write(&lines, out)
}

/// An empty table for peers, which colours each phase.
pub fn peer_table() -> Table {
    Table::default().style_column(PHASE_COLUMN, text::phase_style)
}

/// The first items, and how many more there are, as in `1,2,3,+2`.
fn first_few(items: &[impl ToString]) -> String {
    let mut shown: Vec<String> = items.iter().take(MAX_LISTED).map(ToString::to_string).collect();
    if items.len() > MAX_LISTED {
        shown.push(format!("+{}", items.len() - MAX_LISTED));
    }
    joined(shown)
}
