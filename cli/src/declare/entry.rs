//! Chooses what a Device should match a peer by: the most lasting thing that tells it from all others.

use std::collections::HashMap;

use lanyard_crds::matching::{Matcher, fold, instance};
use lanyard_crds::{DeviceMatch, PeerNode};

use super::machines::Machine;

/// The attributes that a maker gives to one piece of hardware for good, the best first.
const HARDWARE_KEYS: [&str; 7] = ["serial", "serialnumber", "serial_number", "sn", "mac", "macaddress", "deviceid"];
/// What devices give in place of such a number.
const PLACEHOLDERS: [&str; 8] = ["unknown", "none", "null", "default", "serial", "123456", "12345678", "1234567890"];
/// The most entries that a Device may have.
const MAX_ENTRIES: usize = 16;

/// Makes entries that match no peer of another machine.
pub struct Entries<'a> {
    /// Every peer under each of its texts, so that an entry is tried only on the peers that it may match.
    by_text: HashMap<String, Vec<&'a PeerNode>>,
}

impl<'a> Entries<'a> {
    pub fn new(all: &'a [PeerNode]) -> Self {
        let mut by_text: HashMap<String, Vec<&PeerNode>> = HashMap::new();
        for peer in all {
            let spec = &peer.spec;
            let numbers = hardware_numbers(peer).map(|(_, value)| value.as_str());
            for text in [spec.id.as_str(), &spec.name, instance(&spec.name)].into_iter().chain(numbers) {
                by_text.entry(fold(text)).or_default().push(peer);
            }
        }
        Self { by_text }
    }

    /// One entry for each of a machine's peers.
    pub fn of(&self, machine: &Machine<'_>) -> Vec<DeviceMatch> {
        let mut entries = Vec::new();
        for peer in machine {
            let mut choices = choices(peer);
            let unique = choices.iter().position(|entry| self.matches_only(entry, machine));
            // The last choice is the narrowest.
            let entry = choices.swap_remove(unique.unwrap_or(choices.len() - 1));
            if !entries.contains(&entry) && entries.len() < MAX_ENTRIES {
                entries.push(entry);
            }
        }
        entries
    }

    fn matches_only(&self, entry: &DeviceMatch, machine: &Machine<'_>) -> bool {
        let Some(matcher) = Matcher::new(entry) else { return false };
        let Some(text) = entry.attributes.values().next().or(entry.id.as_ref()).or(entry.name.as_ref()) else {
            return false;
        };
        let is_own = |peer: &PeerNode| machine.iter().any(|own| own.metadata.name == peer.metadata.name);
        let mut alike = self.by_text.get(&fold(text)).into_iter().flatten();
        !text.contains('*') && alike.all(|peer| is_own(peer) || !matcher.matches(peer))
    }
}

/// The entries that match a peer, the most lasting first. There is at least one.
fn choices(peer: &PeerNode) -> Vec<DeviceMatch> {
    let spec = &peer.spec;
    let entry = |fill: &dyn Fn(&mut DeviceMatch)| {
        let mut entry = DeviceMatch::default();
        entry.protocol = Some(spec.protocol.clone());
        fill(&mut entry);
        entry
    };
    let mut choices = Vec::new();
    for (key, value) in hardware_numbers(peer).filter(|(_, value)| !is_placeholder(value)) {
        choices.push(entry(&|entry| entry.attributes = [(key.clone(), value.clone())].into()));
    }
    if has_lasting_id(peer) {
        choices.push(entry(&|entry| entry.id = Some(spec.id.clone())));
    }
    let mut by_name = entry(&|entry| entry.name = Some(spec.name.clone()));
    choices.push(by_name.clone());
    if !peer.site().is_empty() {
        by_name.site = Some(peer.site().to_owned());
        choices.push(by_name.clone());
    }
    if let Some(address) = spec.addresses.first().filter(|_| spec.via.is_empty()) {
        by_name.cidr = Some(address.to_string());
        choices.push(by_name);
    }
    choices
}

/// The peer's serial numbers and MAC addresses, each with its key.
fn hardware_numbers(peer: &PeerNode) -> impl Iterator<Item = (&String, &String)> {
    let with_key = |wanted: &str| peer.spec.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(wanted));
    HARDWARE_KEYS.into_iter().filter_map(with_key)
}

/// Whether a number is one that every unit of a cheap model may have, such as `00:00:00:00:00:00` or `N/A`.
fn is_placeholder(value: &str) -> bool {
    let plain: String = fold(value).chars().filter(|c| c.is_alphanumeric()).collect();
    let is_one_character = plain.chars().all(|c| plain.starts_with(c));
    is_one_character || plain == "na" || PLACEHOLDERS.contains(&plain.as_str())
}

/// Whether the peer's id says more than its name, and will be the same after a restart or a move.
fn has_lasting_id(peer: &PeerNode) -> bool {
    let spec = &peer.spec;
    let has_changed_its_uuid = spec.attributes.get("uuid").is_some_and(|uuid| !fold(&spec.id).contains(&fold(uuid)));
    let is_the_name = fold(&spec.id).contains(&fold(instance(&spec.name)));
    !spec.id.is_empty() && !is_the_name && !has_changed_its_uuid && spec.shared_id().is_none()
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::super::machines::machines;
    use super::*;

    /// The entries for each machine, of Online peers that are given as `(address, spec)`.
    fn declared(specs: &[(u8, &str)]) -> Value {
        let peer = |(n, (host, spec)): (usize, &(u8, &str))| {
            let spec = format!("{{addresses: [10.0.0.{host}], {spec}}}");
            let text = format!("{{metadata: {{name: p{n}}}, spec: {spec}, status: {{site: lab, phase: Online}}}}");
            serde_yaml::from_str(&text).unwrap()
        };
        let all: Vec<PeerNode> = specs.iter().enumerate().map(peer).collect();
        let entries = Entries::new(&all);
        machines(&all).iter().map(|machine| json!(entries.of(machine))).collect()
    }

    #[test]
    fn the_most_lasting_thing_that_is_unique_is_chosen() {
        let found = declared(&[
            (1, "protocol: onvif, id: u1, name: 'onvif:Dome', attributes: {serial: X1, mac: 'a:1'}"),
            (2, "protocol: onvif, id: u2, name: 'onvif:Dome', attributes: {serial: SAME, mac: 'a:2'}"),
            (3, "protocol: onvif, id: u3, name: 'onvif:Dome', attributes: {serial: same, mac: '00:00', uuid: u3}"),
            (4, "protocol: onvif, id: u4, name: 'onvif:Hall', attributes: {serial: N/A, uuid: another}"),
            (5, "protocol: mdns, id: twin._rtsp._tcp, name: 'rtsp:Twin'"),
            (6, "protocol: mdns, id: 'twin._rtsp._tcp@10.0.0.6', name: 'rtsp:Twin'"),
        ]);
        let expected = json!([
            [{"protocol": "onvif", "attributes": {"serial": "X1"}}],
            [{"protocol": "onvif", "attributes": {"mac": "a:2"}}],
            [{"protocol": "onvif", "id": "u3"}],
            [{"protocol": "onvif", "name": "onvif:Hall"}],
            [{"protocol": "mdns", "name": "rtsp:Twin", "site": "lab", "cidr": "10.0.0.5"}],
            [{"protocol": "mdns", "name": "rtsp:Twin", "site": "lab", "cidr": "10.0.0.6"}],
        ]);
        assert_eq!(found, expected);
    }

    #[test]
    fn one_camera_is_one_device_and_a_hosts_channels_are_several() {
        let found = declared(&[
            (1, "protocol: mdns, name: 'http:Dome'"),
            (1, "protocol: mdns, name: 'rtsp:Dome'"),
            (1, "protocol: onvif, name: 'onvif:Hall', streams: [{name: main}]"),
            (2, "protocol: mdns, name: 'ndi:Channel 1'"),
            (2, "protocol: mdns, name: 'ndi:Channel 2'"),
        ]);
        let names = |device: &Value| device.as_array().unwrap().iter().map(|entry| entry["name"].clone()).collect();
        let names: Vec<Value> = found.as_array().unwrap().iter().map(names).collect();
        assert_eq!(
            json!(names),
            json!([["onvif:Hall", "http:Dome", "rtsp:Dome"], ["ndi:Channel 1"], ["ndi:Channel 2"]])
        );
    }
}
