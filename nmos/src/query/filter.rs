//! Tests a resource's JSON. Basic queries and RQL both become a [`Filter`].

use std::cmp::Ordering;

use regex_lite::Regex;

use crate::json::Json;
use crate::model::Timestamp;

/// The most comparisons in one query.
pub const MAX_TERMS: usize = 256;

/// A condition on a JSON value.
#[derive(Debug)]
pub enum Filter {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    /// Holds if the comparison holds for any value at the dotted path.
    Compare(String, Comparison),
}

/// A condition on a single string, number, boolean or null.
#[derive(Debug)]
pub enum Comparison {
    /// The value equals one of the literals.
    AnyOf(Vec<Literal>),
    /// The function accepts the order of the value relative to the literal.
    Ordered(Literal, fn(Ordering) -> bool),
    /// The value is a string that the regular expression matches.
    Pattern(Regex),
}

/// A value in a query. Unless it was given a type, it takes that of whatever it is compared with.
#[derive(Debug)]
pub struct Literal {
    pub text: String,
    /// Whether it can be compared with a string.
    pub may_be_text: bool,
    /// Whether it can be compared with a number, a boolean or null.
    pub may_be_other: bool,
}

impl Filter {
    pub fn matches(&self, value: &Json<'_>) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.matches(value)),
            Self::Any(filters) => filters.iter().any(|filter| filter.matches(value)),
            Self::Not(filter) => !filter.matches(value),
            Self::Compare(path, comparison) => comparison.holds_at(value, Some(path)),
        }
    }

    /// A quick test that rules most resources out without parsing them: a string that the filter looks for must appear
    /// somewhere in their text.
    pub fn may_match(&self, text: &str) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.may_match(text)),
            Self::Compare(_, Comparison::AnyOf(values)) => {
                // A number has several spellings, and so does a string with escapes. A search cannot rule those out.
                values.iter().any(|value| text.contains(&value.text) || value.number().is_some()) || text.contains('\\')
            }
            _ => true,
        }
    }
}

impl Comparison {
    /// Whether the comparison holds for any value at `path`, or for `value` itself if there is no path. An array stands
    /// for each of its items. A key may have dots of its own, as the names of many tags do.
    fn holds_at(&self, value: &Json<'_>, path: Option<&str>) -> bool {
        match (value, path) {
            (Json::Array(items), _) => items.iter().any(|item| self.holds_at(&Json::of(item), path)),
            (_, Some(path)) => value.members().iter().any(|(key, inner)| self.holds_at_member(key, inner, path)),
            (_, None) => self.holds_for(value),
        }
    }

    /// Whether `path` starts with a member's `key`, and the comparison holds at the rest of the path in its `value`.
    fn holds_at_member(&self, key: &str, value: &str, path: &str) -> bool {
        let Some(rest) = path.strip_prefix(key) else { return false };
        if rest.is_empty() {
            return self.holds_at(&Json::of(value), None);
        }
        rest.strip_prefix('.').is_some_and(|rest| self.holds_at(&Json::of(value), Some(rest)))
    }

    fn holds_for(&self, value: &Json<'_>) -> bool {
        match self {
            Self::AnyOf(literals) => literals.iter().any(|literal| literal.order_of(value) == Some(Ordering::Equal)),
            Self::Ordered(literal, is_wanted) => literal.order_of(value).is_some_and(is_wanted),
            Self::Pattern(pattern) => matches!(value, Json::Text(text) if pattern.is_match(text)),
        }
    }
}

impl Literal {
    pub fn untyped(text: String) -> Self {
        Self { text, may_be_text: true, may_be_other: true }
    }

    fn number(&self) -> Option<f64> {
        if self.may_be_other { self.text.parse().ok() } else { None }
    }

    /// Whether `value` is less than, equal to or greater than this literal, if the two can be compared.
    fn order_of(&self, value: &Json<'_>) -> Option<Ordering> {
        match value {
            Json::Text(text) if self.may_be_text => {
                let as_timestamps = match (Timestamp::parse(text), Timestamp::parse(&self.text)) {
                    (Some(value), Some(literal)) => value.cmp(&literal),
                    _ => Ordering::Equal,
                };
                Some(as_timestamps.then_with(|| (**text).cmp(&self.text)))
            }
            Json::Number(digits) => digits.parse::<f64>().ok()?.partial_cmp(&self.number()?),
            Json::Bool(flag) if self.may_be_other => Some(flag.cmp(&self.text.parse().ok()?)),
            Json::Null if self.may_be_other && self.text == "null" => Some(Ordering::Equal),
            _ => None,
        }
    }
}
