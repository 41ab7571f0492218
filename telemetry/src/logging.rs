//! Sets up logs and traces.

use std::io::{self, IsTerminal};

use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry};

use crate::flags;
use crate::otlp::{self, EXPORT_TIMEOUT};

/// The flags for logs and traces.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Logs and traces")]
pub struct Options {
    /// The least severe level to log: error, warn, info, debug or trace
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    #[arg(value_parser = flags::trimmed::<LevelFilter>)]
    log_level: LevelFilter,

    /// json or text [default: text on a terminal, else json]
    #[arg(long, global = true, value_name = "FORMAT", value_parser = parse_format)]
    log_format: Option<Format>,

    /// Send traces to this OTLP/HTTP collector, such as http://collector:4318
    #[arg(long, global = true, value_name = "URL", value_parser = parse_traces_url)]
    otlp_endpoint: Option<String>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Json,
    Text,
}

fn parse_format(text: &str) -> Result<Format, &'static str> {
    clap::ValueEnum::from_str(text.trim(), true).map_err(|_| "write json or text")
}

/// Parses a collector's URL, with or without `/v1/traces` at its end, and returns the URL with it.
fn parse_traces_url(text: &str) -> Result<String, &'static str> {
    let url = match reqwest::Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err("write a URL, such as http://collector:4318"),
    };
    Ok(format!("{}/v1/traces", url.as_str().trim_end_matches('/').trim_end_matches("/v1/traces")))
}

/// Sends the last traces when dropped.
#[derive(Debug)]
pub(crate) struct Telemetry(Option<SdkTracerProvider>);

impl Options {
    /// Changes the defaults to suit a command that a person runs: plain text, and only warnings and errors.
    pub fn quiet(mut self) -> Self {
        if self.log_level == LevelFilter::INFO {
            self.log_level = LevelFilter::WARN;
        }
        self.log_format.get_or_insert(Format::Text);
        self
    }

    /// Starts logging to standard error. Call it outside the async runtime: the exporter has a thread of its own.
    pub(crate) fn start(self, service: &'static str) -> anyhow::Result<Telemetry> {
        // Libraries log each retry and each DNS query. The daemons report what matters of that themselves.
        let library_level = match self.log_level {
            LevelFilter::TRACE => LevelFilter::DEBUG,
            _ => LevelFilter::OFF,
        };
        let filter = Targets::new()
            .with_default(library_level)
            .with_target("lanyard", self.log_level)
            .with_target("opentelemetry", self.log_level.min(LevelFilter::WARN));
        // The SDK logs what it makes of the variables, which is before the lasting subscriber can exist.
        let early_logs = tracing_subscriber::registry().with(self.log_layer().with_filter(filter.clone()));
        let provider = tracing::subscriber::with_default(early_logs, || self.provider(service));
        let traces = provider.as_ref().map(|provider| {
            let ours = Targets::new().with_target("lanyard", LevelFilter::INFO);
            tracing_opentelemetry::layer().with_tracer(provider.tracer(service)).with_filter(ours)
        });
        tracing_subscriber::registry().with(self.log_layer().with_filter(filter)).with(traces).try_init()?;
        Ok(Telemetry(provider))
    }

    fn log_layer(&self) -> Box<dyn Layer<Registry> + Send + Sync> {
        let is_terminal = io::stderr().is_terminal();
        let logs = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
        match self.log_format.unwrap_or(if is_terminal { Format::Text } else { Format::Json }) {
            Format::Json => logs.json().flatten_event(true).with_span_list(false).boxed(),
            Format::Text => logs.with_ansi(is_terminal).boxed(),
        }
    }

    /// The exporter of traces, if they are asked for. A mistake in their settings is no reason to stop discovery.
    fn provider(&self, service: &'static str) -> Option<SdkTracerProvider> {
        otlp::provider(service, self.otlp_endpoint.as_deref()).unwrap_or_else(|error| {
            tracing::warn!("no traces are sent: {error:#}");
            None
        })
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        let Some(provider) = self.0.take() else { return };
        if let Err(error) = provider.shutdown_with_timeout(EXPORT_TIMEOUT) {
            tracing::warn!(%error, "the last traces were not sent");
        }
    }
}
