//! Turns a [`Write`] into a request.

use kube::Client;
use kube::api::{PatchParams, PostParams};
use lanyard_cluster::{Error, call};
use serde::Deserialize;

use super::write::{Request, Target, Write};

const FIELD_MANAGER: &str = "lanyard-operator";

/// The little that is read of an answer. The watch brings the whole object.
#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    metadata: Metadata,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Metadata {
    resource_version: Option<String>,
}

/// Makes the request, and returns the resource version that the object then has. A deleted object has none.
pub async fn send(client: &Client, write: &Write) -> Result<Option<String>, Error> {
    let Target { collection, name } = &write.target;
    let collection = kube::core::Request::new(collection);
    let field_manager = Some(FIELD_MANAGER.to_owned());
    let post = PostParams { field_manager: field_manager.clone(), ..PostParams::default() };
    let patch = PatchParams { field_manager, ..PatchParams::default() };
    let request = match &write.request {
        Request::Create(body) => collection.create(&post, body().map_err(invalid)?),
        Request::Replace(body) => collection.replace(name, &post, body().map_err(invalid)?),
        Request::Patch(body) => collection.patch(name, &patch, body),
        Request::PatchStatus(body) => collection.patch_subresource("status", name, &patch, body),
        Request::Delete(params) => collection.delete(name, params),
    };
    let mut request = request.map_err(invalid)?;
    if write.is_strict {
        // kube has this parameter only for patches. The field manager has begun the query already.
        *request.uri_mut() = format!("{}&fieldValidation=Strict", request.uri()).parse().map_err(invalid)?;
    }
    let answer: Answer = call(client.request(request)).await?;
    let is_deleted = matches!(write.request, Request::Delete(_));
    Ok(if is_deleted { None } else { answer.metadata.resource_version })
}

fn invalid(error: impl ToString) -> Error {
    Error::Invalid(error.to_string())
}
