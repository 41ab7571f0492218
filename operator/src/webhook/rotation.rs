//! Keeps the Secret, the webhook's configuration and the served certificate in step.
//!
//! The chart creates the Secret and the configuration with no certificate in them. It thus renders the same every
//! time, and an uninstall removes both.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::{MutatingWebhook, MutatingWebhookConfiguration as Configuration};
use k8s_openapi::api::core::v1::Secret;
use kube::api::Patch;
use lanyard_cluster::{Change, Error, FailureLog, Mirror};
use lanyard_telemetry::Readiness;
use rustls::ServerConfig;
use serde_json::json;
use tokio::sync::watch;

use super::certificates::Certificates;
use crate::metrics::Metrics;
use crate::reconcile::{Key, Kind, Lane, Reconciler, Write};
use crate::time::Now;

/// The name of the Secret, the Service and the MutatingWebhookConfiguration.
pub const NAME: &str = "lanyard-webhook";
const LABEL: &str = "certificate";
/// Another controller may keep undoing a write, so each is made no more often than this.
const WRITE_INTERVAL: Duration = Duration::from_secs(1);

/// A change from one of the two watches that the certificate needs.
#[derive(Debug)]
pub enum Input {
    Secret(Box<Change<Secret>>),
    Configuration(Box<Change<Configuration>>),
}

/// Renews the webhook's certificate. Every replica chooses which to serve, and only the leader writes.
pub struct Rotation {
    /// The name that the certificates are for.
    host: String,
    /// How long each new certificate is valid.
    lifetime: Duration,
    /// Hands the listener the certificate to serve.
    served_tls: watch::Sender<Option<Arc<ServerConfig>>>,
    pub readiness: Readiness,
    metrics: Metrics,
    secrets: Mirror<Secret>,
    configurations: Mirror<Configuration>,
    certificates: Certificates,
    due: Option<Instant>,
    failure_log: FailureLog,
}

impl Rotation {
    /// A rotation that has no certificate yet, for the webhook's Service in `namespace`.
    pub fn new(namespace: &str, lifetime: Duration, readiness: Readiness, metrics: Metrics) -> Self {
        Self {
            host: format!("{NAME}.{namespace}.svc"),
            lifetime,
            served_tls: watch::Sender::new(None),
            readiness,
            metrics,
            secrets: Mirror::default(),
            configurations: Mirror::default(),
            certificates: Certificates::default(),
            due: None,
            failure_log: FailureLog::default(),
        }
    }

    /// The TLS settings with the certificate to serve, once there is one.
    pub fn served_tls(&self) -> watch::Receiver<Option<Arc<ServerConfig>>> {
        self.served_tls.subscribe()
    }

    /// Takes in a change from a watch.
    pub fn observe(&mut self, now: Now, input: Input) {
        match input {
            Input::Secret(change) => {
                self.secrets.apply(*change);
                let data = self.secrets.objects.values().find_map(|secret| secret.data.as_ref());
                self.certificates = data.map(Certificates::load).unwrap_or_default();
            }
            Input::Configuration(change) => self.configurations.apply(*change),
        }
        self.review(now);
    }

    /// Chooses the certificate to serve, and schedules the leader's part. Call it about once a second.
    pub fn review(&mut self, now: Now) {
        let Some((_, configuration)) = self.objects() else {
            if self.secrets.is_synced && self.configurations.is_synced {
                let problem = format!("the Secret or the webhook configuration {NAME} is missing; run `helm upgrade`");
                self.report(Error::NotFound(problem));
            }
            return;
        };
        let trusted = webhooks(configuration).first().map(ca_bundle).unwrap_or_default();
        if let Some(chosen) = self.certificates.choose(&String::from_utf8_lossy(trusted), now.wall) {
            self.served_tls.send_replace(Some(chosen.tls.clone()));
            self.metrics.certificate_expiry.set(chosen.expires.as_second());
            self.metrics.certificate_lifetime.set(chosen.expires.duration_since(chosen.issued).as_secs());
            self.readiness.set_ready();
        }
        self.due = Some(now.instant);
    }

    fn objects(&self) -> Option<(&Secret, &Configuration)> {
        self.secrets.objects.values().next().zip(self.configurations.objects.values().next())
    }

    fn report(&mut self, error: Error) {
        self.failure_log.report("keep the webhook's certificate", &error);
        self.readiness.still_waiting(error);
    }

    /// The issue of a new certificate if it is due, and the update of the bundle if it is behind.
    fn writes(&self, now: Now) -> anyhow::Result<Vec<Write>> {
        let Some((secret, configuration)) = self.objects() else { return Ok(Vec::new()) };
        let mut writes = Vec::new();
        if let Some(next) = self.certificates.rotated(&self.host, self.lifetime, now.wall)? {
            let new = Secret { data: Some(next.to_secret_data()), ..secret.clone() };
            let build = move |metadata| Secret { metadata, ..new.clone() };
            // Each plan has a new key, and they all say the same: that a certificate is due.
            let intent = 0;
            let write = Write::put(LABEL, secret.metadata.clone(), intent, "the data of its Secret", build);
            writes.push(Write { log_message: Some("issued a certificate for the webhook"), ..write });
        }
        let bundle = ByteString(self.certificates.bundle().into_bytes());
        if !bundle.0.is_empty() && webhooks(configuration).iter().any(|webhook| ca_bundle(webhook) != bundle.0) {
            let edit = |webhook: &MutatingWebhook| json!({"name": webhook.name, "clientConfig": {"caBundle": bundle}});
            let edits: Vec<_> = webhooks(configuration).iter().map(edit).collect();
            let fields = vec!["webhooks.clientConfig.caBundle".to_owned()];
            writes.push(Write::patch(LABEL, configuration, Patch::Strategic, json!({"webhooks": edits}), fields));
        }
        Ok(writes.into_iter().map(|write| Write { interval: WRITE_INTERVAL, ..write }).collect())
    }
}

impl Reconciler for Rotation {
    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn pop_due(&mut self, _: Instant) -> Option<(Key, Lane)> {
        self.due.take()?;
        Some((Key { kind: Kind::Certificate, name: NAME.into() }, Lane::Upkeep))
    }

    fn plan(&mut self, now: Now, key: &Key) -> Vec<Write> {
        if key.kind != Kind::Certificate {
            return Vec::new();
        }
        self.writes(now).unwrap_or_else(|error| {
            self.report(Error::Invalid(format!("{error:#}")));
            Vec::new()
        })
    }
}

fn webhooks(configuration: &Configuration) -> &[MutatingWebhook] {
    configuration.webhooks.as_deref().unwrap_or_default()
}

/// The certificates, in PEM, that the API server trusts when it calls this webhook.
fn ca_bundle(webhook: &MutatingWebhook) -> &[u8] {
    webhook.client_config.ca_bundle.as_ref().map_or(&[], |bundle| &bundle.0)
}
