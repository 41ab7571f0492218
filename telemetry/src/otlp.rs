//! Sets up the export of traces, from `--otlp-endpoint` and OpenTelemetry's own variables.
//!
//! The SDK reads those for headers, compression, sampling, batching and limits by itself. The rest are read here.

use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry::Key;
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::resource::{EnvResourceDetector, ResourceDetector};
use opentelemetry_sdk::trace::SdkTracerProvider;
use reqwest::blocking::Client;
use reqwest::{Certificate, Identity};

/// How long an unreachable collector may hold up an export, or the exit.
pub const EXPORT_TIMEOUT: Duration = Duration::from_secs(2);

/// A variable's value. One that is empty counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// One of the exporter's settings, such as `TIMEOUT`. The one for traces goes before the one for all signals.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// What exports the traces, if they are asked for. `endpoint` is the flag's URL, which goes before the variables'.
pub fn provider(service: &'static str, endpoint: Option<&str>) -> anyhow::Result<Option<SdkTracerProvider>> {
    if !is_wanted(endpoint.is_some() || setting("ENDPOINT").is_some())? {
        return Ok(None);
    }
    let timeout = setting("TIMEOUT").and_then(|text| text.parse().ok()).filter(|&milliseconds| milliseconds > 0);
    let timeout = timeout.map_or(EXPORT_TIMEOUT, Duration::from_millis);
    let mut exporter = SpanExporter::builder().with_http().with_timeout(timeout).with_http_client(client(timeout)?);
    if let Some(url) = endpoint {
        exporter = exporter.with_endpoint(url);
    }
    let exporter = exporter.build()?;
    Ok(Some(SdkTracerProvider::builder().with_resource(resource(service)).with_batch_exporter(exporter).build()))
}

fn is_wanted(has_endpoint: bool) -> anyhow::Result<bool> {
    if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(false);
    }
    let Some(exporters) = variable("OTEL_TRACES_EXPORTER") else { return Ok(has_endpoint) };
    let has = |wanted: &str| exporters.split(',').any(|name| name.trim().eq_ignore_ascii_case(wanted));
    if !has("otlp") && !has("none") {
        bail!("OTEL_TRACES_EXPORTER is {exporters:?}, and only otlp and none are supported");
    }
    Ok(!has("none"))
}

fn client(timeout: Duration) -> anyhow::Result<Client> {
    let read = |path: String| std::fs::read(&path).with_context(|| format!("cannot read {path}"));
    let mut client = Client::builder().timeout(timeout);
    if let Some(path) = setting("CERTIFICATE") {
        client = client.tls_certs_only(Certificate::from_pem_bundle(&read(path)?)?);
    }
    if let (Some(certificate), Some(key)) = (setting("CLIENT_CERTIFICATE"), setting("CLIENT_KEY")) {
        client = client.identity(Identity::from_pem(&[read(certificate)?, read(key)?].join(&b'\n'))?);
    }
    Ok(client.build()?)
}

/// What the traces say of this process. It has the program's name, unless a variable gives another.
fn resource(service: &'static str) -> Resource {
    let in_attributes = || EnvResourceDetector::new().detect().get(&Key::new("service.name"));
    let name = variable("OTEL_SERVICE_NAME").or_else(|| in_attributes().map(|value| value.to_string()));
    Resource::builder().with_service_name(name.unwrap_or_else(|| service.to_owned())).build()
}
