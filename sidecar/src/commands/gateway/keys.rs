//! Writes and reads the files that hold a site link's credentials.

use std::fs::{DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use lanyard_gateway::{Credentials, FILES};

use crate::config::text_file;

/// Makes the credentials for both ends of a link, and writes each end's to its folder. No file is overwritten.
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
        write_folder(folder, &contents).with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    println!(
        "Wrote {} and {}. Give one to each gateway, as --credentials.",
        folders[0].display(),
        folders[1].display()
    );
    Ok(())
}

/// Writes one end's files, so that only their owner can read them.
fn write_folder(folder: &Path, contents: &[String]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    for (name, pem) in FILES.iter().zip(contents) {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(folder.join(name))?;
        file.write_all(pem.as_bytes())?;
    }
    Ok(())
}

/// Reads one end's credentials from its folder.
pub fn load(folder: &Path) -> anyhow::Result<Credentials> {
    let read = || {
        let [own, key, other] =
            FILES.map(|file| text_file::read(&folder.join(file)).with_context(|| format!("cannot read {file}")));
        anyhow::Ok(Credentials::new(&[own?, key?, other?], lanyard_telemetry::crypto_provider())?)
    };
    read().with_context(|| format!("cannot use the credentials in {}", folder.display()))
}
