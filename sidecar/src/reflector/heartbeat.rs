//! Makes the requests that the [`LeaseHolder`] calls for. The Lease is one sign of life that stands for all of this
//! sidecar's peers, and says how well it hears.

use std::collections::BTreeMap;
use std::time::Instant;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{DeleteParams, Patch, PatchParams};
use lanyard_cluster::{Error, FailureLog, call, lease};
use tokio::sync::watch;

use super::holder::{LeaseHolder, LeaseRequest};
use super::inputs::Inputs;

type Annotations = BTreeMap<String, String>;

/// Renews and gives up this sidecar's Lease.
pub struct Heartbeat {
    pub leases: Api<Lease>,
    pub name: String,
    pub holder: LeaseHolder,
}

impl Heartbeat {
    /// Seeks and keeps the Lease for ever, and says in `valid_until` how long it holds. `annotations` is given the
    /// other run that has this sidecar's name, if there is one.
    pub async fn keep(
        &mut self,
        valid_until: watch::Sender<Option<Instant>>,
        inputs: &Inputs,
        annotations: impl Fn(Option<&str>) -> Annotations,
    ) {
        let mut failure_log = FailureLog::default();
        while let Some(request) = self.next_request().await {
            let answer = self.send(request, annotations(self.holder.rival(Instant::now()))).await;
            self.holder.finish(Instant::now(), &answer);
            valid_until.send_replace(self.holder.valid_until());
            match answer {
                Err(error) if !request.has_lost_race(&error) => {
                    failure_log.report("renew this sidecar's Lease", &error);
                    inputs.readiness.still_waiting(&error);
                }
                _ => self.report_other_runs(inputs),
            }
        }
    }

    /// Gives the Lease up. That of a lasting name is kept for the next run. Any other is deleted, so that other sidecars
    /// take over at once.
    pub async fn release(&mut self) {
        self.holder.close(Instant::now());
        while let Some(request) = self.next_request().await {
            let answer = self.send(request, Annotations::new()).await;
            self.holder.finish(Instant::now(), &answer);
            if let Err(error) = answer {
                tracing::debug!(%error, "cannot give the Lease up");
            }
        }
    }

    /// Waits until a request is due.
    async fn next_request(&mut self) -> Option<LeaseRequest> {
        tokio::time::sleep_until(self.holder.deadline()?.into()).await;
        self.holder.start(Instant::now())
    }

    async fn send(&self, request: LeaseRequest, annotations: Annotations) -> Result<Option<Lease>, Error> {
        let body = self.holder.body(request, Timestamp::now(), annotations);
        match request {
            LeaseRequest::Read => call(self.leases.get_opt(&self.name)).await,
            LeaseRequest::Create => {
                let new = serde_json::from_value(body).map_err(|error| Error::Invalid(error.to_string()))?;
                lease::create(&self.leases, &self.name, "sidecar", new).await.map(Some)
            }
            LeaseRequest::Renew { .. } | LeaseRequest::Contest { .. } | LeaseRequest::Release { .. } => {
                call(self.leases.patch(&self.name, &PatchParams::default(), &Patch::Merge(body))).await.map(Some)
            }
            LeaseRequest::Delete => call(self.leases.delete(&self.name, &DeleteParams::default())).await.map(|_| None),
        }
    }

    /// Tells readiness, the metrics and the log of another run that has this sidecar's name.
    fn report_other_runs(&self, inputs: &Inputs) {
        let observer = &self.name;
        if let Some(holder) = self.holder.other_holder() {
            let reason = format!("{holder} holds the Lease {observer}; waiting until it is released or has lapsed");
            inputs.readiness.still_waiting(reason);
        }
        let rival = self.holder.rival(Instant::now());
        let had_rival = inputs.metrics.rivals.set(rival.is_some().into()) > 0;
        if let Some(rival) = rival
            && !had_rival
        {
            tracing::warn!(
                observer,
                rival,
                is_writing = self.holder.valid_until().is_some(),
                "another process has this observer name, and only one of the two writes; give each its own --observer"
            );
        }
    }
}
