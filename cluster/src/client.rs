use std::time::Duration;

use kube::{Client, Config};

use crate::Error;
use crate::watch::WATCH_SECONDS;

const CALL_DEADLINE: Duration = Duration::from_secs(10);

/// A client with `KUBECONFIG`'s credentials, or else the pod's. It sends nothing yet.
pub async fn connect() -> Result<Client, Error> {
    let mut config = Config::infer().await.map_err(|error| Error::NoCredentials(error.to_string()))?;
    config.connect_timeout = Some(Duration::from_secs(3));
    // This bounds the lists that a watcher makes, which `call` cannot reach.
    config.read_timeout = Some(Duration::from_secs(WATCH_SECONDS.into()) + CALL_DEADLINE);
    // A hidden retry could send a write after its reason, or its writer's leadership, has gone.
    config.default_retry = false;
    Client::try_from(config).map_err(|error| Error::NoCredentials(error.to_string()))
}

/// Runs one request, within a deadline.
pub async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Error> {
    let answer = tokio::time::timeout(CALL_DEADLINE, request).await;
    Ok(answer.map_err(|_| Error::Unavailable(format!("no answer in {CALL_DEADLINE:?}")))??)
}
