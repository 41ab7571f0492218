//! The writes of one daemon that do not take effect. It is an annotation on the daemon's Lease, which
//! `kubectl lanyard doctor` reads.

use std::collections::BTreeMap;
use std::net::IpAddr;

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use serde::{Deserialize, Serialize};

/// The report is written with every renewal, so it names only so many problems, and so many objects for each.
const MAX_PROBLEMS: usize = 8;
const MAX_SUBJECTS: usize = 16;
/// The most characters of a subject's name.
const MAX_NAME: usize = 128;

/// Why a write did not take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Cause {
    /// The API server has refused it.
    Refused,
    /// The API server has taken it, and stored something else.
    Altered,
    /// It had no answer, or an error that may pass.
    #[default]
    #[serde(other)]
    Failed,
}

impl Cause {
    /// Every cause.
    pub const ALL: &[Self] = &[Self::Refused, Self::Altered, Self::Failed];

    /// A fixed word for a metric label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::Altered => "altered",
            Self::Failed => "failed",
        }
    }
}

/// What a write was for: a peer, with its address, or an object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Subject {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
}

impl Subject {
    /// A subject whose name is cut to a length that a report has room for.
    pub fn new(name: &str, address: Option<IpAddr>) -> Self {
        Self { name: name.chars().take(MAX_NAME).collect(), address }
    }
}

/// The writes for one kind of object that have the same trouble.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WriteProblem {
    /// The kind of object that the writes are for, such as `PeerNode` or `Service`.
    pub kind: String,
    pub cause: Cause,
    /// The API server's words, or the fields that it has altered.
    pub message: String,
    pub count: usize,
    /// The first few of those that the writes are for.
    pub subjects: Vec<Subject>,
}

/// What keeps a daemon's writes from taking effect.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct WriteReport {
    pub problems: Vec<WriteProblem>,
    /// How many writes have each cause, by its label. It counts the problems that there was no room for too.
    totals: BTreeMap<String, usize>,
    /// Whether the operator's renewals of its Lease take so long that it may not write for some or all of the time.
    pub is_too_slow: bool,
}

impl WriteReport {
    /// The annotation that holds the report, as JSON.
    pub const ANNOTATION: &str = "lanyard.dev/write-report";

    /// The report on a Lease, if it has one that can be read.
    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.annotations().get(Self::ANNOTATION)?).ok()
    }

    /// How many writes do not take effect for this cause.
    pub fn total(&self, cause: Cause) -> usize {
        self.totals.get(cause.label()).copied().unwrap_or_default()
    }

    /// How many writes have a problem that there was no room for.
    pub fn left_out(&self) -> usize {
        let listed: usize = self.problems.iter().map(|problem| problem.count).sum();
        self.totals.values().sum::<usize>().saturating_sub(listed)
    }

    /// Counts one write that does not take effect. `subject` is called only if there is room to name it.
    pub fn add(&mut self, kind: &str, cause: Cause, message: &str, subject: impl FnOnce() -> Subject) {
        *self.totals.entry(cause.label().to_owned()).or_default() += 1;
        let is_same = |known: &WriteProblem| known.kind == kind && known.cause == cause && known.message == message;
        if self.problems.len() < MAX_PROBLEMS && !self.problems.iter().any(is_same) {
            let kind = kind.to_owned();
            self.problems.push(WriteProblem { kind, cause, message: message.to_owned(), ..WriteProblem::default() });
        }
        let Some(problem) = self.problems.iter_mut().find(|known| is_same(known)) else { return };
        problem.count += 1;
        if problem.subjects.len() < MAX_SUBJECTS {
            problem.subjects.push(subject());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_is_counted_whole_in_a_small_report() {
        let mut report = WriteReport::default();
        for n in 0..10_000 {
            let message = format!("{:400}", n % 10);
            report.add("PeerNode", Cause::Refused, &message, || Subject::new(&"x".repeat(512), None));
        }
        assert_eq!((report.problems[0].count, report.left_out(), report.total(Cause::Refused)), (1000, 2000, 10_000));
        assert!(serde_json::to_string(&report).unwrap().len() < 24 * 1024);
    }
}
