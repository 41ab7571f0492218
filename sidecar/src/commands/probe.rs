//! `lanyard-sidecar health` and `leave`. The image has no other client for a probe or a hook to use.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::Args;
use lanyard_telemetry::flags::trimmed;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

use crate::api::Address;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Args)]
pub struct Options {
    /// The sidecar's Unix socket
    #[arg(long, value_name = "SOCKET", value_parser = trimmed::<Address>)]
    pub api: Address,
}

/// Makes a request such as `GET /healthz`, and fails unless the answer has a status of success.
pub async fn call(api: &Address, request: &str) -> anyhow::Result<()> {
    let Address::Unix(path) = api else { bail!("--api must be a Unix socket here") };
    let exchange = async {
        let mut stream = UnixStream::connect(path).await?;
        stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes()).await?;
        let mut status = String::new();
        BufReader::new(stream.take(256)).read_line(&mut status).await?;
        let code = status.split(' ').nth(1);
        ensure!(code.is_some_and(|code| code.starts_with('2')), "the answer was {:?}", status.trim());
        Ok(())
    };
    let result = tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or_else(|elapsed| Err(elapsed.into()));
    result.with_context(|| format!("the sidecar at {} did not take {request}", path.display()))
}
