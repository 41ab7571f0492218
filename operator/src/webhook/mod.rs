//! The admission webhook that adds the sidecar to pods.

mod annotations;
mod certificates;
mod extras;
mod inject;
mod protocols;
pub mod request;
pub mod rotation;
mod template;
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
use serde_json::json;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::cli::Options;
use crate::metrics::Metrics;
use crate::shared::Shared;
use annotations::INJECT;
use rotation::Rotation;
pub use template::Template;

/// The most bytes in a request. The API server takes no larger object.
const MAX_BODY: usize = 3 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves the webhook for as long as the process runs. It returns the reconciler that keeps its certificate.
pub async fn start(template: &Path, options: &Options, shared: &Shared) -> anyhow::Result<Rotation> {
    let template: Template = crate::json::read(template).context("cannot use the sidecar template")?;
    let listener = TcpListener::bind(options.webhook_listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {}; see --webhook-listen", options.webhook_listen))?;

    let readiness = shared.readiness.and_waiting("waiting for the webhook's certificate");
    let rotation = Rotation::new(&shared.namespace, options.certificate_lifetime, readiness, shared.metrics.clone());
    let tls_receiver = rotation.served_tls();

    let state = (Arc::new(template), shared.metrics.clone());
    let router = Router::new().route("/inject", post(admit)).layer(DefaultBodyLimit::max(MAX_BODY)).with_state(state);
    tokio::spawn(http::accept(listener, move |stream| {
        let tls = tls_receiver.borrow().clone();
        let router = router.clone();
        async move {
            let Some(tls) = tls else { return };
            let handshake = TlsAcceptor::from(tls).accept(stream);
            if let Ok(Ok(stream)) = tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await {
                http::serve_connection(stream, router).await;
            }
        }
    }));
    Ok(rotation)
}

/// Answers one admission review, and counts the result.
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

/// Refuses the pod, admits it as it is, or admits it with a patch that adds the sidecar.
fn respond(request: &AdmissionRequest<DynamicObject>, template: &Template) -> AdmissionResponse {
    let mut response = AdmissionResponse::from(request);
    let before = json!(request.object);
    let pod = match Pod::deserialize(&before) {
        Ok(pod) => pod,
        Err(error) => return response.deny(format!("this is not a pod: {error}")),
    };
    let namespace = request.namespace.as_deref().unwrap_or_default();
    let extras = match request::read(&pod, namespace, template) {
        Ok(Some(extras)) => extras,
        Ok(None) => {
            if request::seems_forgotten(&pod) {
                let warning = format!("the pod gets no Lanyard sidecar without the annotation {INJECT}: \"true\"");
                response.warnings = Some(vec![warning]);
            }
            return response;
        }
        Err(problem) => return response.deny(problem),
    };
    let after = inject::with_sidecar(&before, template, &extras);
    let patch = json_patch::diff(&before, &after);
    if patch.is_empty() {
        return response;
    }
    response.clone().with_patch(patch).unwrap_or_else(|error| response.deny(error))
}
