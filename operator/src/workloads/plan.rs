//! Turns each workload's assignment into writes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kube::Resource;
use lanyard_cluster::Error;

use super::assign::{Action, Inputs, Name, assign};
use super::deployment::{self, Stored};
use super::state::{Listing, Record, Refusal, Workloads, namespace_of};
use super::status;
use crate::events::Notice;
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::time::Now;

/// While so many of a workload's creates are refused, it tries no further ones. The same goes for its updates. An
/// invalid template or a full quota would otherwise fill the queue of retries, which every kind shares.
const MAX_REFUSALS: usize = 8;
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

static NO_DEPLOYMENTS: BTreeMap<Name, Stored> = BTreeMap::new();

impl Reconciler for Workloads {
    fn deadline(&self) -> Option<Instant> {
        if !self.peers_are_synced {
            return None;
        }
        let schedules = [&self.unassigned, &self.deployment_schedule, &self.status_schedule];
        schedules.into_iter().filter_map(|schedule| schedule.deadline()).min()
    }

    fn pop_due(&mut self, now: Instant) -> Option<(Key, Lane)> {
        self.deadline()?;
        while let Some(workload) = self.unassigned.pop_due(now) {
            self.assign(now, &workload);
        }
        if let Some(name) = self.deployment_schedule.pop_due(now) {
            return Some((Key { kind: Kind::Deployment, name }, Lane::Deployments));
        }
        let name = self.status_schedule.pop_due(now)?;
        Some((Key { kind: Kind::PeerWorkload, name }, Lane::Upkeep))
    }

    fn plan(&mut self, now: Now, Key { kind, name }: &Key) -> Vec<Write> {
        let write = match kind {
            Kind::Deployment => self.plan_deployment(now.instant, name),
            Kind::PeerWorkload => self.plan_status(now, name),
            _ => None,
        };
        write.into_iter().map(|write| Write { interval: WRITE_INTERVAL, ..write }).collect()
    }

    fn note_failure(&mut self, now: Instant, Key { kind, name }: &Key, error: &Error) {
        if *kind != Kind::Deployment || error.is_general() {
            return;
        }
        let Some((workload, name)) = self.find_action(name) else { return };
        let is_of_create = !self.stored.get(&workload).is_some_and(|stored| stored.contains_key(&name));
        // A create that meets someone else's Deployment is a conflict too, and that does not pass by itself.
        if let Some(record) = self.records.get_mut(&workload)
            && (is_of_create || !error.is_race())
        {
            record.refusals.insert(name, Refusal { is_of_create, message: error.to_string() });
            self.status_schedule.add(&workload, now);
        }
    }
}

impl Workloads {
    /// Decides anew what each of a workload's Deployments should be, and schedules those for which that has changed.
    fn assign(&mut self, now: Instant, key: &Name) {
        self.status_schedule.add(key, now);
        let namespace = namespace_of(key);
        let Some(record) = self.records.get_mut(key) else { return };
        let Ok(settings) = &record.settings else { return };
        if self.namespaces.get(namespace) != Some(&Listing::Done) {
            return;
        }
        let assignment = assign(&Inputs {
            workload: &record.object,
            settings,
            members: &record.members,
            stored: self.stored.get(key).unwrap_or(&NO_DEPLOYMENTS),
            last: &record.assignment,
            trusted_from: self.trusted_from,
            now,
        });
        let last = std::mem::replace(&mut record.assignment, assignment);
        record.assigned_at = Some(now);
        if let Some(at) = record.assignment.review_at {
            self.unassigned.add(key, at);
        }

        let actions = &record.assignment.actions;
        let refused_before = record.refusals.len();
        record.refusals.retain(|name, _| actions.contains_key(name));
        let may_go_on = record.refusals.len() < refused_before && std::mem::take(&mut record.is_holding_back);
        let changed = actions.iter().filter(|(name, action)| may_go_on || last.actions.get(*name) != Some(action));
        let dropped = last.actions.iter().filter(|(name, _)| !actions.contains_key(*name));
        for (name, _) in changed.chain(dropped) {
            self.deployment_schedule.add(&format!("{namespace}/{name}").into(), now);
        }
    }

    /// The key of the workload that has an action for the Deployment with this key, and the Deployment's name.
    fn find_action(&self, key: &str) -> Option<(Name, Name)> {
        let (namespace, name) = key.split_once('/')?;
        let mut records = self.records.iter().filter(|(workload, _)| namespace_of(workload) == namespace);
        let (workload, _) = records.find(|(_, record)| record.assignment.actions.contains_key(name))?;
        Some((workload.clone(), name.into()))
    }

    fn plan_deployment(&mut self, now: Instant, key: &str) -> Option<Write> {
        let (workload, name) = self.find_action(key)?;
        let is_deletion = |record: &Record| matches!(record.assignment.actions.get(&name), Some(Action::Delete(_)));
        let stored = self.stored.get(&workload).and_then(|stored| stored.get(&name));
        // Changes are gathered, and the peer may have come back since the last assignment.
        if self.records.get(&workload).is_some_and(is_deletion) && !stored?.is_being_deleted() {
            self.assign(now, &workload);
        }

        let record = self.records.get_mut(&workload).filter(|it| it.object.metadata.deletion_timestamp.is_none())?;
        let template = &record.settings.as_ref().ok()?.template;
        let stored = self.stored.get(&workload).and_then(|stored| stored.get(&name));
        let (write, notice) = match record.assignment.actions.get(&name)? {
            Action::Delete(why) => {
                (stored?.delete()?, Notice::normal("Deleted", format!("The Deployment {name} is deleted: {why}.")))
            }
            Action::Put(binding) => {
                if stored.is_some_and(|it| it.is_being_deleted() || it.is_current(&record.object, template, binding)) {
                    return None;
                }
                let refused = record.refusals.values().filter(|refusal| refusal.is_of_create == stored.is_none());
                if refused.count() >= MAX_REFUSALS && !record.refusals.contains_key(&name) {
                    record.is_holding_back = true;
                    return None;
                }
                let reason = if stored.is_some() { "Updated" } else { "Created" };
                let note = format!("The Deployment {name} is for the PeerNode {}.", binding.object);
                (deployment::put(&record.object, template, &name, binding, stored), Notice::normal(reason, note))
            }
        };
        Some(Write { subject: record.object.object_ref(&()), notices: vec![notice], ..write })
    }

    fn plan_status(&self, now: Now, key: &str) -> Option<Write> {
        let record = self.records.get(key)?;
        let listing = self.namespaces.get(namespace_of(key));
        let stored = self.stored.get(key).unwrap_or(&NO_DEPLOYMENTS);
        let current = record.object.status.as_ref();
        let desired = status::desired(record, listing, stored, now)?;
        if current == Some(&desired) {
            return None;
        }
        let write = Write::status("workload_status", &record.object, current, &desired);
        Some(Write { notices: status::notices(current, &desired), ..write })
    }
}
