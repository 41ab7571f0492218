//! What a sidecar keeps across a restart, as JSON with a format version.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    version: u32,
    entries: T,
}

/// Reads a state file. One that is missing or empty gives the default value.
pub fn load<T: DeserializeOwned + Default>(path: &Path) -> anyhow::Result<T> {
    let read = || {
        let text = match fs::read_to_string(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            result => result?,
        };
        if text.trim().is_empty() {
            return Ok(T::default());
        }
        let stored: Stored<T> = serde_json::from_str(text.trim_start_matches('\u{feff}'))?;
        ensure!(stored.version == VERSION, "its format, {}, is from a later release", stored.version);
        Ok(stored.entries)
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// Replaces the file in one step, so that a crash leaves the old one or the new.
pub fn save(path: &Path, entries: impl Serialize) {
    let write = || -> io::Result<()> {
        let new = path.with_added_extension("new");
        fs::write(&new, serde_json::to_vec(&Stored { version: VERSION, entries })?)?;
        fs::rename(new, path)
    };
    if let Err(error) = write() {
        tracing::warn!(%error, "cannot write {}, so a restart would lose what it should hold", path.display());
    }
}
