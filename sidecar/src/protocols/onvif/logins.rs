//! The logins for cameras, from a folder such as a mounted Secret. No error here quotes anything from a file.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use anyhow::{Context, anyhow, bail, ensure};
use ipnet::Ipv4Net;
use ring::digest::{SHA256, digest};
use serde::de::{self, Deserializer, MapAccess};
use serde_yaml::Value;
use tokio::sync::watch;

use crate::config::text_file;

const MAX_FILES: usize = 4096;
const MAX_SECRET: usize = 256;

/// A user name and a password, and the cameras that they may be sent to.
#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    pub username: String,
    pub password: String,
    cidrs: Vec<Ipv4Net>,
    /// The UUIDs of the cameras, in lower case. Without any, it is for every camera in `cidrs`.
    ids: Vec<String>,
    /// A hash of the whole file.
    content: Vec<u8>,
    /// Tells this version of the file from the next. It is stored in a PeerNode, so it is far too short to check a
    /// guess at the password with.
    pub revision: u8,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Login(..)")
    }
}

impl Login {
    /// Reads one file.
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let fields = serde_yaml::Deserializer::from_str(text).deserialize_map(Fields::default()).map_err(|error| {
            let place = error.location().map_or(String::new(), |at| format!(", at line {}", at.line()));
            anyhow!(
                "it is not YAML with one each of username, password, cidrs and perhaps ids{place}; put a password that \
                 has special characters in quotes"
            )
        })?;
        let username = fields.username.context("it has no username")?.trim().to_owned();
        // Spaces may belong to a password, but the line end of a block of text does not.
        let password = fields.password.context("it has no password")?.trim_end_matches(['\r', '\n']).to_owned();
        let is_plain = |text: &str| text.len() <= MAX_SECRET && !text.contains(char::is_control);
        ensure!(
            is_plain(&username) && is_plain(&password),
            "username and password must each be one line of up to {MAX_SECRET} bytes"
        );

        let cidrs = words(fields.cidrs).iter().map(|word| cidr(word)).collect::<anyhow::Result<Vec<_>>>()?;
        ensure!(!cidrs.is_empty(), "it has no cidrs; a login is sent only to the addresses that it names");
        let plain_id =
            |id: &String| id.to_lowercase().trim_start_matches("urn:").trim_start_matches("uuid:").to_owned();
        let content = digest(&SHA256, text.as_bytes()).as_ref().to_vec();
        Ok(Self {
            username,
            password,
            cidrs,
            ids: words(fields.ids).iter().map(plain_id).collect(),
            revision: content[0],
            content,
        })
    }

    /// How closely it names a camera: by its id or not, and by a prefix of what length. `None` if it does not name it.
    fn fit(&self, address: Ipv4Addr, ids: [&str; 2]) -> Option<(bool, u8)> {
        let prefix = self.cidrs.iter().filter(|cidr| cidr.contains(&address)).map(Ipv4Net::prefix_len).max()?;
        let is_named = self.ids.iter().any(|id| ids.contains(&id.as_str()));
        if is_named || self.ids.is_empty() { Some((is_named, prefix)) } else { None }
    }
}

/// The keys of a file. A password such as `0012` must stay as it is typed, so it is never read as a YAML value.
#[derive(Default)]
struct Fields {
    username: Option<String>,
    password: Option<String>,
    cidrs: Option<Value>,
    ids: Option<Value>,
}

impl<'de> de::Visitor<'de> for Fields {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            let is_repeated = match key.trim().to_lowercase().as_str() {
                "username" => self.username.replace(map.next_value()?).is_some(),
                "password" => self.password.replace(map.next_value()?).is_some(),
                "cidrs" => self.cidrs.replace(map.next_value()?).is_some(),
                "ids" => self.ids.replace(map.next_value()?).is_some(),
                _ => return Err(de::Error::custom("an unknown key")),
            };
            if is_repeated {
                return Err(de::Error::custom("a repeated key"));
            }
        }
        Ok(self)
    }
}

/// The words in a list, or in one text with commas or spaces between them.
fn words(value: Option<Value>) -> Vec<String> {
    match value {
        None | Some(Value::Null) => Vec::new(),
        Some(Value::Sequence(items)) => items.into_iter().flat_map(|item| words(Some(item))).collect(),
        Some(Value::String(text)) => text.replace(',', " ").split_whitespace().map(str::to_owned).collect(),
        Some(other) => vec![serde_yaml::to_string(&other).unwrap_or_default().trim().to_owned()],
    }
}

fn cidr(word: &str) -> anyhow::Result<Ipv4Net> {
    match (word.parse(), word.parse::<Ipv4Addr>()) {
        (Ok(cidr), _) => Ok(cidr),
        (_, Ok(address)) => Ok(address.into()),
        _ => bail!("each of cidrs must be an IPv4 subnet or address, such as 192.168.1.0/24"),
    }
}

/// All that the folder holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Logins {
    /// In the order of their files' names.
    logins: Vec<Arc<Login>>,
    /// What is wrong with each file that cannot be used. One bad file must not lock out the other cameras.
    problems: Vec<String>,
}

impl Logins {
    fn read(folder: &Path) -> anyhow::Result<Self> {
        let listed = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<PathBuf> = listed.with_context(|| format!("cannot read {}", folder.display()))?;
        // Kubernetes keeps its own entries under names that start with a dot.
        paths.retain(|path| path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b".")));
        ensure!(paths.len() <= MAX_FILES, "{} has more than {MAX_FILES} files", folder.display());
        paths.sort();
        let mut all = Self::default();
        for path in paths {
            match text_file::read(&path).and_then(|text| Login::parse(&text)) {
                Ok(login) => all.logins.push(Arc::new(login)),
                Err(error) => all.problems.push(format!("cannot use the ONVIF login {}: {error:#}", path.display())),
            }
        }
        Ok(all)
    }

    /// The one login for a camera: one that names its id, else the one with the longest prefix, else the first.
    pub fn for_camera(&self, address: Ipv4Addr, ids: [&str; 2]) -> Option<Arc<Login>> {
        let fitting = self.logins.iter().filter_map(|login| Some((login.fit(address, ids)?, login)));
        fitting.rev().max_by_key(|(fit, _)| *fit).map(|(_, login)| login.clone())
    }

    /// Makes sure that a file which has changed since `earlier` does not by chance keep its revision.
    fn revise(&mut self, earlier: &Self) {
        let is_kept = |old: &&Arc<Login>| self.logins.iter().any(|login| login.content == old.content);
        let replaced: Vec<u8> = earlier.logins.iter().filter(|old| !is_kept(old)).map(|old| old.revision).collect();
        for login in &mut self.logins {
            let unchanged = earlier.logins.iter().find(|old| old.content == login.content);
            let mut unused =
                (0..=u8::MAX).map(|step| login.revision.wrapping_add(step)).filter(|it| !replaced.contains(it));
            let revision = unchanged.map(|old| old.revision).or_else(|| unused.next()).unwrap_or(login.revision);
            Arc::make_mut(login).revision = revision;
        }
    }

    fn log_problems(&self) {
        for problem in &self.problems {
            tracing::warn!("{problem}");
        }
    }
}

/// The logins in a folder, now and whenever they change. Without a folder, there are none.
pub fn follow(folder: Option<PathBuf>) -> anyhow::Result<watch::Receiver<Logins>> {
    let Some(folder) = folder else { return Ok(watch::channel(Logins::default()).1) };
    let mut files = text_file::follow_with(move || Logins::read(&folder))?;
    files.borrow().log_problems();
    let (sender, receiver) = watch::channel(files.borrow().clone());
    tokio::spawn(async move {
        while files.changed().await.is_ok() {
            let mut logins = files.borrow_and_update().clone();
            logins.revise(&sender.borrow());
            logins.log_problems();
            tracing::info!(logins = logins.logins.len(), "the ONVIF logins have changed");
            sender.send_replace(logins);
        }
    });
    Ok(receiver)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    fn logins(texts: &[&str]) -> Logins {
        Logins { logins: texts.iter().map(|text| Login::parse(text).unwrap().into()).collect(), problems: Vec::new() }
    }

    #[test]
    fn what_people_type_is_read() {
        for text in [
            "username: admin\npassword: 0012\ncidrs: [10.0.0.0/24]",
            "Username: ' admin'\r\nPASSWORD: |\r\n  0012\r\nCIDRs: 10.9.0.1, 10.0.0.9/24\r\nids:\r\n",
            r#"{"username": "admin", "password": "0012", "cidrs": ["10.0.0.7"], "ids": ["URN:UUID:A"]}"#,
        ] {
            let login = logins(&[text]).for_camera(Ipv4Addr::new(10, 0, 0, 7), ["a", "b"]).unwrap();
            assert_eq!((&*login.username, &*login.password), ("admin", "0012"), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_no_secret_is() {
        for (text, expected) in [
            ("username: a\npassword: hunter2", "no cidrs"),
            ("username: a\npassword:hunter2: x\ncidrs: 10.0.0.1", "not YAML with one each"),
            ("username: a\npassword: [hunter2]\ncidrs: 10.0.0.1", "at line 2"),
            ("username: a\npassword: b\ncidrs: hunter2", "an IPv4 subnet"),
            ("hunter2", "not YAML with one each"),
        ] {
            let error = format!("{:#}", Login::parse(text).unwrap_err());
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn a_camera_gets_the_closest_login_and_none_that_does_not_name_its_address() {
        let all = logins(&[
            "{username: wide, password: p, cidrs: 10.0.0.0/16}",
            "{username: later, password: p, cidrs: 10.0.0.0/16}",
            "{username: narrow, password: p, cidrs: 10.0.0.0/24}",
            "{username: named, password: p, cidrs: 10.0.0.0/8, ids: a}",
        ]);
        let user = |address: [u8; 4], id| all.for_camera(address.into(), [id, id]).map(|login| login.username.clone());
        let users =
            [user([10, 0, 1, 7], "b"), user([10, 0, 0, 7], "b"), user([10, 0, 0, 7], "a"), user([11, 0, 0, 7], "a")];
        assert_eq!(users.each_ref().map(Option::as_deref), [Some("wide"), Some("narrow"), Some("named"), None]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(20), ..ProptestConfig::default() })]

        #[test]
        fn a_quoted_password_reads_back_and_a_new_one_has_a_new_revision(old in "[ -~é]{0,9}", new in "[ -~]{10}") {
            let file = |password: &str| format!("username: a\npassword: {}\ncidrs: 10.0.0.1", json!(password));
            let earlier = logins(&[&file(&old)]);
            let mut later = logins(&[&file(&new)]);
            later.revise(&earlier);
            prop_assert_eq!(&earlier.logins[0].password, &old);
            prop_assert_ne!(later.logins[0].revision, earlier.logins[0].revision);
        }
    }
}
