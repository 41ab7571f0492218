//! What a pod and its namespace leave open for one more container, in one resource.

use k8s_openapi::api::core::v1::{LimitRange, LimitRangeItem};
use serde_json::{Value, json};

use super::quantity::{Resource, thousandths};

/// A container's request and limit of one resource.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amounts {
    pub request: Option<u128>,
    pub limit: Option<u128>,
}

impl Amounts {
    /// Reads them from the `resources` of a container or a pod.
    pub fn of(resources: &Value, resource: Resource) -> Self {
        let read = |side: &str| match &resources[side][resource.key()] {
            Value::String(text) => resource.parse(text),
            Value::Number(number) => resource.parse(&number.to_string()),
            _ => None,
        };
        Self { request: read("requests"), limit: read("limits") }
    }

    /// The merge patch that gives them to a `resources`.
    pub fn as_patch(self, resource: Resource) -> Value {
        let side = |amount: Option<u128>| json!({resource.key(): amount.map(|amount| resource.format(amount))});
        json!({"requests": side(self.request), "limits": side(self.limit)})
    }

    /// Whether they are what the QoS class Guaranteed needs.
    pub fn are_fixed(self) -> bool {
        self.limit > Some(0) && self.request.is_none_or(|request| Some(request) == self.limit)
    }

    /// Whether they count for nothing in a QoS class.
    pub fn are_zero(self) -> bool {
        self.request.unwrap_or(0) == 0 && self.limit.unwrap_or(0) == 0
    }
}

/// The bounds on the sidecar's request and limit.
#[derive(Clone, Copy, Debug)]
pub struct Room {
    pub min: u128,
    pub max_request: u128,
    pub max_limit: u128,
    /// The most that its limit may be, in thousandths of its request.
    pub max_ratio: Option<u128>,
    /// Whether a LimitRange has a rule for each container. It then gives defaults to one that states nothing.
    pub is_ruled: bool,
    /// Whether it must have a limit, or would be given one.
    pub needs_limit: bool,
    /// What the pod states for all its containers together.
    pub pool: Amounts,
    /// How much of that its own containers do not request.
    pub pool_left: u128,
}

impl Room {
    /// The room in the pod that has this `spec`.
    pub fn in_pod(spec: &Value, limit_ranges: &[LimitRange], resource: Resource) -> Self {
        let pool = Amounts::of(&spec["resources"], resource);
        let requested = total(spec, |container| Amounts::of(&container["resources"], resource).request);
        let limited = total(spec, |container| Amounts::of(&container["resources"], resource).limit);
        let pool_left = pool.request.or(pool.limit).map_or(u128::MAX, |pool| pool.saturating_sub(requested));
        let mut room = Self {
            min: 0,
            max_request: u128::MAX,
            max_limit: pool.limit.unwrap_or(u128::MAX),
            max_ratio: None,
            is_ruled: false,
            needs_limit: false,
            pool,
            pool_left,
        };
        for rule in limit_ranges.iter().flat_map(|range| &range.spec).flat_map(|spec| &spec.limits) {
            let rule_max = rule.max.as_ref().and_then(|max| resource.parse(&max.get(resource.key())?.0));
            match (rule.type_.as_str(), rule_max) {
                ("Container", _) => room.apply_container_rule(rule, resource, rule_max),
                // A pod's own amounts stand for those of its containers.
                ("Pod", Some(max)) => {
                    let max_request = match pool.limit.or(pool.request) {
                        Some(pooled) => pool_left + max.saturating_sub(pooled),
                        None => max.saturating_sub(requested),
                    };
                    room.max_request = room.max_request.min(max_request);
                    if pool.limit.is_none() {
                        room.max_limit = room.max_limit.min(max.saturating_sub(limited));
                    }
                }
                _ => {}
            }
            // A sidecar that keeps to the ratio cannot take its pod past it.
            let ratio = rule.max_limit_request_ratio.as_ref().and_then(|all| thousandths(&all.get(resource.key())?.0));
            room.max_ratio = room.max_ratio.into_iter().chain(ratio).min();
        }
        room
    }

    /// Whether the pod states an amount for all its containers together.
    pub fn is_pooled(&self) -> bool {
        self.pool != Amounts::default()
    }

    fn apply_container_rule(&mut self, rule: &LimitRangeItem, resource: Resource, max: Option<u128>) {
        let with_limit = [&rule.max, &rule.default, &rule.max_limit_request_ratio];
        let with_request = [&rule.min, &rule.default_request];
        let key = resource.key();
        self.needs_limit |= with_limit.into_iter().flatten().any(|amounts| amounts.contains_key(key));
        self.is_ruled |=
            self.needs_limit || with_request.into_iter().flatten().any(|amounts| amounts.contains_key(key));
        let min = rule.min.as_ref().and_then(|min| resource.parse(&min.get(key)?.0));
        self.min = self.min.max(min.unwrap_or(0));
        self.max_request = self.max_request.min(max.unwrap_or(u128::MAX));
        self.max_limit = self.max_limit.min(max.unwrap_or(u128::MAX));
    }
}

/// A pod's containers, or its init containers.
pub fn containers<'a>(spec: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    spec[key].as_array().into_iter().flatten()
}

/// The most that a pod's containers need at any one time. An init container runs beside the sidecars before it.
fn total(spec: &Value, amount_of: impl Fn(&Value) -> Option<u128>) -> u128 {
    let mut running = 0;
    let mut peak = 0;
    for container in containers(spec, "initContainers") {
        let amount = amount_of(container).unwrap_or(0);
        peak = peak.max(running + amount);
        if container["restartPolicy"] == "Always" {
            running += amount;
        }
    }
    peak.max(running + containers(spec, "containers").filter_map(amount_of).sum::<u128>())
}
