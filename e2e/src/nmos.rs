//! The resources of made-up NMOS Nodes.

use serde_json::{Value, json};

/// The id of Node `node`'s resource number `n`, where the Node itself is 0.
pub fn id(node: usize, n: usize) -> String {
    format!("{node:08x}-0000-4000-8000-{n:012x}")
}

/// The bodies that register a Node with one resource of each type, in order. They suit every version.
pub fn tree(node: usize, api: &str) -> [Value; 6] {
    let (host, format) = (format!("10.{}.{}.9", node / 256, node % 256), "urn:x-nmos:format:video");
    let (device, transport) = (id(node, 1), "urn:x-nmos:transport:rtp.mcast");
    let component = |name, width| json!({"name": name, "width": width, "height": 1080, "bit_depth": 10});
    let resources = [
        (
            "node",
            json!({
                "href": format!("http://{host}:3212/"), "hostname": format!("node-{node}.example.org"), "caps": {},
                "api": {"versions": [api], "endpoints": [{"host": host, "port": 3212, "protocol": "http"}]},
                "services": [], "clocks": [{"name": "clk0", "ref_type": "internal"}],
                "interfaces": [{"name": "eth0", "chassis_id": "02-00-00-00-00-01", "port_id": "02-00-00-00-00-01"}],
            }),
        ),
        (
            "device",
            json!({
                "type": "urn:x-nmos:device:generic", "node_id": id(node, 0), "senders": [id(node, 4)], "receivers": [id(node, 5)],
                "controls": [{"type": "urn:x-nmos:control:sr-ctrl/v1.1", "href": format!("http://{host}:3215/x-nmos/connection/v1.1")}],
            }),
        ),
        ("source", json!({"device_id": device, "format": format, "caps": {}, "parents": [], "clock_name": "clk0"})),
        (
            "flow",
            json!({
                "device_id": device, "source_id": id(node, 2), "parents": [], "format": format, "media_type": "video/raw",
                "grain_rate": {"numerator": 50}, "frame_width": 1920, "frame_height": 1080, "colorspace": "BT709",
                "components": [component("Y", 1920), component("Cb", 960), component("Cr", 960)],
            }),
        ),
        (
            "sender",
            json!({
                "device_id": device, "flow_id": id(node, 3), "transport": transport, "interface_bindings": ["eth0"],
                "manifest_href": format!("http://{host}:3215/stream.sdp"), "subscription": {"receiver_id": null, "active": true},
            }),
        ),
        (
            "receiver",
            json!({
                "device_id": device, "format": format, "transport": transport, "interface_bindings": ["eth0"],
                "caps": {"media_types": ["video/raw"]}, "subscription": {"sender_id": null, "active": false},
            }),
        ),
    ];
    let mut n = 0..;
    resources.map(|(kind, mut data)| {
        let label = format!("{kind}-{node}");
        let common = json!({"id": id(node, n.next().unwrap_or_default()), "version": "1:0", "label": label, "description": label, "tags": {}});
        data.as_object_mut().into_iter().for_each(|data| data.extend(common.as_object().cloned().unwrap_or_default()));
        json!({"type": kind, "data": data})
    })
}
