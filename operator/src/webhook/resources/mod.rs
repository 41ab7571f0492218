//! Chooses the sidecar's requests and limits, so that it changes neither whether its pod is admitted nor its QoS class.

mod quantity;
mod room;
#[cfg(test)]
mod tests;

use k8s_openapi::api::core::v1::LimitRange;
use serde_json::Value;

use super::annotations::{Annotations, PREFIX};
use quantity::Resource;
use room::{Amounts, Room, containers};

/// What a pod's annotations ask for, for each of [`Resource::ALL`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wishes([Amounts; 2]);

impl Wishes {
    /// Reads them. An error is the message to refuse the pod with.
    pub fn read(annotations: &Annotations<'_>) -> Result<Self, String> {
        let mut wishes = Self::default();
        for (wish, resource) in wishes.0.iter_mut().zip(Resource::ALL) {
            let read = |side: &str| {
                let key = format!("{resource}-{side}");
                let Some(text) = annotations.get(&key) else { return Ok(None) };
                let example = resource.format(usual_limit(resource));
                resource
                    .parse(text)
                    .map(Some)
                    .ok_or(format!("{PREFIX}{key}: {text:?} is no quantity, such as {example}"))
            };
            *wish = Amounts { request: read("request")?, limit: read("limit")? };
            if wish.limit.is_some() && wish.request > wish.limit {
                return Err(format!("{PREFIX}{resource}-request is more than {PREFIX}{resource}-limit"));
            }
        }
        Ok(wishes)
    }
}

/// What [`choose`] has settled on.
#[derive(Debug, Default, PartialEq)]
pub struct Choice {
    /// The sidecar's `resources`.
    pub sidecar: Value,
    /// A merge patch for the pod's own `resources`, if those must grow to hold the sidecar's.
    pub pod: Option<Value>,
    /// What has had to give way.
    pub warnings: Vec<String>,
}

/// Chooses for the sidecar in the pod that has this `spec`. `chart` is the `resources` that the chart gives it.
pub fn choose(spec: &Value, chart: &Value, wishes: Wishes, limit_ranges: &[LimitRange]) -> Choice {
    let own = |resource| {
        let all = containers(spec, "initContainers").chain(containers(spec, "containers"));
        all.map(move |container| Amounts::of(&container["resources"], resource))
    };
    let is_best_effort = Resource::ALL.into_iter().flat_map(own).all(Amounts::are_zero);
    let is_guaranteed = Resource::ALL.into_iter().flat_map(own).all(Amounts::are_fixed);

    let mut choice = Choice { sidecar: chart.clone(), ..Choice::default() };
    for (resource, wish) in Resource::ALL.into_iter().zip(wishes.0) {
        let room = Room::in_pod(spec, limit_ranges, resource);
        let mut wanted = with_wish(Amounts::of(chart, resource), wish);
        let is_free = wish == Amounts::default() && !room.is_ruled;
        let chosen = if is_free && (is_best_effort || room.is_pooled()) {
            // A quota may still require a request, even of nothing.
            let has_requests = !room.is_pooled() && own(resource).all(|amounts| amounts.request.is_some());
            Amounts { request: has_requests.then_some(0), limit: None }
        } else {
            // A quota that counts a resource refuses a container that does not state it.
            if room.needs_limit || own(resource).all(|amounts| amounts.limit.is_some()) {
                wanted.limit.get_or_insert(usual_limit(resource).max(wanted.request.unwrap_or(0)));
            }
            if is_guaranteed {
                wanted.limit = wish.limit.or(wish.request).or(wanted.limit);
            }
            fit(wanted, &room, is_guaranteed, resource)
        };

        if is_guaranteed && !room.is_pooled() && !chosen.are_fixed() {
            choice
                .warnings
                .push(format!("the pod has no room for its Lanyard sidecar's {resource}, so it is not Guaranteed"));
        }
        let is_overruled = |wish: Option<u128>, chosen| wish.is_some() && wish != chosen;
        if is_overruled(wish.request, chosen.request) || is_overruled(wish.limit, chosen.limit) {
            choice
                .warnings
                .push(format!("the Lanyard sidecar's {resource} differs from its annotations, to fit the pod"));
        }
        json_patch::merge(&mut choice.sidecar, &chosen.as_patch(resource));
        // The request and the limit grow alike, which keeps the pod's QoS class.
        let growth = chosen.request.unwrap_or(0).saturating_sub(room.pool_left);
        if growth > 0 {
            let grow = |amount: Option<u128>| amount.map(|amount| amount + growth);
            let grown = Amounts { request: grow(room.pool.request), limit: grow(room.pool.limit) };
            json_patch::merge(choice.pod.get_or_insert_default(), &grown.as_patch(resource));
            choice
                .warnings
                .push(format!("the pod's {resource} grows by {} for its Lanyard sidecar", resource.format(growth)));
        }
    }
    choice
}

/// The limit of a sidecar that must have one, where the chart gives none.
fn usual_limit(resource: Resource) -> u128 {
    match resource {
        Resource::Cpu => 100,
        Resource::Memory => 256 << 20,
    }
}

/// A sidecar cannot work under a lower limit, so it is better off with none.
fn lowest_limit(resource: Resource) -> u128 {
    match resource {
        Resource::Cpu => 5,
        Resource::Memory => 16 << 20,
    }
}

/// The chart's amounts, with those of the annotations in their place. The other side makes way for one that is given.
fn with_wish(chart: Amounts, wish: Amounts) -> Amounts {
    let request = wish.request.or(chart.request.map(|request| request.min(wish.limit.unwrap_or(u128::MAX))));
    let limit = wish.limit.or(chart.limit.map(|limit| limit.max(request.unwrap_or(0))));
    Amounts { request, limit }
}

/// The amounts in `room` that are nearest to those that are `wanted`. If they must be `fixed`, they are equal.
fn fit(wanted: Amounts, room: &Room, must_be_fixed: bool, resource: Resource) -> Amounts {
    let request = wanted.request.unwrap_or(0).max(room.min).min(room.max_request);
    let without_limit = Amounts { request: Some(request), limit: None };
    let Some(limit) = wanted.limit else { return without_limit };

    let max_ratio = if must_be_fixed { Some(1000) } else { room.max_ratio };
    let limit = limit.max(room.min).min(room.max_limit);
    let fitted = match max_ratio {
        Some(ratio) => {
            let limit = limit.min(room.max_request.saturating_mul(ratio) / 1000);
            let lowest_request = (limit * 1000).div_ceil(ratio.max(1000));
            Amounts { request: Some(request.max(lowest_request).min(limit)), limit: Some(limit) }
        }
        None => Amounts { request: Some(request.min(limit)), limit: Some(limit) },
    };
    let was_cut_too_far = fitted.limit < Some(lowest_limit(resource)) && fitted.limit < wanted.limit;
    match (was_cut_too_far, room.needs_limit) {
        (true, _) if must_be_fixed => fit(wanted, room, false, resource),
        (true, false) => without_limit,
        _ => fitted,
    }
}
