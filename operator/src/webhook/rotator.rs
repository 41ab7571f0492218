//! Keeps the Secret, the webhook's configuration and the served certificate in step.
//!
//! The chart creates the Secret and the configuration with no certificate in them. It thus renders the same every
//! time, and an uninstall removes both.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::{MutatingWebhook, MutatingWebhookConfiguration as Configuration};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{Patch, PatchParams, PostParams};
use kube::runtime::watcher::Config;
use kube::{Api, Client};
use lanyard_cluster::{Error, FailureLog, Mirror, call};
use lanyard_telemetry::Readiness;
use rustls::ServerConfig;
use serde_json::json;
use tokio::sync::watch;

use super::certificates::Certificates;
use crate::leader::Leadership;
use crate::metrics::Metrics;
use crate::time::Now;

/// The name of the Secret, the Service and the MutatingWebhookConfiguration.
const NAME: &str = "lanyard-webhook";

/// The task that renews the webhook's certificate. Every replica chooses which to serve, and only the leader writes.
pub struct CertificateRotator {
    pub client: Client,
    pub namespace: String,
    /// How long each new certificate is valid.
    pub lifetime: Duration,
    pub leadership: Leadership,
    /// Hands the listener the certificate to serve.
    pub served_tls: watch::Sender<Option<Arc<ServerConfig>>>,
    pub readiness: Readiness,
    pub metrics: Metrics,
}

impl CertificateRotator {
    /// Runs for ever.
    pub async fn run(mut self) {
        let named = || Config::default().fields(&format!("metadata.name={NAME}"));
        let mut secret_changes = lanyard_cluster::watch(Api::namespaced(self.client.clone(), &self.namespace), named());
        let mut configuration_changes = lanyard_cluster::watch(Api::all(self.client.clone()), named());
        let mut secrets = Mirror::<Secret>::default();
        let mut configurations = Mirror::<Configuration>::default();
        let mut certificates = Certificates::default();
        let mut failure_log = FailureLog::default();
        loop {
            tokio::select! {
                Some(change) = secret_changes.next() => {
                    secrets.apply(change);
                    let data = secrets.objects.values().find_map(|secret| secret.data.as_ref());
                    certificates = data.map(Certificates::load).unwrap_or_default();
                }
                Some(change) = configuration_changes.next() => configurations.apply(change),
                // The rounds of the election come every second or two, so they also serve as the timer.
                () = self.leadership.changed() => {}
            }
            let secret = secrets.objects.values().next();
            let configuration = configurations.objects.values().next();
            let result = match (secret, configuration) {
                (Some(secret), Some(configuration)) => self.reconcile(secret, configuration, &certificates).await,
                _ if secrets.is_synced && configurations.is_synced => Err(Error::NotFound(format!(
                    "the Secret or the webhook configuration {NAME} is missing; run `helm upgrade`"
                ))),
                _ => Ok(()),
            };
            match result {
                Ok(()) | Err(Error::Conflict(_)) => {}
                Err(error) => {
                    failure_log.report("keep the webhook's certificate", &error);
                    self.readiness.still_waiting(error);
                }
            }
        }
    }

    /// Chooses the certificate to serve. The leader then issues a new one if it is due, or else updates the bundle.
    async fn reconcile(
        &self,
        secret: &Secret,
        configuration: &Configuration,
        certificates: &Certificates,
    ) -> Result<(), Error> {
        let now = Now::read().wall;
        let webhooks = configuration.webhooks.as_deref().unwrap_or_default();
        let trusted = webhooks.first().map(ca_bundle).unwrap_or_default();
        if let Some(chosen) = certificates.choose(&String::from_utf8_lossy(trusted), now) {
            self.served_tls.send_replace(Some(chosen.tls.clone()));
            self.metrics.certificate_expiry.set(chosen.expires.as_second());
            self.readiness.set_ready();
        }
        if !self.leadership.holds() {
            return Ok(());
        }

        let host = format!("{NAME}.{}.svc", self.namespace);
        let rotated = certificates.rotated(&host, self.lifetime, now);
        if let Some(next) = rotated.map_err(|error| Error::Invalid(format!("{error:#}")))? {
            let secrets = Api::namespaced(self.client.clone(), &self.namespace);
            let secret = Secret { data: Some(next.to_secret_data()), ..secret.clone() };
            call(secrets.replace(NAME, &PostParams::default(), &secret)).await?;
            tracing::info!("issued a certificate for the webhook");
            return Ok(());
        }
        let bundle = ByteString(certificates.bundle().into_bytes());
        if webhooks.iter().any(|webhook| ca_bundle(webhook) != bundle.0) {
            let edit = |webhook: &MutatingWebhook| json!({"name": webhook.name, "clientConfig": {"caBundle": bundle}});
            let edits: Vec<_> = webhooks.iter().map(edit).collect();
            let version = &configuration.metadata.resource_version;
            let patch = Patch::Strategic(json!({"metadata": {"resourceVersion": version}, "webhooks": edits}));
            let configurations = Api::<Configuration>::all(self.client.clone());
            call(configurations.patch(NAME, &PatchParams::default(), &patch)).await?;
        }
        Ok(())
    }
}

/// The certificates, in PEM, that the API server trusts when it calls this webhook.
fn ca_bundle(webhook: &MutatingWebhook) -> &[u8] {
    webhook.client_config.ca_bundle.as_ref().map_or(&[], |bundle| &bundle.0)
}
