//! Reads a Node's resources from the file that a person wrote, and fills in what need not be said.

use std::collections::{BTreeMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use serde_json::json;

use super::Resources;
use crate::json::{self, Json};
use crate::model::{ApiVersion, Clock, Id, Kind, down_to};
use crate::resource::Resource;
use crate::schema::Invalid;
use crate::store::{Limits, Store};

/// Each key's JSON.
type Draft = BTreeMap<String, String>;

const REFERENCES: [&str; 8] = ["id", "node_id", "device_id", "source_id", "flow_id", "parents", "senders", "receivers"];

fn defaults(kind: Kind) -> &'static str {
    match kind {
        Kind::Node => r#"{"caps":{},"services":[],"clocks":[]}"#,
        Kind::Device => r#"{"type":"urn:x-nmos:device:generic","controls":[]}"#,
        Kind::Source => r#"{"caps":{},"parents":[],"clock_name":null}"#,
        Kind::Flow => r#"{"parents":[]}"#,
        Kind::Sender => r#"{"flow_id":null,"manifest_href":null,"subscription":{"receiver_id":null,"active":false}}"#,
        Kind::Receiver => r#"{"caps":{},"subscription":{"sender_id":null,"active":false}}"#,
    }
}

/// Where a Node is, on one network.
#[derive(Clone, Debug)]
pub struct Place {
    /// Its Node API.
    pub endpoint: SocketAddr,
    /// The interface's name.
    pub interface: String,
    /// The interface's MAC address.
    pub mac: [u8; 6],
}

/// A Node and its resources, known to be valid, but without their versions and the Node's addresses.
#[derive(Debug)]
pub struct Description {
    api: ApiVersion,
    /// Parents first, each with its place in the file.
    drafts: Vec<(Kind, String, Draft)>,
}

impl Description {
    /// Reads `{"node": {...}, "devices": [...], ...}`. An id that is no UUID becomes the one that it has under `seed`.
    pub fn parse(text: &str, api: ApiVersion, seed: &str) -> Result<Self, Invalid> {
        let text = json::compact(text.as_bytes()).map_err(Invalid::new)?;
        let mut drafts = Vec::new();
        for (key, value) in Json::of(&text).members() {
            let name = key.trim().to_ascii_lowercase().replace("self", "node");
            let kind = Kind::ALL.into_iter().find(|kind| [kind.as_str(), kind.plural()].contains(&&*name));
            let unknown = || {
                Invalid::new("is not node, devices, sources, flows, senders or receivers").within(key.escape_debug())
            };
            let (kind, value) = (kind.ok_or_else(unknown)?, Json::of(value));
            let items = match value {
                Json::Array(_) => value.items().enumerate().map(|(n, item)| (format!("{name}[{n}]"), item)).collect(),
                _ => vec![(name, value)],
            };
            for (place, item) in items {
                let draft = draft(kind, &item, seed).map_err(|invalid| invalid.within(&place))?;
                drafts.push((kind, place, draft));
            }
        }
        drafts.sort_by_key(|(kind, ..)| *kind);
        let mut description = Self { api, drafts };
        if description.ids(Kind::Node, None).len() != 1 {
            return Err(Invalid::new(r#"must be an object with one "node""#));
        }
        description.link();
        description.check()?;
        Ok(description)
    }

    /// The resources of a Node at `places`. Those that are as in `previous` keep their versions.
    pub fn resources(&self, places: &[Place], previous: &Resources, wall: SystemTime) -> Result<Resources, Invalid> {
        let known: BTreeMap<String, &Arc<Resource>> =
            previous.iter().map(|old| (format!("\"{}\"", old.id), old)).collect();
        let newest = previous.iter().map(|old| old.version).max().unwrap_or_default();
        let version = Clock::after(newest).tick(wall);
        let listed = self.drafts.first().and_then(|(.., node)| node.get("interfaces"));
        let interfaces = listed.cloned().unwrap_or_else(|| interfaces(places));
        let binding = json::array(Json::of(&interfaces).items().take(1).filter_map(|first| first.raw("name")));
        let resource = |(kind, place, draft): &(Kind, String, Draft)| {
            let mut draft = draft.clone();
            match kind {
                Kind::Node => {
                    draft.extend(self.location(places));
                    draft.insert("interfaces".to_owned(), interfaces.clone());
                }
                Kind::Sender | Kind::Receiver => {
                    _ = draft.entry("interface_bindings".to_owned()).or_insert_with(|| binding.clone())
                }
                _ => {}
            }
            let old = draft.get("id").and_then(|id| known.get(id));
            let mut text_at = |version| {
                draft.insert("version".to_owned(), format!("\"{version}\""));
                down_to(self.api, *kind, &json::object(draft.iter().map(|(key, value)| (&**key, value))))
            };
            match old.filter(|old| old.text() == text_at(old.version)) {
                Some(&old) => Ok(old.clone()),
                None => {
                    Resource::new(self.api, *kind, &text_at(version)).map(Arc::new).map_err(|fault| fault.within(place))
                }
            }
        };
        self.drafts.iter().map(resource).collect()
    }

    fn location(&self, places: &[Place]) -> Draft {
        let endpoint = |Place { endpoint, .. }: &Place| json!({"host": endpoint.ip(), "port": endpoint.port(), "protocol": "http"});
        let api =
            json!({"versions": [self.api.as_str()], "endpoints": places.iter().map(endpoint).collect::<Vec<_>>()});
        let href = places.first().map(|first| format!("http://{}/", first.endpoint)).unwrap_or_default();
        [("api".to_owned(), api.to_string()), ("href".to_owned(), json::quoted(&href))].into()
    }

    /// The ids of a kind, as JSON: all of them, or those of one Device.
    fn ids(&self, kind: Kind, device: Option<&String>) -> Vec<String> {
        let drafts = self
            .drafts
            .iter()
            .filter(|(of, _, draft)| *of == kind && device.is_none_or(|id| draft.get("device_id") == Some(id)));
        drafts.filter_map(|(.., draft)| draft.get("id").cloned()).collect()
    }

    /// Where there is only one parent to choose, it need not be named. A Device's lists follow from its children.
    fn link(&mut self) {
        for (key, parent, children) in [
            ("node_id", Kind::Node, Kind::Device..=Kind::Device),
            ("device_id", Kind::Device, Kind::Source..=Kind::Receiver),
            ("source_id", Kind::Source, Kind::Flow..=Kind::Flow),
        ] {
            let [only] = &self.ids(parent, None)[..] else { continue };
            for (.., draft) in self.drafts.iter_mut().filter(|(kind, ..)| children.contains(kind)) {
                draft.entry(key.to_owned()).or_insert_with(|| only.clone());
            }
        }
        for (n, device) in self.ids(Kind::Device, None).iter().enumerate() {
            for kind in [Kind::Sender, Kind::Receiver] {
                let ids = json::array(self.ids(kind, Some(device)));
                // The Node comes first, and the Devices follow it.
                self.drafts[1 + n].2.insert(kind.plural().to_owned(), ids);
            }
        }
    }

    /// Registers it with a store of its own, which refuses whatever a registry would.
    fn check(&self) -> Result<(), Invalid> {
        let (endpoint, wall) = (SocketAddr::from((Ipv4Addr::LOCALHOST, 80)), SystemTime::UNIX_EPOCH);
        let anywhere = Place { endpoint, interface: "lo".to_owned(), mac: [0; 6] };
        let (mut store, mut ids) = (Store::new(Limits { nodes: 1, bytes: usize::MAX }), HashSet::new());
        for (resource, (_, place, _)) in
            self.resources(&[anywhere], &Resources::default(), wall)?.iter().zip(&self.drafts)
        {
            if !ids.insert(resource.id) {
                return Err(Invalid::new("is another resource's too").within("id").within(place));
            }
            let registered = store.register(Instant::now(), wall, endpoint.ip(), Resource::clone(resource));
            registered.map_err(|refusal| Invalid::new(format!("would be refused: {refusal}")).within(place))?;
        }
        Ok(())
    }
}

fn interfaces(places: &[Place]) -> String {
    let by_name: BTreeMap<&String, [u8; 6]> = places.iter().map(|place| (&place.interface, place.mac)).collect();
    json::array(by_name.into_iter().map(|(name, mac)| {
        let port = mac.map(|byte| format!("{byte:02x}")).join("-");
        json!({"name": name, "chassis_id": null, "port_id": port}).to_string()
    }))
}

fn draft(kind: Kind, item: &Json<'_>, seed: &str) -> Result<Draft, Invalid> {
    if !matches!(item, Json::Object(_)) {
        return Err(Invalid::new("must be an object"));
    }
    let name = item.get("id").text().or((kind == Kind::Node).then(|| "node".into()));
    let name = name.ok_or_else(|| Invalid::new("must be a UUID, or any name").within("id"))?;
    let common = format!(r#"{{"id":{0},"label":{0},"description":"","tags":{{}}}}"#, json::quoted(name.trim()));
    let (common, own) = (Json::of(&common), Json::of(defaults(kind)));
    let members = common.members().iter().chain(own.members()).chain(item.members());
    let resolved =
        |key: &str, value: &str| if REFERENCES.contains(&key) { reference(value, seed) } else { value.to_owned() };
    Ok(members.map(|(key, value)| (key.to_string(), resolved(key, value))).collect())
}

fn reference(value: &str, seed: &str) -> String {
    match Json::of(value) {
        Json::Array(items) => json::array(items.iter().map(|item| reference(item, seed))),
        Json::Text(name) => {
            let name = name.trim().to_lowercase();
            format!("\"{}\"", Id::parse(&name).unwrap_or_else(|| Id::named(&format!("{seed}/{name}"))))
        }
        _ => value.to_owned(),
    }
}
