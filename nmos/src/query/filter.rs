//! Tests a resource's JSON. Basic queries and RQL both become a [`Filter`].

use std::cmp::Ordering;

use regex_lite::Regex;

use crate::json::Json;
use crate::model::Timestamp;

/// The most comparisons in one query.
pub const MAX_TERMS: usize = 256;

#[derive(Debug)]
pub enum Filter {
    All(Vec<Self>),
    Any(Vec<Self>),
    Not(Box<Self>),
    /// Holds if any value at a dotted path does.
    Compare(String, Comparison),
}

#[derive(Debug)]
pub enum Comparison {
    AnyOf(Vec<Literal>),
    Ordered(Literal, fn(Ordering) -> bool),
    Pattern(Regex),
}

/// A value in a query. Unless it was given a type, it takes that of whatever it is compared with.
#[derive(Debug)]
pub struct Literal {
    pub text: String,
    pub may_be_text: bool,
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

    /// Rules most resources out without parsing them: a string that is looked for must stand in their text.
    pub fn may_match(&self, text: &str) -> bool {
        match self {
            Self::All(filters) => filters.iter().all(|filter| filter.may_match(text)),
            Self::Compare(_, Comparison::AnyOf(values)) => {
                values.iter().any(|value| text.contains(&value.text) || value.number().is_some()) || text.contains('\\')
            }
            _ => true,
        }
    }
}

impl Comparison {
    /// An array stands for each of its items. A key may have dots of its own, as the names of many tags do.
    fn holds_at(&self, value: &Json<'_>, path: Option<&str>) -> bool {
        match (value, path) {
            (Json::Array(items), _) => items.iter().any(|item| self.holds_at(&Json::of(item), path)),
            (_, Some(path)) => value.members().iter().any(|(key, inner)| match path.strip_prefix(&**key) {
                Some("") => self.holds_at(&Json::of(inner), None),
                rest => rest
                    .and_then(|rest| rest.strip_prefix('.'))
                    .is_some_and(|rest| self.holds_at(&Json::of(inner), Some(rest))),
            }),
            (_, None) => self.holds_for(value),
        }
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
        self.text.parse().ok().filter(|_| self.may_be_other)
    }

    /// How `value` stands to this, if the two can be compared.
    fn order_of(&self, value: &Json<'_>) -> Option<Ordering> {
        match value {
            Json::Text(text) if self.may_be_text => {
                let as_times = Timestamp::parse(text).zip(Timestamp::parse(&self.text)).map(|(a, b)| a.cmp(&b));
                Some(as_times.unwrap_or(Ordering::Equal).then_with(|| (**text).cmp(&self.text)))
            }
            Json::Number(digits) => digits.parse::<f64>().ok()?.partial_cmp(&self.number()?),
            Json::Bool(flag) if self.may_be_other => Some(flag.cmp(&self.text.parse().ok()?)),
            Json::Null if self.may_be_other && self.text == "null" => Some(Ordering::Equal),
            _ => None,
        }
    }
}
