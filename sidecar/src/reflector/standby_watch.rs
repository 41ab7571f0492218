//! Feeds the [`Standby`] the Leases of this Node's lasting observers, and publishes its decision.

use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::Config;
use lanyard_cluster::internals::Coverage;
use lanyard_cluster::{Change, Error};
use lanyard_crds::names::dns_label;
use tokio::sync::watch;

use super::inputs::Inputs;
use super::standby::{Duty, Standby};
use super::time::sleep_until;

/// How long the watch rests after a refusal. Under an older chart's roles, it is refused for good.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(60);

/// Keeps `is_standing_by` up to date, for ever.
pub async fn follow(
    leases: Api<DeserializeGuard<Lease>>,
    node: &str,
    inputs: &Inputs,
    is_standing_by: &watch::Sender<bool>,
) {
    let selector = format!("{}={}", Coverage::NODE_LABEL, dns_label(node));
    let mut changes = lanyard_cluster::watch(leases, Config::default().labels(&selector));
    let mut attached = inputs.attached.clone();
    let mut standby = Standby::default();
    let mut duty = None;
    loop {
        let change = tokio::select! {
            // A process that was frozen must read the renewals that have come, before it looks at the time.
            biased;
            Some(change) = changes.next() => Some(change),
            Ok(()) = attached.changed() => None,
            () = sleep_until(standby.deadline()) => None,
        };
        let now = Instant::now();
        let mine = inputs.coverage();
        let is_refused = matches!(change, Some(Change::Failed(Error::Forbidden(_))));
        if let Some(change) = change {
            if let Some(error) = change.failure() {
                inputs.readiness.still_waiting(error);
            }
            standby.observe(now, change, &mine);
        }
        if let Some(new) = standby.review(now, &mine)
            && duty.as_ref() != Some(new)
        {
            publish(new, inputs, is_standing_by);
            duty = Some(new.clone());
        }
        if is_refused {
            tokio::time::sleep(PAUSE_AFTER_REFUSAL).await;
        }
    }
}

fn publish(duty: &Duty, inputs: &Inputs, is_standing_by: &watch::Sender<bool>) {
    let stands_by = matches!(duty, Duty::StandBy(_));
    inputs.metrics.standby.set(stands_by.into());
    is_standing_by.send_replace(stands_by);
    match duty {
        Duty::StandBy(name) => {
            tracing::info!(leaves_to = name, "standing by, because its Node's observer hears all that it does");
            inputs.readiness.set_ready();
        }
        Duty::Reflect(gap) => tracing::info!("not standing by, because {gap}"),
    }
}
