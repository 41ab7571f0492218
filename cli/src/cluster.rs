//! Reads the cluster, with the user's own credentials.

use std::fmt::Debug;
use std::time::Duration;

use anyhow::Context;
use futures::StreamExt;
use kube::core::DeserializeGuard;
use kube::runtime::watcher;
use kube::{Api, Client, Resource};
use lanyard_cluster::internals::{Access, Choice, client_of};
use lanyard_cluster::{Change, Error, Mirror};
use serde::de::DeserializeOwned;

use crate::cli::Connection;

/// How long to wait for each page of a list. It does not apply to a watch once its first list is complete.
const LIST_TIMEOUT: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A client for the cluster that the flags, or else the environment, name. It makes no request yet.
pub fn connect(options: &Connection) -> anyhow::Result<Client> {
    let choice = Choice { file: options.kubeconfig.clone(), context: options.context.clone() };
    let access = Access::find(&choice).map_err(anyhow::Error::msg);
    let mut access = access.context("cannot use the kubeconfig; see --kubeconfig and --context")?;
    access.config.connect_timeout = Some(CONNECT_TIMEOUT);
    Ok(client_of(access)?)
}

/// A kind of Kubernetes object that can be listed.
pub trait Object: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + 'static> Object for K {}

/// Every object of a kind, in any namespace, by name. Those that cannot be read are left out.
pub async fn all<K: Object>(client: &Client) -> Result<Vec<K>, Error> {
    list(Api::all(client.clone()), "").await
}

/// Like [`all`], for a kind whose CRD need not be installed. There are none without it.
pub async fn all_if_installed<K: Object>(client: &Client) -> Result<Vec<K>, Error> {
    match all(client).await {
        Err(Error::MissingCrds) => Ok(Vec::new()),
        other => other,
    }
}

/// Like [`all`], for a kind that only adds to an answer. There are none without its CRD, or the right to list it.
pub async fn all_if_readable<K: Object>(client: &Client) -> Result<Vec<K>, Error> {
    match all(client).await {
        Err(Error::MissingCrds | Error::Forbidden(_)) => Ok(Vec::new()),
        other => other,
    }
}

/// The objects that match a label selector, by name. An empty selector matches all.
pub async fn list<K: Object>(api: Api<DeserializeGuard<K>>, labels: &str) -> Result<Vec<K>, Error> {
    let mut changes = lanyard_cluster::watch(api, watcher::Config::default().labels(labels));
    Ok(first_list(&mut changes).await?.objects.into_values().collect())
}

/// Reads a watch until its first list is complete. The watch can then go on to report changes.
pub async fn first_list<K: Object>(
    changes: &mut (impl StreamExt<Item = Change<K>> + Unpin),
) -> Result<Mirror<K>, Error> {
    let mut mirror = Mirror::default();
    while !mirror.is_synced {
        match tokio::time::timeout(LIST_TIMEOUT, changes.next()).await {
            Ok(Some(Change::Failed(error))) => return Err(error),
            Ok(Some(change)) => mirror.apply(change),
            _ => return Err(Error::Unavailable(format!("no answer in {LIST_TIMEOUT:?}"))),
        }
    }
    Ok(mirror)
}
