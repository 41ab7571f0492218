//! Prints the findings, and sums them up.

use std::io::{self, Write};

use anstyle::Style;
use lanyard_cluster::Error;
use lanyard_terminal::{plain, styled};

use super::finding::{Finding, Findings};
use crate::text::{BAD, DOUBTFUL, GOOD, counted};

/// The most findings that one check prints. One fault on every device of a plant would otherwise hide the others.
const MAX_SHOWN: usize = 10;

/// The report so far. Each check's findings are printed as soon as they are added.
pub struct Report<'o, W> {
    out: &'o mut W,
    faults: usize,
    /// How many checks could not be made.
    unchecked: usize,
}

impl<'o, W: Write> Report<'o, W> {
    pub fn new(out: &'o mut W) -> Self {
        Self { out, faults: 0, unchecked: 0 }
    }

    /// Prints one check's findings, with the faults first.
    pub fn add(&mut self, check: &str, findings: Findings) -> io::Result<()> {
        let mut findings = match findings {
            Ok(findings) => findings,
            Err(error) => {
                self.unchecked += 1;
                let reason = if let Error::Forbidden(reason) = error { reason } else { error.to_string() };
                return self.print_line(DOUBTFUL, "?", check, &format!("Not checked: {reason}"));
            }
        };
        findings.sort_by_key(|finding| !finding.is_fault());
        self.faults += findings.iter().filter(|finding| finding.is_fault()).count();
        for finding in findings.iter().take(MAX_SHOWN) {
            match finding {
                Finding::Good(what) => self.print_line(GOOD, "ok", check, what)?,
                Finding::Warning { what, fix } => {
                    self.print_line(DOUBTFUL, "warn", check, what)?;
                    self.print_fix(fix)?;
                }
                Finding::Fault { what, fix } => {
                    self.print_line(BAD, "FAULT", check, what)?;
                    self.print_fix(fix)?;
                }
            }
        }
        if findings.len() > MAX_SHOWN {
            self.print_line(DOUBTFUL, "", check, &format!("And {} more.", findings.len() - MAX_SHOWN))?;
        }
        Ok(())
    }

    /// Whether any check has found a fault.
    pub fn has_fault(&self) -> bool {
        self.faults > 0
    }

    /// Prints the summary, and says whether there is no fault. If there is none, but a check could not be made, that
    /// is an error. `advice` follows a summary without faults.
    pub fn finish(self, advice: &str) -> anyhow::Result<bool> {
        if self.faults > 0 {
            writeln!(self.out, "\n{}.", counted(self.faults, "fault"))?;
            return Ok(false);
        }
        anyhow::ensure!(self.unchecked == 0, "{} could not be made", counted(self.unchecked, "check"));
        writeln!(self.out, "\nNo faults. {advice}")?;
        Ok(true)
    }

    fn print_line(&mut self, style: Style, mark: &str, check: &str, what: &str) -> io::Result<()> {
        writeln!(self.out, "{} {check:10} {}", styled(style, format!("{mark:5}")), plain(what))
    }

    /// Prints a fix, indented to the text of the line above it.
    fn print_fix(&mut self, fix: &str) -> io::Result<()> {
        writeln!(self.out, "{:17}Fix: {}", "", plain(fix))
    }
}
