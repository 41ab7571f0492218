//! Turns a [`Write`] into a request.
//!
//! An update is a JSON patch of the spec alone, so labels and annotations are never in a position to be lost.

use kube::Api;
use kube::api::{Patch, PatchParams, PostParams};
use lanyard_cluster::{Error, call};
use lanyard_crds::labels::{self, TRACEPARENT};
use lanyard_crds::{Observer, PeerNode};
use lanyard_telemetry::trace;
use serde_json::{Value, json};
use tracing::Span;

use super::ledger::{Outcome, Write};
use super::rules::Action;

const FIELD_MANAGER: &str = "lanyard-sidecar";

/// Makes the request. A new object is labelled with `site`, so that the operator need not write it again.
pub async fn send(api: &Api<PeerNode>, mut write: Write, me: Observer, site: &str) -> Result<Outcome, Error> {
    let trace = trace::parent_of(&Span::current());
    let field_manager = Some(FIELD_MANAGER.to_owned());
    if let Some(spec) = &mut write.spec {
        spec.observer = Some(me.clone());
    }
    let result = match (write.action, &write.spec) {
        (Action::Create, Some(spec)) => {
            let mut object = PeerNode::new(&write.name, spec.clone());
            object.metadata.labels = Some(labels::for_peer(spec, site));
            object.metadata.annotations = trace.map(|trace| [(TRACEPARENT.to_owned(), trace)].into());
            call(api.create(&PostParams { field_manager, ..PostParams::default() }, &object)).await
        }
        _ => {
            let patch = serde_json::from_value(patch(&write, &me, trace)).map_err(|e| Error::Invalid(e.to_string()))?;
            let params = PatchParams { field_manager, ..PatchParams::default() };
            call(api.patch(&write.name, &params, &Patch::<()>::Json(patch))).await
        }
    };
    match result {
        Ok(object) => Ok(Outcome::Written(Box::new(object))),
        Err(error) if error.is_race() => Ok(Outcome::Raced(call(api.get_opt(&write.name)).await?.map(Box::new))),
        Err(error) => Err(error),
    }
}

fn patch(write: &Write, me: &Observer, trace: Option<String>) -> Value {
    let set = |path: &str, value: Value| json!({"op": "add", "path": path, "value": value});
    let mut steps = vec![set("/metadata/resourceVersion", json!(write.version.to_string()))];
    match write.action {
        Action::Mark(presence) => {
            steps.extend([set("/spec/presence", json!(presence)), set("/spec/observer", json!(me))])
        }
        Action::Create | Action::Claim => steps.push(set("/spec", json!(write.spec))),
    }
    steps.extend(trace.map(|trace| match write.has_annotations {
        true => set(&format!("/metadata/annotations/{}", TRACEPARENT.replace('/', "~1")), json!(trace)),
        false => set("/metadata/annotations", json!({TRACEPARENT: trace})),
    }));
    steps.into()
}
