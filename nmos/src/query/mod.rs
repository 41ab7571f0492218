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

#[derive(Debug)]
pub struct Query {
    api: ApiVersion,
    /// Resources registered through versions before this are not shown.
    pub oldest_api: ApiVersion,
    filters: Vec<Filter>,
    /// The only keys to show, if there are any.
    selected: Vec<String>,
    pub ancestry: Option<Ancestry>,
    pub paging: Paging,
}

impl Query {
    /// `kind` is `None` for the list of subscriptions.
    pub fn from_url(api: ApiVersion, kind: Option<Kind>, query: &str) -> Result<Self, QueryError> {
        let pairs =
            query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let parameter = |(name, value): (&str, &str)| {
            let name = percent_decode(name);
            // RQL tells its own commas and brackets from those in its values by their encoding. A form encoder
            // encodes both, which shows in there being no bracket left.
            let spellings = match &*name {
                "query.rql" if value.contains('(') => vec![value.to_owned()],
                // A plus is a space if a form encoder wrote it, and itself if a person did.
                _ if value.contains('+') => vec![percent_decode(&value.replace('+', " ")), percent_decode(value)],
                _ => vec![percent_decode(value)],
            };
            (name, spellings)
        };
        Self::new(api, kind, pairs.map(parameter).collect())
    }

    pub fn from_params(api: ApiVersion, kind: Kind, params: &Json<'_>) -> Result<Self, QueryError> {
        let mut parameters = Vec::new();
        params.members().iter().for_each(|(key, value)| flatten(key, value, &mut parameters));
        Self::new(api, Some(kind), parameters)
    }

    /// Each parameter has one or more spellings of its value.
    fn new(api: ApiVersion, kind: Option<Kind>, parameters: Vec<(String, Vec<String>)>) -> Result<Self, QueryError> {
        if parameters.len() > MAX_TERMS {
            return Err(QueryError::Bad(format!("a query may have at most {MAX_TERMS} parameters")));
        }
        let (filters, selected, ancestry, paging) = Default::default();
        let mut query = Self { api, oldest_api: api, filters, selected, ancestry, paging };
        let (mut lineage, mut rql) = (ancestry::Parameters::default(), rql::Parser::default());
        for (name, spellings) in parameters {
            let value = spellings.first().map_or("", String::as_str);
            match name.split_once('.') {
                Some(("paging", _)) => query.paging.set(&name, value)?,
                Some(("query", "downgrade")) => query.oldest_api = downgrade(api, value)?,
                Some(("query", "rql")) => query.filters.extend(rql.parse(value)?),
                Some(("query", _)) => lineage.set(&name, value)?,
                _ => {
                    let values = spellings.into_iter().map(Literal::untyped).collect();
                    query.filters.push(Filter::Compare(name, Comparison::AnyOf(values)));
                }
            }
        }
        query.paging.check()?;
        (query.selected, query.ancestry) = (rql.selected, lineage.finish(kind)?);
        Ok(query)
    }

    /// A resource as the client should see it, if it passes the filters. Ancestry is left to the caller.
    pub fn view<'r>(&self, resource: &'r Resource) -> Option<Cow<'r, str>> {
        let may_match =
            resource.api >= self.oldest_api && self.filters.iter().all(|filter| filter.may_match(resource.text()));
        may_match.then(|| resource.text_for(self.api)).and_then(|text| self.view_text(text))
    }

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
        Some(json::object(self.selected.iter().filter_map(|key| Some((&**key, value.raw(key)?)))).into())
    }
}

/// `{"tags": {"studio": "A"}}` means the same as `{"tags.studio": "A"}`, and an array asks for each of its items.
fn flatten(path: &str, value: &str, parameters: &mut Vec<(String, Vec<String>)>) {
    match Json::of(value) {
        _ if parameters.len() > MAX_TERMS => {}
        Json::Array(items) => items.iter().for_each(|item| flatten(path, item, parameters)),
        object @ Json::Object(_) => {
            object.members().iter().for_each(|(key, value)| flatten(&format!("{path}.{key}"), value, parameters));
        }
        scalar => parameters.push((path.to_owned(), vec![scalar.text().unwrap_or(value.into()).into_owned()])),
    }
}

fn downgrade(api: ApiVersion, text: &str) -> Result<ApiVersion, QueryError> {
    let oldest = ApiVersion::from_path(text).filter(|&oldest| oldest <= api);
    oldest.ok_or_else(|| bad_parameter("query.downgrade", &format!("must be a version from v1.0 to {api}")))
}

#[cfg(test)]
mod tests;
