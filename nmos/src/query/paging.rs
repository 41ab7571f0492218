//! Cuts a list into pages, by the times at which its entries were created or updated.

use std::ops::Bound::{self, Excluded, Included};

use super::error::{QueryError, bad_parameter};
use crate::model::{ApiVersion, Timestamp};
use crate::store::Order;

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 10_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Paging {
    since: Option<Timestamp>,
    until: Option<Timestamp>,
    limit: Option<usize>,
    order: Option<Order>,
}

/// A page, while it fills: [`offer`](Self::offer) it the entries of [`unseen`](Self::unseen), from the end that
/// [`is_forward`](Self::is_forward) names. Its cursors then bound exactly what it holds.
#[derive(Debug)]
pub struct Page<T> {
    /// Not included.
    pub since: Timestamp,
    pub until: Timestamp,
    /// `None` where the client knows nothing of pages.
    pub limit: Option<usize>,
    pub is_forward: bool,
    /// `None` once the page is complete.
    unseen: Option<(Bound<Timestamp>, Bound<Timestamp>)>,
    entries: Vec<(Timestamp, T)>,
}

impl Paging {
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<(), QueryError> {
        let cursor = || Timestamp::parse(value).ok_or_else(|| bad_parameter(name, "must be <seconds>:<nanoseconds>"));
        match (name, value) {
            ("paging.since", _) => self.since = Some(cursor()?),
            ("paging.until", _) => self.until = Some(cursor()?),
            ("paging.limit", _) => {
                let limit: u128 = value.parse().map_err(|_| bad_parameter(name, "must be a whole number"))?;
                self.limit = Some(limit.min(MAX_LIMIT as u128) as usize);
            }
            ("paging.order", "create") => self.order = Some(Order::Created),
            ("paging.order", "update") => self.order = Some(Order::Updated),
            ("paging.order", _) => return Err(bad_parameter(name, "must be create or update")),
            _ => return Err(QueryError::Unsupported(format!("{name:.60}"))),
        }
        Ok(())
    }

    pub(super) fn check(&self) -> Result<(), QueryError> {
        match self.since.zip(self.until) {
            Some((since, until)) if since > until => {
                Err(bad_parameter("paging.since", "must not be after paging.until"))
            }
            _ => Ok(()),
        }
    }

    pub fn order(&self) -> Order {
        self.order.unwrap_or(Order::Updated)
    }

    /// `latest` is the newest entry's cursor. Every later entry will be after `now`, so the page never reaches past it.
    pub fn start<T>(&self, api: ApiVersion, latest: Timestamp, now: Timestamp) -> Page<T> {
        let since = self.since.unwrap_or_default();
        let until = self.until.map_or(latest, |until| until.min(now)).max(since);
        // v1.0 has no paging, so its clients expect everything.
        let limit =
            Some(self.limit.unwrap_or(DEFAULT_LIMIT)).filter(|_| api > ApiVersion::V1_0 || *self != Self::default());
        let is_forward = self.since.is_some();
        let (since, until) = match limit {
            Some(0) if is_forward => (since, since),
            Some(0) => (until, until),
            _ => (since, until),
        };
        Page { since, until, limit, is_forward, unseen: Some((Excluded(since), Included(until))), entries: Vec::new() }
    }
}

impl<T> Page<T> {
    /// The times that are still to be looked at.
    pub fn unseen(&self) -> Option<(Bound<Timestamp>, Bound<Timestamp>)> {
        self.unseen.filter(|range| !matches!(range, (Excluded(since), Excluded(until)) if since >= until))
    }

    /// Takes the next entry, which is `None` if it does not pass the filter.
    pub fn offer(&mut self, at: Timestamp, entry: impl FnOnce() -> Option<T>) {
        let Some((since, until)) = &mut self.unseen else { return };
        *if self.is_forward { since } else { until } = Excluded(at);
        let Some(entry) = entry() else { return };
        if Some(self.entries.len()) != self.limit {
            return self.entries.push((at, entry));
        }
        match self.entries.last() {
            Some(&(last, _)) if self.is_forward => self.until = last,
            _ => self.since = at,
        }
        self.unseen = None;
    }

    /// Newest first.
    pub fn take_entries(&mut self) -> impl Iterator<Item = T> + use<T> {
        if self.is_forward {
            self.entries.reverse();
        }
        std::mem::take(&mut self.entries).into_iter().map(|(_, entry)| entry)
    }
}
