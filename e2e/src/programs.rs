//! Where the programs are.

use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

/// Enough for everything without pods.
pub const CONTROL_PLANE: &[&str] = &["etcd", "kube-apiserver", "kubectl", "helm"];

/// What a cluster with pods needs besides.
pub const NODE: &[&str] = &[
    "kube-controller-manager",
    "kube-scheduler",
    "kubelet",
    "kube-proxy",
    "containerd",
    "containerd-shim-runc-v2",
    "ctr",
    "coredns",
];

static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());

/// A path in this repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Finds or builds Go programs. It may need the network, so call it outside any [`crate::Lab`].
pub fn prepare(names: &[&str]) -> Result<()> {
    install("e2e/cluster/build.sh", names)
}

/// Installs each generation of Constellation. Its name is then that of a Python that has it, with pyzmq and msgpack.
pub fn prepare_peers() -> Result<()> {
    install("e2e/peers/install.sh", &["constellation-1.0.2", "constellation-0.4"])
}

/// Builds the example controller in Go, as `recorder-go`.
pub fn prepare_go_example() -> Result<()> {
    install("e2e/build-go-example.sh", &["recorder-go"])
}

fn install(script: &str, names: &[&str]) -> Result<()> {
    let output = Command::new(source(script)).args(names).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{script} failed");
    let paths = String::from_utf8(output.stdout)?;
    let found = names.iter().zip(paths.lines()).map(|(name, path)| (name.to_string(), path.into()));
    BUILT.lock().unwrap_or_else(PoisonError::into_inner).extend(found);
    Ok(())
}

/// One of Lanyard's programs, a prepared one, or one on the `PATH`. An absolute path stands for itself.
/// Lanyard's come from the folder `E2E_PROGRAMS`, or else from the build that made this program.
pub fn path(name: &str) -> Result<PathBuf> {
    if name.starts_with("lanyard-") || name == "kubectl-lanyard" {
        if let Some(folder) = env::var_os("E2E_PROGRAMS") {
            return Ok(std::path::absolute(folder)?.join(name));
        }
        let beside =
            env::current_exe()?.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|path| path.exists());
        return beside.with_context(|| format!("{name} is not built; run `cargo build --workspace`"));
    }
    if let Some(path) = BUILT.lock().unwrap_or_else(PoisonError::into_inner).get(name) {
        return Ok(path.clone());
    }
    let found = env::split_paths(&search_path()).map(|dir| dir.join(name)).find(|path| path.exists());
    found.with_context(|| format!("{name} is not installed; `make test` installs what the tests need"))
}

/// A `PATH` with the prepared programs, and the system's folders, which an ordinary user's may lack.
pub fn search_path() -> String {
    let built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    let folders: BTreeSet<String> = built
        .values()
        .filter(|path| !path.ends_with("python"))
        .filter_map(|path| Some(format!("{}:", path.parent()?.display())))
        .collect();
    format!("{}{}:/usr/sbin:/sbin", String::from_iter(folders), env::var("PATH").unwrap_or_default())
}
