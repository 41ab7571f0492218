//! Listens on a Unix socket or a TCP port.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, ensure};
use axum::Router;
use futures::FutureExt;
use futures::future::BoxFuture;
use lanyard_telemetry::{flags, http};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;

/// Where the local API listens.
#[derive(Clone, Debug)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        let url = text.strip_prefix("http://");
        if url.is_none() && (text.contains('/') || text.ends_with(".sock")) {
            return Ok(Self::Unix(text.into()));
        }
        let host_and_port = url.unwrap_or(text).trim_end_matches('/');
        flags::listen_address(host_and_port).map(Self::Tcp).map_err(|advice| format!("{advice}, or a socket's path"))
    }
}

/// Where to serve.
pub struct Settings {
    /// The address for every route.
    pub api: Option<Address>,
    /// The address for health and metrics alone.
    pub health: Option<SocketAddr>,
}

/// Serves `routes` and `health`, each where `settings` say. It binds now, so that a mistake stops the start.
pub async fn serve(settings: &Settings, routes: Router, health: Router) -> anyhow::Result<JoinSet<()>> {
    let mut servers = JoinSet::new();
    if let Some(address) = &settings.api {
        servers.spawn(bind(address, routes.merge(health.clone())).await?);
    }
    if let Some(address) = settings.health {
        servers.spawn(bind(&Address::Tcp(address), health).await?);
    }
    Ok(servers)
}

/// Binds `address`, and returns the future that serves `router` there.
async fn bind(address: &Address, router: Router) -> anyhow::Result<BoxFuture<'static, ()>> {
    match address {
        Address::Tcp(address) => {
            let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
            Ok(http::serve(listener, router).boxed())
        }
        Address::Unix(path) => {
            let (listener, file) = bind_socket(path).with_context(|| format!("cannot listen on {}", path.display()))?;
            // The future owns the socket's file, so that the file is removed when the server ends or is dropped.
            Ok(http::serve(listener, router).map(move |()| drop(file)).boxed())
        }
    }
}

/// Listens on a Unix socket. A socket file that is already there is replaced if nobody listens on it.
pub fn bind_socket(path: &Path) -> anyhow::Result<(UnixListener, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(existing.file_type().is_socket(), "a file that is not a socket is there");
        ensure!(std::os::unix::net::UnixStream::connect(path).is_err(), "another program is listening there");
        fs::remove_file(path)?;
    } else if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let listener = UnixListener::bind(path)?;
    // The pod's program may run as any user, so access is left to the permissions of the folder.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok((listener, SocketFile(path.to_owned())))
}

/// The file of a Unix socket, which is removed when this is dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
