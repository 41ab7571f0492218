//! What the daemons say of their writes that do not take effect.

use std::collections::BTreeMap;

use lanyard_cluster::{Cause, WriteProblem, WriteReport};
use lanyard_terminal::joined;

use super::finding::{Finding, Findings};
use crate::text::counted;

/// The most objects that one finding names.
const MAX_NAMED: usize = 3;

/// A daemon's report, and the start of a sentence about the daemon.
pub struct Writer {
    pub subject: String,
    pub report: WriteReport,
}

/// Finds the writes that are refused, altered or failing.
pub fn check(writers: &[Writer]) -> Findings {
    // Every sidecar on a LAN has the same trouble, so each problem is given once.
    let mut problems = BTreeMap::new();
    let mut findings = Vec::new();
    for writer in writers {
        for problem in &writer.report.problems {
            let key = (&problem.kind, problem.cause.label(), &problem.message);
            problems.entry(key).or_insert_with(|| finding(writer, problem, &examples(problem)));
        }
        let subject = &writer.subject;
        if writer.report.left_out() > 0 {
            let what = format!("{subject} has other trouble with {}.", counted(writer.report.left_out(), "more write"));
            findings.push(Finding::warning(what, "mend the rest first, or read its log"));
        }
        if writer.report.is_too_slow {
            let what = format!("{subject} waits over 4 s for each answer, so it may not write for much of the time.");
            findings.push(Finding::fault(what, "look at the load on the API server and etcd, and at the path to them"));
        }
    }
    findings.extend(problems.into_values());
    let good = if writers.is_empty() { "No daemon has reported." } else { "None is refused or altered." };
    Finding::or_good(findings, good)
}

/// The finding for one problem. `which` says whose writes have it.
pub fn finding(writer: &Writer, problem: &WriteProblem, which: &str) -> Finding {
    let subject = &writer.subject;
    let message = &problem.message;
    match problem.cause {
        Cause::Altered => Finding::fault(
            format!("{subject} writes {which}, but the API server does not store {message} as sent."),
            "upgrade the CRDs, or exempt these objects from the mutating webhook or policy that changes them",
        ),
        Cause::Refused => Finding::fault(
            format!("{subject} cannot write {which}: {message}"),
            "change the rule that the message names; the write is tried again within 30 s",
        ),
        _ => Finding::warning(
            format!("{subject} has failed to write {which}: {message}"),
            "if this lasts, look for an admission webhook that hangs, and at the load on the API server",
        ),
    }
}

/// How many objects have a problem, and the first few of them, as in "for 2 Services (media/a, media/b)".
fn examples(problem: &WriteProblem) -> String {
    let named = joined(problem.subjects.iter().take(MAX_NAMED).map(|subject| &subject.name));
    let more = if problem.count > MAX_NAMED { " and more" } else { "" };
    format!("for {} ({named}{more})", counted(problem.count, &problem.kind))
}
