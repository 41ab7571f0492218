//! `kubectl lanyard devices`.

use std::io::Write;

use anyhow::bail;
use kube::{Client, ResourceExt};
use lanyard_cluster::Error;
use lanyard_crds::{CONFLICT, Device, LABEL_CONFLICT};
use lanyard_terminal::joined;

use crate::cli::{Devices, Output};
use crate::cluster;
use crate::device::{explanation, state_of, time_in_state};
use crate::document::{list_of, write_json, write_yaml};
use crate::filter::is_selected;
use crate::row::write_columns;

const HEADINGS: [&str; 8] = ["NAME", "STATE", "FOR", "IP", "CONFLICTS", "DETAIL", "DNS NAME", "PEERNODES"];
/// How many columns a table has without `-o wide`.
const NARROW_COLUMNS: usize = 6;

/// Lists the Devices that match the selector.
pub async fn run(client: &Client, options: &Devices, out: &mut impl Write) -> anyhow::Result<()> {
    let mut listed: Vec<Device> = match cluster::all(client).await {
        Err(Error::MissingCrds) => bail!("the CRD of Devices is missing; upgrade the chart, or apply crds/manifests"),
        other => other?,
    };
    let has_any = !listed.is_empty();
    listed.retain(|device| is_selected(device, options.selector.as_ref()));
    match options.output {
        Some(Output::Json) => write_json(&list_of(&listed), out)?,
        Some(Output::Yaml) => write_yaml(&list_of(&listed), out)?,
        _ if !has_any => eprintln!("No Devices; `kubectl lanyard declare --all` prints a first inventory."),
        _ if listed.is_empty() => eprintln!("No Device matches."),
        Some(Output::Name) => {
            for device in &listed {
                writeln!(out, "device.lanyard.dev/{}", device.name_any())?;
            }
        }
        Some(Output::Wide) => write_table(&listed, HEADINGS.len(), out)?,
        None => write_table(&listed, NARROW_COLUMNS, out)?,
    }
    Ok(())
}

fn write_table(listed: &[Device], columns: usize, out: &mut impl Write) -> std::io::Result<()> {
    let mut lines: Vec<Vec<String>> = vec![HEADINGS.map(str::to_owned).into()];
    lines.extend(listed.iter().map(cells));
    write_columns(lines, columns, out)
}

fn cells(device: &Device) -> Vec<String> {
    let status = device.status.clone().unwrap_or_default();
    let conflicts = [(CONFLICT, "machine"), (LABEL_CONFLICT, "label")].into_iter();
    let conflicts = joined(conflicts.filter(|(kind, _)| status.holds(kind)).map(|(_, word)| word));
    vec![
        device.name_any(),
        state_of(device).to_owned(),
        time_in_state(device).unwrap_or_default(),
        status.address,
        conflicts,
        explanation(device).to_owned(),
        status.dns_name,
        joined(status.peers),
    ]
}
