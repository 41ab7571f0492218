//! NMOS IS-04, versions 1.0 to 1.3: a registry, and a Node's side of registration.
//!
//! A resource is kept as the text that its Node sent, so fields that no schema knows survive. [`Store`] and
//! [`node::Client`] make the decisions, without I/O; [`Registry`], [`serve`] and [`node::register`] are their shells.

#![warn(missing_docs)]

mod api;
mod json;
mod metrics;
mod model;
pub mod node;
mod peers;
mod query;
mod registry;
mod schema;
mod server;
mod store;
mod subscriptions;

pub use model::{ApiVersion, Id, Kind, Resource, Timestamp};
pub use registry::Registry;
pub use schema::Invalid;
pub use server::serve;
pub use store::{Limits, Refusal, Store};

/// The value of `spec.protocol` for a registered Node.
pub const PROTOCOL: &str = "nmos";
/// The DNS-SD services of a Registration API. Nodes older than v1.3 may know only the second.
pub const REGISTRATION_SERVICES: [&str; 2] = ["nmos-register", "nmos-registration"];
/// The DNS-SD service of a Query API.
pub const QUERY_SERVICE: &str = "nmos-query";
/// The DNS-SD service of a Node API.
pub const NODE_SERVICE: &str = "nmos-node";

/// The TXT entries that describe any of the three APIs.
pub fn api_text(versions: &[ApiVersion], is_secure: bool) -> std::collections::BTreeMap<String, String> {
    let versions = versions.iter().map(|version| version.as_str()).collect::<Vec<_>>().join(",");
    [("api_proto", scheme(is_secure)), ("api_ver", &versions), ("api_auth", "false")]
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .into()
}

fn scheme(is_secure: bool) -> &'static str {
    if is_secure { "https" } else { "http" }
}

/// Whether a resource passes a query string, if that is valid. It is for the fuzzers, and is no stable interface.
#[doc(hidden)]
pub fn passes(resource: &Resource, api: ApiVersion, query: &str) -> Option<bool> {
    query::Query::from_url(api, Some(resource.kind), query).ok().map(|query| query.view(resource).is_some())
}
