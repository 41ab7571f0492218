//! What several commands read from a Device.

use kube::ResourceExt;
use lanyard_crds::{Device, PeerNode, READY};

use crate::text::age;

/// The Device that the text names, by its own name or by its DNS name.
pub fn named<'a>(all: &'a [Device], text: &str) -> Option<&'a Device> {
    let text = text.trim_end_matches('.');
    all.iter().find(|device| {
        let dns_name = device.status.as_ref().map_or("", |status| &status.dns_name);
        device.name_any().eq_ignore_ascii_case(text) || (!dns_name.is_empty() && dns_name.eq_ignore_ascii_case(text))
    })
}

/// The Device's PeerNodes, with the one that answers first.
pub fn peers_of<'a>(device: &Device, all: &'a [PeerNode]) -> Vec<&'a PeerNode> {
    let names = device.status.iter().flat_map(|status| &status.peers);
    names.filter_map(|name| all.iter().find(|peer| peer.metadata.name.as_ref() == Some(name))).collect()
}

/// Whether the operator has yet to say what it makes of the Device's present spec.
pub fn is_pending(device: &Device) -> bool {
    device.status.as_ref().is_none_or(|status| status.observed_generation != device.metadata.generation)
}

/// `Ready`, `Down` or `Pending`.
pub fn state_of(device: &Device) -> &'static str {
    match (is_pending(device), device.is_ready()) {
        (true, _) => "Pending",
        (false, true) => "Ready",
        (false, false) => "Down",
    }
}

/// For how long it has been Ready, or down. It is `None` for one that has never been Ready.
pub fn time_in_state(device: &Device) -> Option<String> {
    Some(age(device.status.as_ref()?.last_ready_time.as_ref()?.0))
}

/// The operator's sentence on why it is Ready, or is not.
pub fn explanation(device: &Device) -> &str {
    let ready = device.status.as_ref().and_then(|status| status.condition(READY));
    ready.map_or("The operator has not taken it up.", |ready| &ready.message)
}
