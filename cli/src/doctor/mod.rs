//! `kubectl lanyard doctor`: follows a device's path from the LAN to DNS. It changes nothing.
//!
//! Each check returns its findings. One that cannot be made, say for want of a permission, is reported as such, and
//! never as passed.

mod crds;
mod hearing;
mod installation;
mod objects;
mod pods;
mod zone;

use std::io::Write;

use installation::Installation;
use kube::Client;
use lanyard_cluster::Error;
use lanyard_crds::PeerNode;
use lanyard_terminal::{plain, styled};

use crate::cli::Doctor;
use crate::cluster;
use crate::text::{BAD, DOUBTFUL, GOOD, counted};

/// A plant's worth of one fault would bury the others.
const MAX_SHOWN: usize = 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Good(String),
    /// It may be as intended, and does not decide the exit code.
    Warning {
        what: String,
        fix: String,
    },
    Fault {
        what: String,
        fix: String,
    },
}

pub type Findings = Result<Vec<Finding>, Error>;

impl Finding {
    fn fault(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Fault { what: what.into(), fix: fix.into() }
    }

    fn warning(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Warning { what: what.into(), fix: fix.into() }
    }

    /// `findings`, or else the good news.
    fn or_good(mut findings: Vec<Self>, good: impl Into<String>) -> Findings {
        findings.extend(findings.is_empty().then(|| Self::Good(good.into())));
        Ok(findings)
    }
}

struct Report<'o, W> {
    out: &'o mut W,
    faults: usize,
    unchecked: usize,
}

/// Says whether there is no fault. If there is none, but a check could not be made, that is an error.
pub async fn run(
    client: &Client,
    namespace: Option<&str>,
    options: &Doctor,
    out: &mut impl Write,
) -> anyhow::Result<bool> {
    lanyard_cluster::call(client.apiserver_version()).await?;
    let mut report = Report { out, faults: 0, unchecked: 0 };
    report.add("CRDs", crds::check(client).await)?;
    match Installation::find(client, namespace).await? {
        Some(installation) => {
            let (installation, peers) = (&installation, cluster::all::<PeerNode>(client).await);
            report.add("operator", installation.operator())?;
            report.add("webhook", pods::webhook(client, installation).await)?;
            report.add("namespaces", pods::namespaces(client, installation).await)?;
            report.add("sidecars", installation.sidecars(client).await)?;
            report.add("hearing", hearing::silence(&installation.reports()))?;
            report.add("packets", hearing::refusals(&installation.reports()))?;
            let known = peers.as_deref().unwrap_or_default().to_vec();
            report.add("peers", peers.and_then(|peers| objects::peers(&peers)))?;
            report.add("links", objects::links(client, installation).await)?;
            report.add("DNS", zone::check(client, installation, options, &known).await)?;
        }
        None => {
            let fix = "helm install lanyard charts/lanyard --namespace lanyard --create-namespace, or give --namespace";
            report.add("operator", Ok(vec![Finding::fault("Lanyard is not installed.", fix)]))?;
        }
    }
    anyhow::ensure!(
        report.faults > 0 || report.unchecked == 0,
        "{} could not be made",
        counted(report.unchecked, "check")
    );
    match report.faults {
        0 => writeln!(report.out, "\nNo faults. If a device is still missing, run `lanyard-sidecar scan` on its LAN.")?,
        faults => writeln!(report.out, "\n{}.", counted(faults, "fault"))?,
    }
    Ok(report.faults == 0)
}

impl<W: Write> Report<'_, W> {
    fn add(&mut self, check: &str, findings: Findings) -> std::io::Result<()> {
        let mut line = |style, mark: &str, what: &str, fix: Option<&str>| {
            writeln!(self.out, "{} {check:10} {}", styled(style, format!("{mark:5}")), plain(what))?;
            fix.into_iter().try_for_each(|fix| writeln!(self.out, "{:17}Fix: {}", "", plain(fix)))
        };
        let mut findings = match findings {
            Ok(findings) => findings,
            Err(error) => {
                self.unchecked += 1;
                let reason = if let Error::Forbidden(reason) = error { reason } else { error.to_string() };
                return line(DOUBTFUL, "?", &format!("Not checked: {reason}"), None);
            }
        };
        findings.sort_by_key(|finding| !matches!(finding, Finding::Fault { .. }));
        self.faults += findings.iter().filter(|finding| matches!(finding, Finding::Fault { .. })).count();
        for finding in findings.iter().take(MAX_SHOWN) {
            match finding {
                Finding::Good(what) => line(GOOD, "ok", what, None)?,
                Finding::Warning { what, fix } => line(DOUBTFUL, "warn", what, Some(fix))?,
                Finding::Fault { what, fix } => line(BAD, "FAULT", what, Some(fix))?,
            }
        }
        if findings.len() > MAX_SHOWN {
            line(DOUBTFUL, "", &format!("And {} more.", findings.len() - MAX_SHOWN), None)?;
        }
        Ok(())
    }
}
