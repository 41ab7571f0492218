//! The admission webhook that adds the sidecar to pods.

mod certificates;
mod inject;
mod keeper;
mod protocols;
pub mod request;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use k8s_openapi::api::core::v1::Pod;
use kube::core::DynamicObject;
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use lanyard_telemetry::http;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::cli::Options;
use crate::metrics::Metrics;
use crate::shared::Shared;
use keeper::Keeper;

/// The API server takes no larger object.
const MAX_BODY: usize = 3 << 20;
const HANDSHAKE: Duration = Duration::from_secs(10);

/// What to add to a pod. The chart renders it from the same values as the DaemonSet.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Template {
    container: Value,
    volumes: Vec<Value>,
    image_pull_secrets: Vec<Value>,
    /// For each of the pod's own containers.
    app_env: Vec<Value>,
    app_volume_mounts: Vec<Value>,
    /// Those whose ServiceAccounts have the sidecar's role.
    namespaces: Vec<String>,
    /// Those that the sidecar's image speaks.
    protocols: Vec<String>,
}

impl Template {
    /// The value that the chart gives one of the sidecar's variables, unless it is empty.
    fn variable(&self, name: &str) -> Option<&str> {
        let entry = self.container["env"].as_array()?.iter().find(|entry| entry["name"] == name)?;
        entry["value"].as_str().filter(|value| !value.is_empty())
    }
}

/// Serves the webhook, and keeps its certificate, for as long as the process runs.
pub async fn start(template: &Path, options: &Options, shared: &Shared) -> anyhow::Result<()> {
    let template: Template = crate::json::read(template).context("cannot use the sidecar template")?;
    let listener = TcpListener::bind(options.webhook_listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {}; see --webhook-listen", options.webhook_listen))?;

    let (serving, certificate) = watch::channel(None);
    let keeper = Keeper {
        client: shared.client.clone(),
        namespace: shared.namespace.clone(),
        lifetime: options.certificate_lifetime,
        leadership: shared.leadership.clone(),
        serving,
        readiness: shared.readiness.and_waiting("waiting for the webhook's certificate"),
        metrics: shared.metrics.clone(),
    };
    tokio::spawn(keeper.run());

    let state = (Arc::new(template), shared.metrics.clone());
    let router = Router::new().route("/inject", post(admit)).layer(DefaultBodyLimit::max(MAX_BODY)).with_state(state);
    tokio::spawn(http::accept(listener, move |stream| {
        let (tls, router) = (certificate.borrow().clone(), router.clone());
        async move {
            let Some(tls) = tls else { return };
            if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE, TlsAcceptor::from(tls).accept(stream)).await {
                http::serve_connection(stream, router).await;
            }
        }
    }));
    Ok(())
}

async fn admit(
    State((template, metrics)): State<(Arc<Template>, Metrics)>,
    Json(review): Json<AdmissionReview<DynamicObject>>,
) -> Json<AdmissionReview<DynamicObject>> {
    let response = match review.try_into() {
        Ok(request) => respond(&request, &template),
        Err(error) => AdmissionResponse::invalid(error),
    };
    let result = match (response.allowed, &response.patch) {
        (false, _) => "refused",
        (true, Some(_)) => "injected",
        (true, None) => "unchanged",
    };
    metrics.admissions.get_or_create(&[("result", result)]).inc();
    Json(response.into_review())
}

fn respond(request: &AdmissionRequest<DynamicObject>, template: &Template) -> AdmissionResponse {
    let mut response = AdmissionResponse::from(request);
    let before = json!(request.object);
    let pod = match Pod::deserialize(&before) {
        Ok(pod) => pod,
        Err(error) => return response.deny(format!("this is not a pod: {error}")),
    };
    match request::read(&pod, request.namespace.as_deref().unwrap_or_default(), template) {
        Err(problem) => response.deny(problem),
        Ok(None) => {
            let warning = || {
                vec![format!("the pod gets no Lanyard sidecar without the annotation {}: \"true\"", request::INJECT)]
            };
            response.warnings = request::seems_forgotten(&pod).then(warning);
            response
        }
        Ok(Some(extras)) => match json_patch::diff(&before, &inject::with_sidecar(&before, template, &extras)) {
            patch if patch.is_empty() => response,
            patch => response.clone().with_patch(patch).unwrap_or_else(|error| response.deny(error)),
        },
    }
}
