//! Starts and stops a daemon: its logs, its runtime, its signals and its exit code.

use std::io;
use std::process::ExitCode;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::Options;

/// Starts telemetry and a runtime, and runs `main` with a token that SIGTERM or SIGINT cancels.
pub fn run(
    service: &'static str,
    telemetry: Options,
    mut runtime: Builder,
    main: impl AsyncFnOnce(CancellationToken) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    // Installing fails only if a provider is installed already.
    let _ = crypto_provider().install_default();
    let _telemetry = telemetry.start(service)?;
    let runtime = runtime.enable_all().build()?;
    let result = runtime.block_on(async { main(shutdown_signal()?).await });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// The cryptography behind every TLS connection.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is small and builds anywhere")]
pub fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Prints a failure with its causes. Usage errors, `--help` and `--version` exit as clap has them do.
pub fn exit_code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.exit();
    }
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

/// A token that the first SIGTERM or SIGINT cancels.
fn shutdown_signal() -> io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let token = CancellationToken::new();
    let trigger = token.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("shutting down");
        trigger.cancel();
    });
    Ok(token)
}
