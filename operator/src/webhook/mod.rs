//! The admission webhook that adds the sidecar to pods, and places them near their peers.

mod annotations;
mod certificates;
mod extras;
mod inject;
mod near;
mod protocols;
mod request;
mod resources;
mod review;
pub mod rotation;
mod template;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::extract::DefaultBodyLimit;
use axum::routing::post;
use axum::{Json, Router};
use k8s_openapi::api::core::v1::LimitRange;
use kube::api::ListParams;
use kube::core::DynamicObject;
use kube::core::admission::{AdmissionRequest, AdmissionResponse, AdmissionReview};
use kube::{Api, Client};
use lanyard_cluster::call;
use lanyard_cluster::internals::selector_of;
use lanyard_telemetry::{http, listen};
use serde_json::{Value, json};
use tokio_rustls::TlsAcceptor;

use crate::cli::Options;
use crate::metrics::Metrics;
use crate::peer_lookup::PeerLookup;
use crate::shared::Shared;
pub use request::Asker;
use review::Admitted;
pub use review::review;
use rotation::Rotation;
pub use template::Template;

/// The most bytes in a request. The API server takes no larger object.
const MAX_BODY: usize = 3 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The API server waits for the webhook for five seconds.
const LIST_TIMEOUT: Duration = Duration::from_secs(2);

type Review = Json<AdmissionReview<DynamicObject>>;

/// Serves the webhook for as long as the process runs. It returns the reconciler that keeps its certificate.
pub async fn start(template: &Path, options: &Options, shared: &Shared) -> anyhow::Result<Rotation> {
    let mut template: Template = crate::json::read(template).context("cannot use the sidecar template")?;
    template.set_namespace(&shared.namespace);
    let listener = listen::tcp(options.webhook_listen);
    let listener =
        listener.with_context(|| format!("cannot listen on {}; see --webhook-listen", options.webhook_listen))?;

    let readiness = shared.readiness.and_waiting("waiting for the webhook's certificate");
    let rotation = Rotation::new(&shared.namespace, options.certificate_lifetime, readiness, shared.metrics.clone());
    let tls_receiver = rotation.served_tls();

    let webhook = Arc::new(Webhook {
        template,
        client: shared.client.clone(),
        peers: shared.peer_lookup.clone(),
        metrics: shared.metrics.clone(),
    });
    let route = |task| {
        let webhook = webhook.clone();
        post(async move |review| admit(&webhook, task, review).await)
    };
    let router = Router::new()
        .route("/inject", route(Task::Inject(Asker::Pod)))
        .route("/inject-by-namespace", route(Task::Inject(Asker::Namespace)))
        .route("/near", route(Task::Place));
    let router = router.layer(DefaultBodyLimit::max(MAX_BODY));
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

/// What a route does to a pod.
#[derive(Clone, Copy)]
enum Task {
    Inject(Asker),
    Place,
}

/// What the webhook's routes share.
struct Webhook {
    template: Template,
    client: Client,
    peers: PeerLookup,
    metrics: Metrics,
}

/// Answers one admission review, and counts the result.
async fn admit(webhook: &Webhook, task: Task, Json(review): Review) -> Review {
    let response = match review.try_into() {
        Ok(request) => webhook.respond(&request, task).await,
        Err(error) => AdmissionResponse::invalid(error),
    };
    let result = match (response.allowed, &response.patch, task) {
        (false, _, _) => "refused",
        (true, Some(_), Task::Inject(_)) => "injected",
        (true, Some(_), Task::Place) => "placed",
        (true, None, _) => "unchanged",
    };
    webhook.metrics.admissions.get_or_create(&[("result", result)]).inc();
    Json(response.into_review())
}

impl Webhook {
    /// Refuses the pod, admits it as it is, or admits it with a patch.
    async fn respond(&self, request: &AdmissionRequest<DynamicObject>, task: Task) -> AdmissionResponse {
        let mut response = AdmissionResponse::from(request);
        let before = json!(request.object);
        let verdict = match task {
            Task::Inject(asker) => self.inject(&before, request.namespace.as_deref().unwrap_or_default(), asker).await,
            Task::Place => self.place(&before, request.object.as_ref()).await,
        };
        let admitted = match verdict {
            Ok(admitted) => admitted,
            Err(problem) => return response.deny(problem),
        };
        if !admitted.warnings.is_empty() {
            response.warnings = Some(admitted.warnings);
        }
        let patch = json_patch::diff(&before, &admitted.pod);
        if patch.is_empty() {
            return response;
        }
        response.clone().with_patch(patch).unwrap_or_else(|error| response.deny(error))
    }

    async fn inject(&self, before: &Value, namespace: &str, asker: Asker) -> Result<Admitted, String> {
        let limit_ranges = self.limit_ranges(namespace).await;
        let known_ranges = limit_ranges.as_deref().unwrap_or_default();
        let mut admitted = review(before, namespace, asker, &self.template, known_ranges)?;
        if let Err(problem) = limit_ranges
            && admitted.pod != *before
        {
            admitted.warnings.push(format!("the Lanyard sidecar may not fit this namespace's LimitRanges: {problem}"));
        }
        Ok(admitted)
    }

    async fn place(&self, before: &Value, pod: Option<&DynamicObject>) -> Result<Admitted, String> {
        let Some(selector) = pod.and_then(|pod| selector_of(&pod.metadata)) else {
            return Ok(Admitted { pod: before.clone(), warnings: Vec::new() });
        };
        let needs = self.peers.needs(selector?).await;
        near::place(before, needs.as_ref())
    }

    /// A namespace's LimitRanges, if its pods may have sidecars. They are read for each pod, because one that was made
    /// a moment ago counts already.
    async fn limit_ranges(&self, namespace: &str) -> Result<Vec<LimitRange>, String> {
        if !self.template.grants(namespace) {
            return Ok(Vec::new());
        }
        let api = Api::<LimitRange>::namespaced(self.client.clone(), namespace);
        match tokio::time::timeout(LIST_TIMEOUT, call(api.list(&ListParams::default()))).await {
            Ok(Ok(list)) => Ok(list.items),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err(format!("no answer in {LIST_TIMEOUT:?}")),
        }
    }
}
