//! Turns a [`Write`] into a request.
//!
//! An update is a JSON patch of the spec alone, so labels and annotations are never in a position to be lost.

use kube::Api;
use kube::api::{Patch, PatchParams, PostParams};
use lanyard_cluster::{Error, call};
use lanyard_crds::labels::{self, TRACEPARENT};
use lanyard_crds::{Observer, PeerNode, PeerNodeSpec};
use lanyard_telemetry::trace;
use serde_json::{Value, json};
use tracing::Span;

use super::ledger::{Outcome, Write};
use super::rules::Action;

const FIELD_MANAGER: &str = "lanyard-sidecar";

/// Creates or patches the object. If another writer was first, it fetches the object as it is now.
pub async fn send(api: &Api<PeerNode>, write: Write, me: Observer, site: &str) -> Result<Outcome, Error> {
    let trace = trace::parent_of(&Span::current());
    let field_manager = Some(FIELD_MANAGER.to_owned());
    let result = match write.new_object(&me, site) {
        Some(mut object) => {
            if let Some(trace) = trace {
                object.metadata.annotations = Some([(TRACEPARENT.to_owned(), trace)].into());
            }
            call(api.create(&PostParams { field_manager, ..PostParams::default() }, &object)).await
        }
        None => {
            let patch = serde_json::from_value(write.patch(&me, trace)).map_err(|e| Error::Invalid(e.to_string()))?;
            let params = PatchParams { field_manager, ..PatchParams::default() };
            call(api.patch(&write.name, &params, &Patch::<()>::Json(patch))).await
        }
    };
    match result {
        Ok(object) => Ok(Outcome::Written(Box::new(object))),
        Err(error) if error.is_race() => {
            let current = call(api.get_opt(&write.name)).await?;
            Ok(Outcome::Raced(current.map(Box::new)))
        }
        Err(error) => Err(error),
    }
}

impl Write {
    /// The object to create, if that is the action. It is labelled with `site`, so that the operator need not do so.
    pub fn new_object(&self, me: &Observer, site: &str) -> Option<PeerNode> {
        if self.action != Action::Create {
            return None;
        }
        let mut object = PeerNode::new(&self.name, self.spec_from(me)?);
        object.metadata.labels = Some(labels::for_peer(&object.spec, site));
        Some(object)
    }

    /// The JSON patch for any other action.
    pub fn patch(&self, me: &Observer, trace: Option<String>) -> Value {
        let set = |path: &str, value: Value| json!({"op": "add", "path": path, "value": value});
        let mut steps = vec![set("/metadata/resourceVersion", json!(self.version.to_string()))];
        match self.action {
            Action::Mark(presence) => {
                steps.push(set("/spec/presence", json!(presence)));
                steps.push(set("/spec/observer", json!(me)));
            }
            Action::Create | Action::Claim => steps.push(set("/spec", json!(self.spec_from(me)))),
        }
        if let Some(trace) = trace {
            if self.has_annotations {
                // A JSON pointer writes a slash within a key as `~1`.
                let path = format!("/metadata/annotations/{}", TRACEPARENT.replace('/', "~1"));
                steps.push(set(&path, json!(trace)));
            } else {
                steps.push(set("/metadata/annotations", json!({TRACEPARENT: trace})));
            }
        }
        steps.into()
    }

    /// The spec to write, with `me` as its observer.
    fn spec_from(&self, me: &Observer) -> Option<PeerNodeSpec> {
        let mut spec = self.spec.clone()?;
        spec.observer = Some(me.clone());
        Some(spec)
    }
}
