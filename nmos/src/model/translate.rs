//! Shows a resource to a client of an older API version.

use super::ApiVersion::{self, V1_1, V1_2, V1_3};
use super::Kind::{self, Device, Flow, Node, Receiver, Sender, Source};
use crate::json::{self, Json};

/// The keys that each version added. A dot steps into an object, or into each object of an array.
const ADDED: &[(ApiVersion, Kind, &str)] = &[
    (V1_1, Node, "api clocks description tags"),
    (V1_1, Device, "controls description tags"),
    (V1_1, Source, "channels clock_name grain_rate"),
    (V1_1, Flow, "device_id grain_rate media_type sample_rate bit_depth DID_SDID"),
    (V1_1, Flow, "frame_width frame_height interlace_mode colorspace transfer_characteristic components"),
    (V1_2, Node, "interfaces"),
    (V1_2, Sender, "caps interface_bindings subscription"),
    (V1_2, Receiver, "interface_bindings subscription.active"),
    (V1_3, Node, "interfaces.attached_network_device api.endpoints.authorization services.authorization"),
    (V1_3, Device, "controls.authorization"),
    (V1_3, Source, "event_type"),
    (V1_3, Flow, "event_type"),
];

/// A resource's JSON without the keys that versions after `api` added.
pub fn down_to(api: ApiVersion, kind: Kind, text: &str) -> String {
    let newer = ADDED.iter().filter(|&&(added_in, added_to, _)| added_in > api && added_to == kind);
    let paths: Vec<&str> = newer.flat_map(|(.., paths)| paths.split(' ')).collect();
    without(text, &paths)
}

/// The JSON `text` without the keys at the dotted `paths`.
fn without(text: &str, paths: &[&str]) -> String {
    if paths.is_empty() {
        return text.to_owned();
    }
    match Json::of(text) {
        Json::Array(items) => json::array(items.into_iter().map(|item| without(item, paths))),
        object @ Json::Object(_) => {
            let kept = object.members().iter().filter(|(key, _)| !paths.contains(&&**key));
            json::object(kept.map(|(key, value)| {
                let inner: Vec<&str> =
                    paths.iter().filter_map(|path| path.strip_prefix(&**key)?.strip_prefix('.')).collect();
                (&**key, without(value, &inner))
            }))
        }
        _ => text.to_owned(),
    }
}
