//! Keeps the Secret, the webhook's configuration and the served certificate in step.
//!
//! The chart makes the first two empty, so that it renders the same every time, and an uninstall removes them.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration as Configuration;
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

pub struct Keeper {
    pub client: Client,
    pub namespace: String,
    pub lifetime: Duration,
    pub leadership: Leadership,
    pub serving: watch::Sender<Option<Arc<ServerConfig>>>,
    pub readiness: Readiness,
    pub metrics: Metrics,
}

impl Keeper {
    pub async fn run(mut self) {
        let named = || Config::default().fields(&format!("metadata.name={NAME}"));
        let mut secret_changes = lanyard_cluster::watch(Api::namespaced(self.client.clone(), &self.namespace), named());
        let mut configuration_changes = lanyard_cluster::watch(Api::all(self.client.clone()), named());
        let (mut secrets, mut configurations) = (Mirror::<Secret>::default(), Mirror::<Configuration>::default());
        let (mut certificates, mut failure_log) = (Certificates::default(), FailureLog::default());
        loop {
            tokio::select! {
                Some(change) = secret_changes.next() => {
                    secrets.apply(change);
                    let data = secrets.objects.values().find_map(|secret| secret.data.as_ref());
                    certificates = data.map(Certificates::load).unwrap_or_default();
                }
                Some(change) = configuration_changes.next() => configurations.apply(change),
                // A round of the election is also the clock.
                () = self.leadership.changed() => {}
            }
            let result = match secrets.objects.values().zip(configurations.objects.values()).next() {
                Some((secret, configuration)) => self.reconcile(secret, configuration, &certificates).await,
                None if secrets.is_synced && configurations.is_synced => Err(Error::NotFound(format!(
                    "the Secret or the webhook configuration {NAME} is missing; run `helm upgrade`"
                ))),
                None => Ok(()),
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

    async fn reconcile(
        &self,
        secret: &Secret,
        configuration: &Configuration,
        certificates: &Certificates,
    ) -> Result<(), Error> {
        let now = Now::read().wall;
        let webhooks = configuration.webhooks.as_deref().unwrap_or_default();
        let bundles =
            || webhooks.iter().map(|webhook| webhook.client_config.ca_bundle.as_ref().map_or(&[][..], |b| &b.0));
        if let Some(chosen) = certificates.choose(&String::from_utf8_lossy(bundles().next().unwrap_or_default()), now) {
            self.serving.send_replace(Some(chosen.tls.clone()));
            self.metrics.certificate_expiry.set(chosen.expires.as_second());
            self.readiness.set_ready();
        }
        if !self.leadership.holds() {
            return Ok(());
        }

        let rotated = certificates.rotated(&format!("{NAME}.{}.svc", self.namespace), self.lifetime, now);
        if let Some(next) = rotated.map_err(|error| Error::Invalid(format!("{error:#}")))? {
            let secret = Secret { data: Some(next.to_secret_data()), ..secret.clone() };
            call(Api::namespaced(self.client.clone(), &self.namespace).replace(NAME, &PostParams::default(), &secret))
                .await?;
            tracing::info!("issued a certificate for the webhook");
            return Ok(());
        }
        let bundle = ByteString(certificates.bundle().into_bytes());
        if bundles().any(|trusted| trusted != bundle.0) {
            let edits: Vec<_> = webhooks
                .iter()
                .map(|webhook| json!({"name": webhook.name, "clientConfig": {"caBundle": bundle}}))
                .collect();
            let patch =
                json!({"metadata": {"resourceVersion": configuration.metadata.resource_version}, "webhooks": edits});
            call(Api::<Configuration>::all(self.client.clone()).patch(
                NAME,
                &PatchParams::default(),
                &Patch::Strategic(patch),
            ))
            .await?;
        }
        Ok(())
    }
}
