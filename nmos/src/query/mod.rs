//! What a client may ask of the Query API, in a query string or in a subscription's `params`.

mod ancestry;
mod encoding;
mod error;
mod filter;
mod paging;
mod rql;

use std::borrow::Cow;

pub use ancestry::Ancestry;
use encoding::percent_decode;
pub use error::QueryError;
use error::bad_parameter;
use filter::{Comparison, Filter, Literal, MAX_TERMS};
pub use paging::{Page, Paging};

use crate::json::{self, Json};
use crate::model::{ApiVersion, Kind};
use crate::resource::Resource;

/// A parsed query: which resources to show, which of their keys, and which page.
#[derive(Debug)]
pub struct Query {
    api: ApiVersion,
    /// Resources registered through versions before this are not shown.
    pub oldest_api: ApiVersion,
    filters: Vec<Filter>,
    /// The only keys to show. If this is empty, all are shown.
    selected: Vec<String>,
    pub ancestry: Option<Ancestry>,
    pub paging: Paging,
}

impl Query {
    /// Reads a query string. `kind` is `None` for the list of subscriptions.
    pub fn from_url(api: ApiVersion, kind: Option<Kind>, query: &str) -> Result<Self, QueryError> {
        let mut parameters = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            parameters.push(Parameter::from_url(name, value));
        }
        Self::new(api, kind, parameters)
    }

    /// Reads a subscription's `params`.
    pub fn from_params(api: ApiVersion, kind: Kind, params: &Json<'_>) -> Result<Self, QueryError> {
        let mut parameters = Vec::new();
        for (key, value) in params.members() {
            flatten(key, value, &mut parameters);
        }
        Self::new(api, Some(kind), parameters)
    }

    fn new(api: ApiVersion, kind: Option<Kind>, parameters: Vec<Parameter>) -> Result<Self, QueryError> {
        if parameters.len() > MAX_TERMS {
            return Err(QueryError::Bad(format!("a query may have at most {MAX_TERMS} parameters")));
        }
        let mut oldest_api = api;
        let mut filters = Vec::new();
        let mut paging = Paging::default();
        let mut ancestry = ancestry::Parameters::default();
        let mut rql = rql::Parser::default();
        for Parameter { name, spellings } in parameters {
            let value = spellings.first().map_or("", String::as_str);
            match name.split_once('.') {
                Some(("paging", _)) => paging.set(&name, value)?,
                Some(("query", "downgrade")) => oldest_api = parse_downgrade(api, value)?,
                Some(("query", "rql")) => filters.extend(rql.parse(value)?),
                Some(("query", _)) => ancestry.set(&name, value)?,
                _ => {
                    let values = spellings.into_iter().map(Literal::untyped).collect();
                    filters.push(Filter::Compare(name, Comparison::AnyOf(values)));
                }
            }
        }
        paging.check()?;
        let ancestry = ancestry.finish(kind)?;
        Ok(Self { api, oldest_api, filters, selected: rql.selected, ancestry, paging })
    }

    /// A resource as the client should see it, if it passes the filters. Ancestry is left to the caller.
    pub fn view<'r>(&self, resource: &'r Resource) -> Option<Cow<'r, str>> {
        if resource.api < self.oldest_api || !self.filters.iter().all(|filter| filter.may_match(resource.text())) {
            return None;
        }
        self.view_text(resource.text_for(self.api))
    }

    /// Any JSON text as the client should see it, if it passes the filters.
    pub fn view_text<'t>(&self, text: Cow<'t, str>) -> Option<Cow<'t, str>> {
        if self.filters.is_empty() && self.selected.is_empty() {
            return Some(text);
        }
        let value = Json::of(&text);
        if !self.filters.iter().all(|filter| filter.matches(&value)) {
            return None;
        }
        if self.selected.is_empty() {
            return Some(text);
        }
        let members = self.selected.iter().filter_map(|key| Some((key.as_str(), value.raw(key)?)));
        Some(json::object(members).into())
    }
}

/// One parameter of a query.
struct Parameter {
    name: String,
    /// The ways in which its value can be read, likeliest first. A basic filter matches any of them.
    spellings: Vec<String>,
}

impl Parameter {
    /// Decodes a name and a value from a query string.
    fn from_url(name: &str, value: &str) -> Self {
        let name = percent_decode(name);
        let spellings = if name == "query.rql" && value.contains('(') {
            // RQL tells its own commas and brackets from those in its values by their encoding, so it is decoded after
            // it is parsed. A form encoder encodes both kinds. Its output has no bracket left, and is decoded below.
            vec![value.to_owned()]
        } else if value.contains('+') {
            // A plus is a space if a form encoder wrote it, and a plus if a person did.
            vec![percent_decode(&value.replace('+', " ")), percent_decode(value)]
        } else {
            vec![percent_decode(value)]
        };
        Self { name, spellings }
    }
}

/// Turns one JSON value of a subscription's `params` into parameters. `{"tags": {"studio": "A"}}` means the same as
/// `{"tags.studio": "A"}`, and an array asks for each of its items.
fn flatten(path: &str, value: &str, parameters: &mut Vec<Parameter>) {
    if parameters.len() > MAX_TERMS {
        return;
    }
    match Json::of(value) {
        Json::Array(items) => {
            for item in items {
                flatten(path, item, parameters);
            }
        }
        object @ Json::Object(_) => {
            for (key, value) in object.members() {
                flatten(&format!("{path}.{key}"), value, parameters);
            }
        }
        scalar => {
            let text = scalar.text().unwrap_or(value.into()).into_owned();
            parameters.push(Parameter { name: path.to_owned(), spellings: vec![text] });
        }
    }
}

/// Reads the value of `query.downgrade`: the oldest version whose resources the client wants to see.
fn parse_downgrade(api: ApiVersion, text: &str) -> Result<ApiVersion, QueryError> {
    match ApiVersion::from_path(text) {
        Some(oldest) if oldest <= api => Ok(oldest),
        _ => Err(bad_parameter("query.downgrade", &format!("must be a version from v1.0 to {api}"))),
    }
}

#[cfg(test)]
mod tests;
