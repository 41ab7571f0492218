//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use prometheus_client::registry::Registry;
use tokio::sync::watch;

/// Whether a daemon has finished starting, and if not, what it waits for.
///
/// Once ready, a daemon stays ready. Losing the API server must not take DNS, or a media pod, out of service.
#[derive(Clone, Debug)]
pub struct Readiness(watch::Sender<Option<String>>);

impl Readiness {
    /// Not ready, for this reason.
    pub fn waiting(reason: &str) -> Self {
        Self(watch::Sender::new(Some(reason.to_owned())))
    }

    /// Replaces the reason, unless the daemon is ready already.
    pub fn still_waiting(&self, reason: impl ToString) {
        self.0.send_modify(|waiting| *waiting = waiting.take().map(|_| reason.to_string()));
    }

    /// Ready from now on.
    pub fn set_ready(&self) {
        if self.0.send_replace(None).is_some() {
            tracing::info!("ready");
        }
    }
}

/// The routes that both daemons serve.
pub fn routes(registry: Registry, readiness: Readiness) -> Router {
    let registry = Arc::new(registry);
    let metrics = async move || {
        let mut text = String::new();
        match prometheus_client::encoding::text::encode(&mut text, &registry) {
            Ok(()) => {
                let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
                ([(header::CONTENT_TYPE, content_type)], text).into_response()
            }
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        }
    };
    let ready = async move || match &*readiness.0.borrow() {
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
        None => (StatusCode::OK, "ok\n".to_owned()),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(metrics))
}
