//! What becomes of a write that reaches the store.

use std::time::Instant;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::Patch;
use lanyard_cluster::Error;
use lanyard_crds::{Observer, PeerNode};
use lanyard_operator::internals::{Job, Kind, Request};
use lanyard_sidecar::internals::{self as sidecar, LeaseRequest, Outcome};
use serde_json::json;

use crate::invariants::device_at;
use crate::reflector::{Caller, LeaseCall};
use crate::world::{API_SERVER_CLOCK, World};

impl World {
    /// Does what the API server would with a sidecar's create or patch.
    pub fn apply_sidecar_write(&mut self, me: &Observer, write: &sidecar::Write) -> Outcome {
        if let Some(doubt) = &write.doubt
            && !doubt.is_confirmed_by(self.leases.objects.get(&*doubt.observer))
        {
            return Outcome::Withheld;
        }
        self.tally.writes += 1;
        let new = match (write.new_object(me, "local"), self.peers.objects.get(&*write.name)) {
            (Some(mut new), None) => {
                let unix_seconds = self.clock(API_SERVER_CLOCK).unix_ms / 1000;
                let created = Time(Timestamp::from_second(unix_seconds as i64).unwrap());
                new.metadata.uid = Some(self.tally.writes.to_string());
                new.metadata.creation_timestamp = Some(created);
                new.metadata.generation = Some(1);
                new
            }
            (None, Some(old)) if old.resource_version() == Some(write.version.to_string()) => {
                let patch: json_patch::Patch = serde_json::from_value(write.patch(me, None)).unwrap();
                let mut value = json!(old);
                json_patch::patch(&mut value, &patch).unwrap();
                serde_json::from_value(value).unwrap()
            }
            (_, other) => {
                self.tally.conflicts += 1;
                return Outcome::Raced(other.cloned().map(Box::new));
            }
        };
        let mut new = match self.admit(new) {
            Ok(new) => new,
            Err(error) => return Outcome::Failed(error),
        };
        if let Some(old) = self.peers.objects.get(&*write.name) {
            new.metadata.generation = old.metadata.generation.map(|count| count + i64::from(new.spec != old.spec));
            self.tally.handovers += u64::from(new.spec.observer != old.spec.observer);
        }
        self.record(format!("{}: {:?} {} {:?}", me.name, write.action, new.spec.name, new.spec.addresses));
        self.check_change(None, &write.name, Some(&new));
        Outcome::Written(self.store(&me.name, new).into())
    }

    /// Does what the API server would with a sidecar's request about its Lease.
    pub fn apply_lease_call(
        &mut self,
        caller: &Caller,
        LeaseCall { request, body }: LeaseCall,
    ) -> Result<Option<Lease>, Error> {
        let name = &caller.observer.name;
        let stored = self.leases.objects.get(name);
        let mut value = match (request, stored) {
            (LeaseRequest::Read, _) => return Ok(stored.cloned()),
            (LeaseRequest::Create, None) => json!({}),
            (LeaseRequest::Create, Some(_)) => return Err(Error::Conflict(String::new())),
            (_, None) => return Err(Error::NotFound(String::new())),
            (LeaseRequest::Delete, Some(_)) => {
                self.leases.delete(self.now, name);
                return Ok(None);
            }
            (_, Some(stored)) => json!(stored),
        };
        let version = &body["metadata"]["resourceVersion"];
        if !version.is_null() && *version != value["metadata"]["resourceVersion"] {
            return Err(Error::Conflict(String::new()));
        }
        let old_holder = value["spec"]["holderIdentity"].clone();
        json_patch::merge(&mut value, &body);
        if value["spec"]["holderIdentity"] != old_holder {
            self.record(format!("the Lease {name} is held by {}", value["spec"]["holderIdentity"]));
        }
        Ok(Some(self.leases.put(self.now, serde_json::from_value(value).unwrap())))
    }

    /// Does what the API server would with an operator's write to a PeerNode. Writes to other kinds are not stored.
    pub fn apply_operator_write(
        &mut self,
        writer: &str,
        Job { key, write, .. }: &Job,
    ) -> Result<Option<String>, Error> {
        if key.kind != Kind::PeerNode {
            return Ok(write.version.clone());
        }
        self.tally.writes += 1;
        let name = &*key.name;
        let Some(old) = self.peers.objects.get(name).filter(|object| object.resource_version() == write.version) else {
            self.tally.conflicts += 1;
            return Err(Error::Conflict(String::new()));
        };
        let (Request::Patch(Patch::Merge(patch)) | Request::PatchStatus(Patch::Merge(patch))) = &write.request else {
            self.record(format!("{writer}: {} is deleted", old.spec.name));
            self.check_change(Some(writer), name, None);
            self.peers.delete(self.now, name);
            return Ok(None);
        };
        let mut value = json!(old);
        json_patch::merge(&mut value, patch);
        let new = self.admit(serde_json::from_value(value).unwrap())?;
        if let Some(status) = new.status.as_ref().filter(|_| matches!(write.request, Request::PatchStatus(_))) {
            self.record(format!("{writer}: {} is {}", new.spec.name, status.conditions[0].reason));
        }
        self.check_change(Some(writer), name, Some(&new));
        Ok(self.store(writer, new).resource_version())
    }

    /// Whether a policy refuses the PeerNode of device `n` at the time `at`, or later.
    pub fn is_refused_at(&self, n: usize, at: Instant) -> bool {
        self.devices[n].refused_until.is_some_and(|until| at < until)
    }

    /// Applies the faults of admission: a policy's refusal, and an outdated CRD's pruning.
    fn admit(&mut self, mut object: PeerNode) -> Result<PeerNode, Error> {
        if self.is_refused_at(device_at(&object.spec.addresses), self.now) {
            self.tally.refusals += 1;
            return Err(Error::Forbidden("a policy refuses this device".into()));
        }
        if self.now < self.crd_outdated_until {
            object.spec.roles.clear();
            object.spec.attributes.clear();
            if let Some(status) = &mut object.status {
                status.address.clear();
            }
            self.tally.prunings += 1;
        }
        Ok(object)
    }

    /// Stores an object. A write that changes nothing makes no new version.
    fn store(&mut self, writer: &str, object: PeerNode) -> PeerNode {
        if self.peers.objects.get(&object.name_any()) != Some(&object) {
            return self.peers.put(self.now, object);
        }
        self.check_write_in_vain(writer, &object);
        object
    }

    /// Adds a label and an annotation to an object, as a user would.
    pub fn label(&mut self, name: &str) {
        let Some(mut object) = self.peers.objects.get(name).cloned() else { return };
        object.labels_mut().insert("rack".into(), self.rng.u16(..).to_string());
        object.annotations_mut().insert("note".into(), "mine".into());
        self.peers.put(self.now, object);
    }
}
