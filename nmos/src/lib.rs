//! NMOS IS-04, versions 1.0 to 1.3: a registry, and a Node's side of registration.
//!
//! A resource is kept as the text that its Node sent, so fields that no schema knows survive. [`Store`] and
//! [`node::Client`] make the decisions, without I/O. [`Registry`], [`serve`] and [`node::register`] do the I/O
//! for them.

#![warn(missing_docs)]

mod api;
mod dns_sd;
mod json;
mod metrics;
mod model;
pub mod node;
mod peers;
mod query;
mod registry;
mod resource;
mod schema;
mod server;
mod store;
mod subscriptions;

pub use dns_sd::{NODE_SERVICE, QUERY_SERVICE, REGISTRATION_SERVICES, api_text};
pub use model::{ApiVersion, Id, Kind, Timestamp};
pub use peers::PROTOCOL;
pub use registry::Registry;
pub use resource::Resource;
pub use schema::Invalid;
pub use server::serve;
pub use store::{Limits, Refusal, Store};

/// Whether a resource passes the filters of a query string, or `None` if the query is not valid.
///
/// This function is for the fuzzers, and is not a stable interface.
#[doc(hidden)]
pub fn passes(resource: &Resource, api: ApiVersion, query: &str) -> Option<bool> {
    let query = query::Query::from_url(api, Some(resource.kind), query).ok()?;
    Some(query.view(resource).is_some())
}
