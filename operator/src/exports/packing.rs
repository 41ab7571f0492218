//! Shares a Service's endpoints out among its slices. An endpoint stays in the slice that it is in, so it is never in
//! none, and an arrival or a loss changes one slice.

use std::collections::HashSet;
use std::time::Duration;

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::{EndpointPort, EndpointSlice};
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use lanyard_crds::names;
use serde_json::json;

use super::endpoints::Group;
use super::labels::labelled;
use super::slice::{self, StoredSlice, Wanted};
use crate::reconcile::{Write, hash};

/// The label of every write of a slice.
const LABEL: &str = "endpointslices";
/// The most endpoints in one slice. It is half of what Kubernetes allows.
const MAX_ENDPOINTS: usize = 500;
/// Every Node hears of every slice, so the changes to one are gathered for this long.
pub const WRITE_INTERVAL: Duration = Duration::from_millis(250);

/// What one slice should hold.
struct Draft<'a> {
    /// The slice that it replaces, if any.
    stored: Option<&'a StoredSlice>,
    endpoints: Vec<Wanted<'a>>,
    is_changed: bool,
    has_gained: bool,
}

/// The writes that turn the `stored` slices into ones that hold exactly the `groups`. Those that add endpoints come
/// first, so that an endpoint whose port has changed is in both slices for a moment, and not in neither.
pub fn plan<'a>(service: &Service, groups: Vec<Group<'a>>, stored: &[&'a StoredSlice]) -> Vec<Write> {
    let mut slices_of_groups = vec![Vec::new(); groups.len()];
    let mut unwanted = Vec::new();
    for &slice in stored {
        match group_of(slice, &groups).filter(|_| is_owned_by(slice, service)) {
            Some(position) => slices_of_groups[position].push(slice),
            None => unwanted.push(slice),
        }
    }

    let mut taken_names: HashSet<String> = stored.iter().filter_map(|slice| slice.metadata.name.clone()).collect();
    let mut additions = Vec::new();
    let mut changes = Vec::new();
    for (mut group, slices) in groups.into_iter().zip(slices_of_groups) {
        let has_old_labels = |slice: &StoredSlice| labelled(slice.metadata.clone(), service) != slice.metadata;
        let needs_write = |draft: &Draft<'_>| draft.is_changed || draft.stored.is_some_and(has_old_labels);
        for draft in pack(&mut group, &slices).into_iter().filter(needs_write) {
            if draft.endpoints.is_empty() {
                unwanted.extend(draft.stored);
                continue;
            }
            // The metadata is kept, so that other people's labels and annotations stay.
            let stored_metadata = draft.stored.map(|slice| slice.metadata.clone());
            let metadata = stored_metadata.unwrap_or_else(|| new_metadata(service, &group, &mut taken_names));
            let writes = if draft.has_gained { &mut additions } else { &mut changes };
            writes.push(put(labelled(metadata, service), &group, &draft));
        }
    }
    additions.into_iter().chain(changes).chain(delete(&unwanted)).collect()
}

/// The writes that delete these slices.
pub fn delete(slices: &[&StoredSlice]) -> Vec<Write> {
    slices.iter().filter_map(|slice| Write::delete::<EndpointSlice>(LABEL, &slice.metadata)).collect()
}

/// Whether a slice belongs to this Service, and not to an earlier one of the same name.
fn is_owned_by(slice: &StoredSlice, service: &Service) -> bool {
    let mut owners = slice.metadata.owner_references.iter().flatten();
    owners.all(|owner| owner.kind != "Service" || Some(&owner.uid) == service.metadata.uid.as_ref())
}

/// The position of the group that has a slice's ports. If none has, as when the Service's ports have been edited, it is
/// a group that has one of the slice's endpoints. The slice then changes in place.
fn group_of(slice: &StoredSlice, groups: &[Group<'_>]) -> Option<usize> {
    let has_ports = |group: &Group<'_>| group.family == slice.family && group.ports == slice.ports;
    let has_endpoint = |group: &Group<'_>| {
        slice.endpoints.iter().filter_map(|(key, _)| *key).any(|key| group.endpoints.contains_key(&key))
    };
    groups.iter().position(has_ports).or_else(|| groups.iter().position(has_endpoint))
}

/// Takes a group's endpoints out of it, and into its slices and as many new ones as are needed.
fn pack<'a>(group: &mut Group<'a>, slices: &[&'a StoredSlice]) -> Vec<Draft<'a>> {
    let mut drafts: Vec<Draft<'a>> = slices.iter().map(|slice| keep_endpoints(group, slice)).collect();
    // Newcomers go where a write is needed anyway, and then to the fullest slice, so that the emptier ones can drain.
    drafts.sort_by_key(|draft| (!draft.is_changed, MAX_ENDPOINTS.saturating_sub(draft.endpoints.len())));
    let mut newcomers = std::mem::take(&mut group.endpoints).into_values().peekable();
    let mut position = 0;
    while newcomers.peek().is_some() {
        if position == drafts.len() {
            drafts.push(Draft { stored: None, endpoints: Vec::new(), is_changed: true, has_gained: true });
        }
        let draft = &mut drafts[position];
        let room = MAX_ENDPOINTS.saturating_sub(draft.endpoints.len());
        if room > 0 {
            draft.endpoints.extend(newcomers.by_ref().take(room));
            draft.is_changed = true;
            draft.has_gained = true;
        }
        position += 1;
    }
    drafts
}

/// Takes the endpoints that a slice has already out of the group.
fn keep_endpoints<'a>(group: &mut Group<'a>, slice: &'a StoredSlice) -> Draft<'a> {
    let mut endpoints = Vec::new();
    let mut is_changed = slice.ports != group.ports || slice.endpoints.is_empty();
    for &(key, digest) in &slice.endpoints {
        match key.and_then(|key| group.endpoints.remove(&key)) {
            Some(endpoint) => {
                is_changed |= digest != endpoint.digest();
                endpoints.push(endpoint);
            }
            None => is_changed = true,
        }
    }
    Draft { stored: Some(slice), endpoints, is_changed, has_gained: false }
}

fn put(metadata: ObjectMeta, group: &Group<'_>, draft: &Draft<'_>) -> Write {
    let mut endpoints: Vec<_> = draft.endpoints.iter().map(Wanted::to_static).collect();
    endpoints.sort_by_cached_key(Wanted::key);
    let family = group.family;
    let ports = group.ports.clone();
    let of_slice = hash((json!(ports), &metadata.labels));
    let intent = endpoints.iter().fold(of_slice, |sum, endpoint| hash((sum, endpoint.key(), endpoint.digest())));
    let has_other_ports = draft.stored.is_some_and(|slice| slice.ports != ports);
    let field = match (has_other_ports, draft.is_changed) {
        (true, _) => "the ports of an EndpointSlice",
        (false, true) => "the endpoints of an EndpointSlice",
        (false, false) => "the labels of an EndpointSlice",
    };
    let build = move |metadata| slice::build(metadata, family, &ports, &endpoints);
    Write { interval: WRITE_INTERVAL, ..Write::put(LABEL, metadata, intent, field, build) }
}

/// The metadata of a new slice. Every leader would choose the same name, so a slice is never created twice.
fn new_metadata(service: &Service, group: &Group<'_>, taken_names: &mut HashSet<String>) -> ObjectMeta {
    let service_name = service.name_any();
    let uid = service.uid().unwrap_or_default();
    let port_text = |port: &EndpointPort| port.port.unwrap_or_default().to_string();
    let numbers = group.ports.iter().map(port_text).collect::<Vec<_>>().join(",");
    let mut names = (0..usize::MAX).map(|part| {
        let slice_id = format!("{} {numbers} {part}", group.family);
        format!("{service_name}-{}", names::short_hash(&[&uid, &slice_id]))
    });
    let name = names.find(|name| taken_names.insert(name.clone()));
    ObjectMeta {
        name,
        namespace: service.namespace(),
        owner_references: service.owner_ref(&()).map(|owner| vec![owner]),
        ..ObjectMeta::default()
    }
}
