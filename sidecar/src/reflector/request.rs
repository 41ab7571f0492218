//! Turns a [`Write`] into a request.

use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use kube::api::{Patch, PatchParams, PostParams};
use lanyard_cluster::{Error, call, version_of};
use lanyard_crds::labels::TRACEPARENT;
use lanyard_crds::{Observer, PeerNode};
use lanyard_telemetry::trace;
use tracing::Span;

use super::write::{Outcome, Write};

const FIELD_MANAGER: &str = "lanyard-sidecar";

/// Creates or patches the object. If another writer was first, it fetches the object as it is now.
pub async fn send(
    api: &Api<PeerNode>,
    leases: &Api<Lease>,
    write: &Write,
    me: &Observer,
    site: &str,
) -> Result<Outcome, Error> {
    if let Some(doubt) = &write.doubt {
        match call(leases.get_opt(&doubt.observer)).await {
            Ok(lease) if doubt.is_confirmed_by(lease.as_ref()) => {}
            Err(error) if error.is_general() => return Err(error),
            // An older chart does not let a sidecar read another's Lease.
            Ok(_) | Err(_) => return Ok(Outcome::Withheld),
        }
    }
    let trace = trace::parent_of(&Span::current());
    let field_manager = Some(FIELD_MANAGER.to_owned());
    let result = match write.new_object(me, site) {
        Some(mut object) => {
            if let Some(trace) = trace {
                object.metadata.annotations = Some([(TRACEPARENT.to_owned(), trace)].into());
            }
            call(api.create(&PostParams { field_manager, ..PostParams::default() }, &object)).await
        }
        None => {
            let patch = serde_json::from_value(write.patch(me, trace)).map_err(|e| Error::Invalid(e.to_string()))?;
            let params = PatchParams { field_manager, ..PatchParams::default() };
            call(api.patch(&write.name, &params, &Patch::<()>::Json(patch))).await
        }
    };
    match result {
        Ok(object) => Ok(Outcome::Written(Box::new(object))),
        Err(error) if error.is_race() => {
            let current = call(api.get_opt(&write.name)).await?;
            let is_unchanged = current.as_ref().is_some_and(|object| version_of(&object.metadata) == write.version);
            if is_unchanged {
                // Nobody has written first, so the same request would fail again.
                return Err(error);
            }
            Ok(Outcome::Raced(current.map(Box::new)))
        }
        Err(error) => Err(error),
    }
}
