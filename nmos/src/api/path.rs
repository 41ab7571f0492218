//! Reads the segments of a request's path. A segment that cannot be read gives status 404.

use axum::http::StatusCode;

use super::reply::Failure;
use crate::model::{ApiVersion, Id, Kind};

/// Reads an API version, such as `v1.3`.
pub fn parse_version(segment: &str) -> Result<ApiVersion, Failure> {
    ApiVersion::from_path(segment)
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "the API versions are v1.0 to v1.3"))
}

/// Reads the plural name of a kind of resource, such as `senders`.
pub fn parse_kind(segment: &str) -> Result<Kind, Failure> {
    Kind::from_path(segment).ok_or_else(Failure::no_such_path)
}

/// Reads a UUID, in either letter case.
pub fn parse_id(segment: &str) -> Result<Id, Failure> {
    Id::parse(&segment.to_ascii_lowercase()).ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "the id is not a UUID"))
}
