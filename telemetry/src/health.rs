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
pub struct Readiness {
    /// What each part waits for; `None` once it is ready.
    parts: watch::Sender<Vec<Option<String>>>,
    /// This handle's index in `parts`.
    part: usize,
}

impl Readiness {
    /// A daemon with one part, which is not ready, for this reason.
    pub fn waiting(reason: &str) -> Self {
        Self { parts: watch::Sender::new(vec![Some(reason.to_owned())]), part: 0 }
    }

    /// Adds another part to the same daemon. The daemon is ready only once every part is.
    pub fn and_waiting(&self, reason: &str) -> Self {
        let mut part = 0;
        self.parts.send_modify(|parts| {
            part = parts.len();
            parts.push(Some(reason.to_owned()));
        });
        Self { parts: self.parts.clone(), part }
    }

    /// Replaces the reason, unless this part is ready already.
    pub fn still_waiting(&self, reason: impl ToString) {
        self.parts.send_modify(|parts| {
            if let Some(current) = &mut parts[self.part] {
                *current = reason.to_string();
            }
        });
    }

    /// Marks this part as ready, for good.
    pub fn set_ready(&self) {
        let was_waiting = self.parts.send_if_modified(|parts| parts[self.part].take().is_some());
        if was_waiting && self.reason().is_none() {
            tracing::info!("ready");
        }
    }

    /// What the first part that is not ready waits for.
    fn reason(&self) -> Option<String> {
        self.parts.borrow().iter().flatten().next().cloned()
    }
}

/// The routes that both daemons serve.
pub fn routes(mut registry: Registry, readiness: Readiness) -> Router {
    registry.register("requests_refused", "Requests and connections refused", crate::http::REFUSALS.clone());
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
    let ready = async move || match readiness.reason() {
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
        None => (StatusCode::OK, "ok\n".to_owned()),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(metrics))
}
