//! What a check finds.

use lanyard_cluster::Error;

/// One line of the report. `what` says what is the matter, and `fix` what to do about it.
#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    /// Something is as it should be.
    Good(String),
    /// Something may be wrong, or may be as intended. It does not decide the exit code.
    Warning { what: String, fix: String },
    /// Something is wrong.
    Fault { what: String, fix: String },
}

/// What one check found, or why it could not be made.
pub type Findings = Result<Vec<Finding>, Error>;

impl Finding {
    pub fn fault(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Fault { what: what.into(), fix: fix.into() }
    }

    pub fn warning(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Warning { what: what.into(), fix: fix.into() }
    }

    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Fault { .. })
    }

    /// `findings`, or if there are none, one good finding with the text `good`.
    pub fn or_good(mut findings: Vec<Self>, good: impl Into<String>) -> Findings {
        if findings.is_empty() {
            findings.push(Self::Good(good.into()));
        }
        Ok(findings)
    }
}
