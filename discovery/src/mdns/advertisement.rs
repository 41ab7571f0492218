//! A DNS-SD instance to advertise, and its records.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use hickory_proto::rr::Name;

use super::service_type::all_types;
use super::wire::{Data, Record};

/// RFC 6762 §10 recommends these for records that name a host, and for the rest.
const HOST_TTL: u32 = 120;
const OTHER_TTL: u32 = 4500;
const MAX_LABEL: usize = 63;

/// One TCP port, offered under one instance name as one or more services.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    /// The instance name that it wants. It gets a number after it if another host has it.
    pub instance: String,
    /// Service names, such as `nmos-query`.
    pub services: Vec<&'static str>,
    /// Where it listens.
    pub address: SocketAddrV4,
    /// The SRV target. Without one, a `.local` name is made from the address, which no other responder wants.
    pub host: Option<String>,
    /// The TXT entries.
    pub text: BTreeMap<String, String>,
}

impl Advertisement {
    /// A label that is unique to an address and a port.
    pub fn label_for(address: SocketAddrV4) -> String {
        format!("lanyard-{}", address.to_string().replace(['.', ':'], "-"))
    }

    /// The instance name after `conflicts` others were found taken.
    pub(super) fn instance(&self, conflicts: u32) -> String {
        let number = if conflicts == 0 { String::new() } else { format!(" ({})", conflicts + 1) };
        format!("{}{number}", &self.instance[..self.instance.floor_char_boundary(MAX_LABEL - number.len())])
    }

    /// Those that flush caches are this responder's alone, and are probed for. `None` if a name is not valid in DNS.
    pub(super) fn records(&self, conflicts: u32) -> Option<Vec<Record>> {
        let name = |labels: &[&str]| Name::from_labels(labels.iter().map(|label| label.as_bytes())).ok();
        let record =
            |name: &Name, ttl, flushes, data| Record { name: name.clone(), ttl, flushes, is_proposed: false, data };
        let number = if conflicts == 0 { String::new() } else { format!("-{}", conflicts + 1) };
        let host = self.host.clone().unwrap_or_else(|| format!("{}{number}.local", Self::label_for(self.address)));
        let host = name(&host.trim_end_matches('.').split('.').collect::<Vec<_>>())?;
        let entry = |(key, value)| format!("{key}={value}").into_bytes().into_iter().take(255).collect();
        let text: Vec<Vec<u8>> =
            if self.text.is_empty() { vec![Vec::new()] } else { self.text.iter().map(entry).collect() };

        // A host name that the user gave may well be Avahi's too, so nothing is claimed or denied about it.
        let mut records =
            vec![record(&host, HOST_TTL, self.host.is_none(), Data::Address((*self.address.ip()).into()))];
        records.extend(self.host.is_none().then(|| record(&host, HOST_TTL, true, Data::OnlyIpv4(host.clone()))));
        for service in &self.services {
            let kind = name(&[&format!("_{service}"), "_tcp", "local"])?;
            let instance = kind.prepend_label(self.instance(conflicts).as_bytes()).ok()?;
            let location = Data::Location { preference: [0; 2], host: host.clone(), port: self.address.port() };
            records.extend([
                record(&all_types()?, OTHER_TTL, false, Data::Pointer(kind.clone())),
                record(&kind, OTHER_TTL, false, Data::Pointer(instance.clone())),
                record(&instance, HOST_TTL, true, location),
                record(&instance, OTHER_TTL, true, Data::Text(text.clone())),
            ]);
        }
        Some(records)
    }
}
