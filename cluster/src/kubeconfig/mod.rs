//! Reads a kubeconfig as kubectl does.
//!
//! kube's own loader refuses some that kubectl takes, and runs a credential plugin three times. So it only parses the
//! files here.

mod credentials;
mod proxy;

use std::path::PathBuf;

use kube::Config;
use kube::config::{AuthInfo, Cluster, ExecAuthCluster, Kubeconfig};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use credentials::TokenSource;
pub use proxy::is_exempt;

/// Which kubeconfig to use, where that is not the environment's.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    pub file: Option<PathBuf>,
    pub context: Option<String>,
}

/// How to reach a cluster.
pub struct Access {
    pub config: Config,
    /// Where bearer tokens come from, unless `config` has the credentials.
    pub tokens: Option<TokenSource>,
}

impl Access {
    /// Reads the chosen kubeconfig. If nothing was chosen and there is none to use, it takes the pod's credentials.
    pub fn find(choice: &Choice) -> Result<Self, String> {
        let problem = match Self::from_kubeconfig(choice) {
            Ok(access) => return Ok(access),
            Err(problem) => problem,
        };
        if choice.file.is_some() || choice.context.is_some() {
            return Err(problem);
        }
        Config::incluster().map(|config| Self { config, tokens: None }).map_err(|_| problem)
    }

    fn from_kubeconfig(choice: &Choice) -> Result<Self, String> {
        let Kubeconfig { current_context, contexts, clusters, auth_infos, .. } = read_files(choice)?;
        let name = choice.context.clone().or(current_context).ok_or("the kubeconfig has no current-context")?;
        let context = contexts.into_iter().find(|each| each.name == name).and_then(|each| each.context);
        let context = context.ok_or_else(|| format!("the kubeconfig has no context {name:?}"))?;
        let cluster = clusters.into_iter().find(|each| each.name == context.cluster).and_then(|each| each.cluster);
        let cluster: Cluster =
            tidied(&cluster.ok_or_else(|| format!("the kubeconfig has no cluster {:?}", context.cluster))?)?;
        let user = auth_infos.into_iter().find(|each| Some(&each.name) == context.user.as_ref());
        let mut user: AuthInfo = tidied(&user.and_then(|each| each.auth_info).unwrap_or_default())?;

        let details = ExecAuthCluster::try_from(&cluster).map_err(|error| error.to_string())?;
        let mut config = Config::new(server_url(&cluster)?);
        config.default_namespace = context.namespace.filter(|name| !name.is_empty()).unwrap_or("default".to_owned());
        config.accept_invalid_certs = cluster.insecure_skip_tls_verify == Some(true);
        config.tls_server_name = cluster.tls_server_name.clone();
        config.root_cert = details.certificate_authority_data.as_deref().map(certificates).transpose()?;
        let variable = |name: &str| std::env::var(name).ok();
        config.proxy_url = proxy::choose(cluster.proxy_url.as_deref(), &config.cluster_url, variable)?;
        let tokens = credentials::take_over(&mut user, details)?;
        config.auth_info = user;
        Ok(Self { config, tokens })
    }
}

/// The chosen file, or else those in `KUBECONFIG` that exist, merged, or else `~/.kube/config`.
fn read_files(choice: &Choice) -> Result<Kubeconfig, String> {
    let listed = std::env::var_os("KUBECONFIG").unwrap_or_default();
    let mut paths: Vec<PathBuf> = std::env::split_paths(&listed).filter(|path| !path.as_os_str().is_empty()).collect();
    if let Some(file) = &choice.file {
        paths = vec![file.clone()];
    } else if paths.is_empty() {
        paths.push(std::env::home_dir().unwrap_or_default().join(".kube/config"));
    } else if paths.iter().any(|path| path.exists()) {
        paths.retain(|path| path.exists());
    }

    let mut merged = Kubeconfig::default();
    for path in paths {
        let mut next = Kubeconfig::read_from(&path).map_err(|error| error.to_string())?;
        next.kind = None;
        next.api_version = None;
        next.current_context.take_if(|name| name.is_empty());
        merged = merged.merge(next).map_err(|error| error.to_string())?;
    }
    Ok(merged)
}

/// A cluster or a user without its empty fields, and without the line breaks that base64 and a pasted token may have.
fn tidied<T: Serialize + DeserializeOwned>(entry: &T) -> Result<T, String> {
    let mut value = serde_json::to_value(entry).map_err(|error| error.to_string())?;
    if let Value::Object(fields) = &mut value {
        fields.retain(|key, field| !is_empty(key, field));
        for (key, field) in fields {
            if let Value::String(text) = field
                && (key.ends_with("-data") || key == "token")
            {
                text.retain(|c| !c.is_whitespace());
            }
        }
    }
    serde_json::from_value(value).map_err(|error| error.to_string())
}

/// Whether a field was written as `""`. kube has put the kubeconfig's folder in front of each path, also an empty one.
fn is_empty(key: &str, field: &Value) -> bool {
    let Some(text) = field.as_str() else { return false };
    let is_path = ["certificate-authority", "client-certificate", "client-key", "tokenFile"].contains(&key);
    text.is_empty() || (is_path && text.ends_with('/'))
}

/// The API server's URL. One without a scheme, such as that of `kubectl proxy`, has no TLS.
fn server_url(cluster: &Cluster) -> Result<http::Uri, String> {
    let server = cluster.server.as_deref().ok_or("the kubeconfig's cluster has no server")?;
    let scheme = if server.contains("://") { "" } else { "http://" };
    format!("{scheme}{server}").parse().map_err(|error| format!("the server {server:?} is not a URL: {error}"))
}

/// The certificates in a PEM file, each as DER.
fn certificates(pem: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).map(|each| each.map(|der| der.to_vec())).collect();
    all.map_err(|error| format!("the cluster's certificate authority cannot be read: {error}"))
}
