//! Makes the API client, and puts a deadline on each request.

use std::time::Duration;

use kube::{Client, Config};

use crate::Error;
use crate::watch::WATCH_SECONDS;

const CALL_DEADLINE: Duration = Duration::from_secs(10);

/// A client with `KUBECONFIG`'s credentials, or else the pod's. It sends nothing yet.
pub async fn connect() -> Result<Client, Error> {
    let mut config = Config::infer().await.map_err(|error| Error::NoCredentials(error.to_string()))?;
    config.connect_timeout = Some(Duration::from_secs(3));
    // A watcher's lists do not go through `call`, so this timeout is their only deadline.
    config.read_timeout = Some(Duration::from_secs(WATCH_SECONDS.into()) + CALL_DEADLINE);
    // An automatic retry could send a write that is not wanted any more, or whose writer has lost its leadership.
    config.default_retry = false;
    Client::try_from(config).map_err(|error| Error::NoCredentials(error.to_string()))
}

/// Runs one request, within a deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    match tokio::time::timeout(CALL_DEADLINE, request).await {
        Ok(answer) => answer.map_err(Error::from),
        Err(_) => Err(Error::Unavailable(format!("no answer in {CALL_DEADLINE:?}"))),
    }
}
