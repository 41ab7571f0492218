//! A link's credentials, as files.

use std::fs::{DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use lanyard_gateway::{Credentials, FILES};

use crate::config::text_file;

pub fn generate(folders: [&Path; 2]) -> anyhow::Result<()> {
    ensure!(std::path::absolute(folders[0])? != std::path::absolute(folders[1])?, "each end needs a folder of its own");
    for path in folders.iter().flat_map(|folder| FILES.map(|file| folder.join(file))) {
        ensure!(
            !path.exists(),
            "{} exists, and a link may depend on it; remove it or choose another folder",
            path.display()
        );
    }
    for (folder, contents) in folders.iter().zip(lanyard_gateway::generate()?) {
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            FILES.iter().zip(&contents).try_for_each(|(file, pem)| {
                OpenOptions::new()
                    .write(true)
                    .create_new(true)
                    .mode(0o600)
                    .open(folder.join(file))?
                    .write_all(pem.as_bytes())
            })
        };
        write().with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    println!(
        "Wrote {} and {}. Give one to each gateway, as --credentials.",
        folders[0].display(),
        folders[1].display()
    );
    Ok(())
}

pub fn load(folder: &Path) -> anyhow::Result<Credentials> {
    let read = || {
        let [own, key, other] =
            FILES.map(|file| text_file::read(&folder.join(file)).with_context(|| format!("cannot read {file}")));
        anyhow::Ok(Credentials::new(&[own?, key?, other?], lanyard_telemetry::crypto_provider())?)
    };
    read().with_context(|| format!("cannot use the credentials in {}", folder.display()))
}
