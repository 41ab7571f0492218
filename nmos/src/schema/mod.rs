//! The rules of AMWA's JSON schemas, written as code, so that a refusal names the one key at fault.

mod check;
mod media;
mod node;
mod patterns;

pub use check::Invalid;
use check::{Checked, Fields, any_object, array, boolean, integer, one_of, text};
use patterns::{id, timestamp};

use crate::json::Json;
use crate::model::ApiVersion::{self, V1_0, V1_1, V1_3};
use crate::model::Kind;

/// Checks the envelope of a registration. [`resource`] checks its `data`.
pub fn registration(body: &Json<'_>) -> Checked {
    Fields::of(body)?.required("type", text)?.required("data", |_| Ok(()))?.done()
}

/// Checks a resource against the schema for its kind and its API version.
pub fn resource(api: ApiVersion, kind: Kind, data: &Json<'_>) -> Checked {
    let fields = Fields::of(data)?.required("id", id)?.required("version", timestamp)?.required("label", text)?;
    match (api, kind) {
        (V1_0, Kind::Node | Kind::Device) => fields,
        (V1_0, Kind::Sender) => fields.required("description", text)?.optional("tags", tags)?,
        _ => fields.required("description", text)?.required("tags", tags)?,
    };
    match kind {
        Kind::Node => node::node(api, fields),
        Kind::Device => node::device(api, fields),
        Kind::Source => media::source(api, fields),
        Kind::Flow => media::flow(api, fields),
        Kind::Sender => media::sender(api, fields),
        Kind::Receiver => media::receiver(api, fields),
    }
}

/// Checks a request for a subscription.
pub fn subscription(api: ApiVersion, body: &Json<'_>) -> Checked {
    let paths = ["/nodes", "/devices", "/sources", "/flows", "/senders", "/receivers"];
    Fields::of(body)?
        .required("max_update_rate_ms", integer)?
        .required("persist", boolean)?
        .required("resource_path", one_of(&paths))?
        .required("params", any_object)?
        .when(api >= V1_1, |fields| fields.optional("secure", boolean))?
        .when(api >= V1_3, |fields| fields.optional("authorization", boolean))?
        .done()
}

fn tags(value: &Json<'_>) -> Checked {
    Fields::of(value)?.each(array(text))
}
