//! One write of a PeerNode, and how it can end.
//!
//! An update is a JSON patch of the spec alone, so labels and annotations are never in a position to be lost.

use std::sync::Arc;

use lanyard_cluster::{Error, differences};
use lanyard_crds::labels::{self, TRACEPARENT};
use lanyard_crds::{Observer, PeerNode, PeerNodeSpec};
use serde_json::{Value, json};

use super::doubt::Doubt;
use super::queue::Lane;
use super::rules::Action;

/// One request to make. Its [`Outcome`] must be given to [`Ledger::finish`](super::Ledger::finish).
#[derive(Debug)]
pub struct Write {
    pub name: Arc<str>,
    pub action: Action,
    /// What this sidecar hears, or last heard.
    pub spec: Option<PeerNodeSpec>,
    /// The resource version that the decision rests on.
    pub version: u64,
    /// Whether the object has any annotations, which decides how a patch adds one.
    pub has_annotations: bool,
    pub trace: Option<String>,
    /// If there is one, the write is made only once it has been confirmed.
    pub doubt: Option<Doubt>,
    pub(super) lane: Lane,
    /// A hash of what the write says.
    pub(super) intent: u64,
}

/// How a [`Write`] ended.
#[derive(Debug)]
pub enum Outcome {
    /// The write succeeded, and this is the object now.
    Written(Box<PeerNode>),
    /// Someone else wrote first. This is the object now, if there is one.
    Raced(Option<Box<PeerNode>>),
    /// The write was not made, because the object's observer is listening.
    Withheld,
    Failed(Error),
}

impl Write {
    /// Whether the last write of this object has failed.
    pub fn is_retry(&self) -> bool {
        self.lane == Lane::Retry
    }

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

    /// The fields of the `stored` spec that are not as this write has set them.
    pub fn altered_fields(&self, me: &Observer, stored: &PeerNodeSpec) -> Vec<String> {
        let expected = match self.action {
            Action::Mark(presence) => {
                let mut spec = stored.clone();
                spec.presence = presence;
                spec.observer = Some(me.clone());
                Some(spec)
            }
            Action::Create | Action::Claim => self.spec_from(me),
        };
        match expected {
            Some(expected) if expected != *stored => differences("spec", &json!(expected), &json!(stored)),
            _ => Vec::new(),
        }
    }

    /// The spec to write, with `me` as its observer.
    fn spec_from(&self, me: &Observer) -> Option<PeerNodeSpec> {
        let mut spec = self.spec.clone()?;
        spec.observer = Some(me.clone());
        Some(spec)
    }
}
