//! This process, and its host.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Raises the limit on open files from the usual 1,024 to as many as the system allows.
pub fn allow_many_files() -> nix::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)
}

pub fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().display().to_string()
}
