//! The flags of the announce protocol.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use lanyard_crds::{Role, names};
use lanyard_discovery::announce::{ADVERTISED_ATTRIBUTE, Announcement, INTERVALS, Key};
use lanyard_telemetry::flags::{duration, number, trimmed};

use crate::config::text_file;
use crate::peers::spec;

#[derive(Debug, Args)]
pub struct KeyFlags {
    /// A file with the network's shared key. With it, announcements are signed, and unsigned ones are dropped
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Announcing a program")]
pub struct ProgramFlags {
    /// The name to announce
    #[arg(long, value_name = "NAMESPACE:INSTANCE", value_parser = trimmed::<String>)]
    pub name: Option<String>,

    /// The program's TCP port. It is announced only while something listens there
    #[arg(long, value_name = "N", value_parser = number(1..=u16::MAX))]
    pub port: Option<u16>,

    /// Any of source, relay, sink, controller and gateway
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = trimmed::<Role>)]
    pub roles: Vec<Role>,

    /// An identity that outlasts a change of name [default: the name]
    #[arg(long, value_name = "ID", value_parser = trimmed::<String>)]
    pub id: Option<String>,

    /// The site id to announce; 0 means local
    #[arg(long, value_name = "N", default_value = "0", value_parser = number(0..=u16::MAX))]
    pub site_id: u16,

    /// Detail to announce; repeat the flag for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = attribute)]
    pub attribute: Vec<(String, String)>,

    /// Also advertise it by mDNS as these types, such as _rtsp._tcp. Each --attribute is then a TXT key
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = tcp_service)]
    pub advertise: Vec<String>,

    /// How often to announce
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration(INTERVALS))]
    pub interval: Duration,
}

impl KeyFlags {
    pub fn key(&self) -> anyhow::Result<Option<Key>> {
        let Some(path) = &self.key_file else { return Ok(None) };
        let key = text_file::read(path).and_then(|text| Ok(Key::new(text.trim().as_bytes())?));
        key.map(Some).with_context(|| format!("cannot use the key file {}", path.display()))
    }
}

impl ProgramFlags {
    /// What to announce, if anything. `pod` is the program's `namespace/name`.
    pub fn announcement(&self, pod: Option<&str>) -> anyhow::Result<Option<Announcement>> {
        let Some(name) = &self.name else {
            let is_described = self.port.is_some() || self.id.is_some() || !self.roles.is_empty();
            let has_detail = !self.attribute.is_empty() || !self.advertise.is_empty();
            ensure!(!is_described && !has_detail, "add --name: without it, nothing is announced");
            return Ok(None);
        };
        let mut announcement = Announcement {
            site_id: self.site_id,
            port: self.port.context("add --port: a program is announced while its port is listening")?,
            roles: spec::role_flags(&self.roles),
            name: name.clone().into(),
            extension: None,
        };
        let extension = announcement.extension.get_or_insert_default();
        extension.stable_id = self.id.clone().map(String::into_bytes);
        extension.attributes = self.attribute.iter().cloned().collect();
        if let Some(pod) = pod {
            extension.attributes.insert(spec::POD_ATTRIBUTE.to_owned(), pod.to_owned());
        }
        if !self.advertise.is_empty() {
            let types: Vec<String> = self.advertise.iter().map(|service| format!("_{service}._tcp")).collect();
            extension.attributes.insert(ADVERTISED_ATTRIBUTE.to_owned(), types.join(","));
        }
        announcement.validate().context("cannot announce this program")?;
        Ok(Some(announcement))
    }
}

fn attribute(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

fn tcp_service(text: &str) -> Result<String, String> {
    names::tcp_service(text).map_err(|error| error.to_string())
}
