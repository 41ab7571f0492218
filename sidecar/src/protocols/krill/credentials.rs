//! API keys, PINs and accepted certificates, from a folder such as a mounted Secret. No error here quotes a value.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, bail, ensure};
use lanyard_discovery::krill::{InstallId, Pin, Pins};

use crate::config::text_file;
use crate::net::tls::Fingerprint;

const MAX_SECRET: usize = 1024;

/// A secret that a server accepts. It never shows in debug output.
#[derive(Clone, PartialEq, Eq)]
pub enum Credential {
    ApiKey(String),
    Pin(Pin),
}

/// All that the folder holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The credentials that are named for one server each. Naming a server trusts it.
    pub own: BTreeMap<InstallId, Credential>,
    /// The credential for a server that `POST /trust` names without giving one.
    pub shared: Option<Credential>,
    /// The PINs that the tokens in beacons are made and checked with.
    pub pins: Pins,
    /// The certificates that the user has accepted. They override those that were pinned at first contact.
    pub certificates: BTreeMap<InstallId, Fingerprint>,
}

impl Credential {
    pub fn api_key(text: &str) -> anyhow::Result<Self> {
        let key = checked(text)?;
        ensure!(
            key.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' '),
            "an API key must be one line of ASCII"
        );
        Ok(Self::ApiKey(key.to_owned()))
    }

    pub fn pin(text: &str) -> anyhow::Result<Self> {
        Ok(Self::Pin(Pin::new(checked(text)?)))
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credential(..)")
    }
}

/// Trims a secret, and checks its length.
fn checked(text: &str) -> anyhow::Result<&str> {
    let secret = text.trim();
    ensure!((1..=MAX_SECRET).contains(&secret.len()), "it must have 1 to {MAX_SECRET} bytes");
    Ok(secret)
}

impl Credentials {
    /// Reads `<installId>.apikey`, `.pin` and `.certificate`, and `apikey` and `pin` for no server in particular.
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        let listed = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut names: Vec<_> = listed.with_context(|| format!("cannot read {}", folder.display()))?;
        // An API key sorts before a PIN, and the first for a server is the one that is sent.
        names.sort_by_key(|name| name.to_ascii_lowercase());
        let mut credentials = Self::default();
        // Kubernetes keeps its own entries under names that start with a dot.
        for name in names.iter().map(|name| name.to_string_lossy()).filter(|name| !name.starts_with('.')) {
            let path = folder.join(&*name);
            let added = text_file::read(&path).and_then(|text| credentials.add(&name.to_ascii_lowercase(), &text));
            added.with_context(|| format!("cannot use {}", path.display()))?;
        }
        Ok(credentials)
    }

    /// Takes in one file, by its name in lower case and its text.
    fn add(&mut self, name: &str, text: &str) -> anyhow::Result<()> {
        let (id, kind) = name.rsplit_once('.').map_or((None, name), |(id, kind)| (Some(id), kind));
        let id: Option<InstallId> = id.map(str::parse).transpose().map_err(anyhow::Error::msg)?;
        let credential = match (&*kind.replace(['-', '_'], ""), &id) {
            ("apikey", _) => Credential::api_key(text)?,
            ("pin", _) => Credential::pin(text)?,
            ("certificate", Some(id)) => {
                self.certificates.insert(id.clone(), text.parse().map_err(anyhow::Error::msg)?);
                return Ok(());
            }
            _ => bail!("name it <installId>.apikey, <installId>.pin, <installId>.certificate, apikey or pin"),
        };
        match id {
            Some(id) => {
                if let Credential::Pin(pin) = &credential {
                    self.pins.own.insert(id.clone(), pin.clone());
                }
                self.own.entry(id).or_insert(credential);
            }
            None => {
                if let Credential::Pin(pin) = &credential {
                    self.pins.shared = Some(pin.clone());
                }
                self.shared.get_or_insert(credential);
            }
        }
        Ok(())
    }
}
