//! The NMOS registry's APIs, over real sockets.

use std::net::TcpStream;

use anyhow::{Context, Result};
use lanyard_e2e::daemons::Sidecar;
use lanyard_e2e::http::{Connection, Response};
use lanyard_e2e::nmos::{id, tree};
use lanyard_e2e::{Lab, WAIT_TIMEOUT, wait_until};
use serde_json::{Value, json};
use tungstenite::{Message, WebSocket};

use crate::scenarios;

scenarios![
    registrations_are_accepted_and_refused_as_specified,
    a_silent_node_is_collected_and_a_full_registry_keeps_what_it_has,
    queries_page_translate_and_follow_ancestry,
    subscribers_hear_each_change_and_a_stalled_one_is_dropped,
];

const ADDRESS: &str = "127.0.0.1:3210";

/// A standalone registry on a host of its own, and a connection to it.
struct Registry {
    daemon: Sidecar,
    http: Connection,
    host: lanyard_e2e::Host,
}

impl Registry {
    fn start(lab: &Lab, flags: &str) -> Result<Self> {
        let host = lab.host(&lab.lan("192.168.1")?, 5)?;
        let daemon =
            Sidecar::spawn(lab, &host, "", &format!("nmos-registry --standalone --expiry 1h {flags}"))?.ready()?;
        Ok(Self { daemon, http: host.enter(|| Connection::open(ADDRESS))?, host })
    }

    /// Posts one registration through the API version `api`.
    fn post(&mut self, api: &str, body: &Value) -> Result<Response> {
        self.http.request("POST", &format!("/x-nmos/registration/{api}/resource"), &body.to_string())
    }

    /// Posts each registration, all of which must be accepted.
    fn register(&mut self, api: &str, bodies: &[Value]) -> Result<()> {
        for body in bodies {
            let response = self.post(api, body)?;
            assert!([200, 201].contains(&response.status), "{response:?}");
        }
        Ok(())
    }

    /// The status code of a request without a body. `path` is under `/x-nmos/`.
    fn status(&mut self, method: &str, path: &str) -> Result<u16> {
        Ok(self.http.request(method, &format!("/x-nmos/{path}"), "")?.status)
    }

    /// The labels of the resources that a query finds, joined by spaces. `path` is under `/x-nmos/query/`.
    fn labels(&mut self, path: &str) -> Result<String> {
        let found = self.http.get(&format!("/x-nmos/query/{path}"))?.json()?;
        let found = found.as_array().with_context(|| format!("{found}"))?;
        Ok(found.iter().filter_map(|resource| resource["label"].as_str()).collect::<Vec<_>>().join(" "))
    }

    /// Creates a subscription, and returns its location and a WebSocket client of it.
    fn subscribe(&mut self, path: &str, params: Value) -> Result<(String, Subscriber)> {
        let terms = json!({"max_update_rate_ms": 0, "persist": true, "resource_path": path, "params": params});
        let response = self.http.request("POST", "/x-nmos/query/v1.3/subscriptions", &terms.to_string())?;
        let stream = self.host.enter(|| Ok(TcpStream::connect(ADDRESS)?))?;
        stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
        let (socket, _) = tungstenite::client(response.json()?["ws_href"].as_str().context("no ws_href")?, stream)?;
        Ok((response.header("location").context("no Location")?.to_owned(), Subscriber(socket)))
    }
}

struct Subscriber(WebSocket<TcpStream>);

impl Subscriber {
    /// The next `count` events, each as `<label before>><label after>`.
    fn events(&mut self, count: usize) -> Result<String> {
        let mut events = Vec::new();
        while events.len() < count {
            let Message::Text(text) = self.0.read()? else { continue };
            let grain: Value = serde_json::from_str(&text)?;
            let data = grain["grain"]["data"].as_array().filter(|data| !data.is_empty()).context("an empty grain")?;
            let label = |event: &Value, side| event[side]["label"].as_str().unwrap_or_default().to_owned();
            events.extend(data.iter().map(|event| format!("{}>{}", label(event, "pre"), label(event, "post"))));
        }
        Ok(events.join(" "))
    }
}

/// A copy of a registration with some keys replaced.
fn with(body: &Value, changes: Value) -> Value {
    let mut body = body.clone();
    for (key, value) in changes.as_object().expect("the changes are an object") {
        body["data"][key] = value.clone();
    }
    body
}

fn registrations_are_accepted_and_refused_as_specified(lab: &Lab) -> Result<()> {
    let mut registry = Registry::start(lab, "")?;
    for (n, api) in ["v1.0", "v1.1", "v1.2", "v1.3"].into_iter().enumerate() {
        for (body, expected) in tree(n, api).iter().flat_map(|body| [(body, 201), (body, 200)]) {
            let response = registry.post(api, body)?;
            assert_eq!((response.status, response.json()?), (expected, body["data"].clone()));
            assert_eq!(registry.http.get(response.header("location").context("no Location")?)?.json()?, body["data"]);
        }
    }
    let [node, device, _, flow, sender, _] = tree(3, "v1.3");
    for (body, status, reason) in [
        (with(&sender, json!({"subscription": {"receiver_id": null}})), 400, "data.subscription.active is missing"),
        (with(&sender, json!({"id": id(3, 5)})), 400, "belongs to a receiver"),
        (with(&node, json!({"version": "0:999999999"})), 400, "older than the one registered"),
        (with(&node, json!({"label": "other"})), 400, "its version is still 1:0"),
        (with(&device, json!({"version": "2:0", "node_id": id(2, 0)})), 400, "parent cannot change"),
        (with(&device, json!({"id": id(9, 1), "node_id": id(9, 0)})), 400, "is not registered"),
        (with(&device, json!({"id": id(9, 1), "node_id": id(3, 1)})), 400, "must be a node"),
        (with(&device, json!({"id": id(9, 1), "node_id": id(2, 0)})), 400, "one version for all"),
        (with(&node, json!({"id": id(2, 0)})), 409, "registered through v1.2"),
        (with(&flow, json!({"id": id(9, 3), "source_id": id(9, 2)})), 201, ""),
    ] {
        let response = registry.post("v1.3", &body)?;
        assert!(response.status == status && response.body.contains(reason), "{reason}: {response:?}");
        assert!(status == 201 || response.json()?["code"] == status && response.json()?.get("debug").is_some());
    }

    let heartbeat = |registry: &mut Registry, n| {
        let request = format!("POST /x-nmos/registration/v1.3/health/nodes/{}/ HTTP/1.1\r\n\r\n", id(n, 0));
        registry.http.exchange(request.as_bytes())
    };
    let accepted = heartbeat(&mut registry, 3)?.json()?;
    assert!(accepted["health"].as_str().is_some_and(|seconds| seconds.parse::<u64>().is_ok()));
    assert_eq!(heartbeat(&mut registry, 9)?.status, 404);
    let conflict = heartbeat(&mut registry, 1)?;
    assert_eq!(conflict.header("location"), Some(&*format!("/x-nmos/registration/v1.1/health/nodes/{}", id(1, 0))));
    assert_eq!((conflict.status, conflict.header("access-control-allow-origin")), (409, Some("*")));

    // This request is chunked, has a trailing slash and no Content-Type, and holds a number that no float can.
    let number = "123456789012345678901234.10";
    let body = with(&node, json!({"id": id(8, 0), "x-vendor": "?"})).to_string().replace("\"?\"", number);
    let head = "POST /x-nmos/registration/v1.3/resource/ HTTP/1.1\r\nTransfer-Encoding: chunked";
    let request = format!("{head}\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n", body.len());
    assert_eq!(registry.http.exchange(request.as_bytes())?.status, 201);
    let stored = registry.http.get(&format!("/x-nmos/query/v1.0/nodes/{}", id(8, 0)))?;
    assert!(stored.body.contains(number));

    let mut delete = |api, kinds, id| registry.status("DELETE", &format!("registration/{api}/resource/{kinds}/{id}"));
    assert_eq!([delete("v1.3", "nodes", id(2, 0))?, delete("v1.3", "flows", id(3, 2))?], [409, 404]);
    assert_eq!(
        [
            delete("v1.0", "sources", id(0, 2))?,
            delete("v1.1", "sources", id(1, 2))?,
            delete("v1.3", "nodes", id(3, 0))?
        ],
        [204; 3]
    );
    assert_eq!(registry.labels("v1.0/flows")?, "flow-2 flow-1");
    assert_eq!(registry.http.get("/x-nmos/")?.json()?, json!(["query/", "registration/"]));
    assert_eq!(
        [registry.status("PUT", "query/v1.3/nodes")?, registry.status("OPTIONS", "registration/v1.3/resource")?],
        [405, 200]
    );
    let huge = "POST /x-nmos/registration/v1.3/resource HTTP/1.1\r\nContent-Length: 9000000\r\n\r\n";
    assert_eq!(registry.http.exchange(huge.as_bytes())?.status, 413);
    Ok(())
}

fn a_silent_node_is_collected_and_a_full_registry_keeps_what_it_has(lab: &Lab) -> Result<()> {
    let mut registry = Registry::start(lab, "--expiry 4s --max-nodes 2")?;
    registry.register("v1.3", &[tree(1, "v1.3"), tree(2, "v1.3")].concat())?;
    assert_eq!(registry.post("v1.3", &tree(3, "v1.3")[0])?.status, 507);
    wait_until("only the Node that beats is left", || {
        assert_eq!(registry.status("POST", &format!("registration/v1.3/health/nodes/{}", id(1, 0)))?, 200);
        Ok(registry.labels("v1.3/senders")? == "sender-1")
    })?;
    registry.daemon.wait_for_names(&["nmos-registry:lanyard-192-168-1-5-3210", "nmos:node-1"])
}

fn queries_page_translate_and_follow_ancestry(lab: &Lab) -> Result<()> {
    let mut registry = Registry::start(lab, "")?;
    registry.register("v1.2", &tree(0, "v1.2"))?;
    registry.register("v1.3", &(1..=600).map(|n| tree(n, "v1.3")[0].clone()).collect::<Vec<_>>())?;
    registry.register("v1.3", &[with(&tree(1, "v1.3")[0], json!({"version": "2:0"}))])?;
    assert_eq!(registry.labels("v1.3/nodes?paging.limit=2")?, "node-1 node-600");
    assert_eq!(registry.labels("v1.3/nodes/?paging.limit=2&paging.order=create&paging.since=0:0")?, "node-2 node-1");
    assert_eq!(registry.labels("v1.0/nodes")?.split(' ').count(), 601);
    let mut path = "/x-nmos/query/v1.3/nodes?query.rql=matches(label,00$)&paging.limit=4".to_owned();
    let mut pages = Vec::new();
    for _ in 0..3 {
        pages.push(registry.labels(&path["/x-nmos/query/".len()..])?);
        let response = registry.http.get(&path)?;
        let links = response.header("link").context("no Link header")?;
        let previous = links.split(", ").find(|link| link.ends_with("\"prev\"")).context("no previous page")?;
        let target = previous.strip_prefix("<http://127.0.0.1:3210").context("the link leads elsewhere")?;
        path = target.split('>').next().unwrap_or_default().to_owned();
    }
    assert_eq!(pages, ["node-600 node-500 node-400 node-300", "node-200 node-100", ""]);

    assert_eq!(
        [registry.labels("v1.3/senders")?, registry.labels("v1.3/senders?query.downgrade=v1.2")?],
        ["", "sender-0"]
    );
    assert_eq!(registry.status("GET", &format!("query/v1.3/senders/{}", id(0, 4)))?, 409);
    let receiver = registry.http.get(&format!("/x-nmos/query/v1.1/receivers/{}", id(0, 5)))?.json()?;
    assert_eq!((&receiver["subscription"], receiver.get("interface_bindings")), (&json!({"sender_id": null}), None));

    let source = |n: usize, parent| {
        with(&tree(0, "v1.2")[2], json!({"id": id(0, n), "label": n.to_string(), "parents": [id(0, parent)]}))
    };
    registry.register("v1.2", &[source(10, 12), source(11, 10), source(12, 11), source(13, 2)])?;
    let mut related =
        |rest| registry.labels(&format!("v1.2/sources?query.ancestry_id={}&query.ancestry_type={rest}", id(0, 10)));
    assert_eq!([related("children")?, related("parents&query.ancestry_generations=1")?], ["12 11", "12"]);
    Ok(())
}

fn subscribers_hear_each_change_and_a_stalled_one_is_dropped(lab: &Lab) -> Result<()> {
    let mut registry = Registry::start(lab, "")?;
    let [node, _, source, ..] = tree(1, "v1.3");
    registry.register("v1.3", &tree(1, "v1.3"))?;
    let (location, mut all) = registry.subscribe("/nodes", json!({}))?;
    let (same, _stalled) = registry.subscribe("/nodes", json!({}))?;
    let (_, mut on_air) = registry.subscribe("/nodes", json!({"tags.state": "on air"}))?;
    let ancestry = json!({"query.ancestry_id": id(1, 2), "query.ancestry_type": "children"});
    let (_, mut family) = registry.subscribe("/sources", ancestry)?;
    assert_eq!((same, &*all.events(1)?), (location.clone(), "node-1>node-1"));

    for (version, label, state) in [(2, "a", "on air"), (3, "b", "on air"), (4, "c", "off")] {
        let changes = json!({"version": format!("{version}:0"), "label": label, "tags": {"state": [state]}});
        registry.register("v1.3", &[with(&node, changes)])?;
    }
    assert_eq!([all.events(3)?, on_air.events(3)?], ["node-1>a a>b b>c", ">a a>b b>"]);
    let child = |n, parent| with(&source, json!({"id": id(1, n), "label": "child", "parents": [id(1, parent)]}));
    registry.register("v1.3", &[child(11, 10), child(10, 2)])?;
    assert_eq!(family.events(2)?, ">child >child");

    let mut version = 10;
    wait_until("the stalled subscriber is dropped", || {
        let changes = json!({"version": format!("{version}:0"), "description": "x".repeat(900_000)});
        version += 1;
        registry.register("v1.3", &[with(&node, changes)])?;
        all.events(1)?;
        Ok(registry.daemon.metric("lanyard_nmos_subscribers_dropped_total", &[])? == 1)
    })?;
    assert_eq!(registry.status("DELETE", &format!("registration/v1.3/resource/nodes/{}", id(1, 0)))?, 204);
    assert_eq!([all.events(1)?, family.events(2)?], ["node-1>", "child> child>"]);
    assert_eq!(registry.http.request("DELETE", &location, "")?.status, 204);
    while !all.0.read()?.is_close() {}

    let not_persistent = json!({"max_update_rate_ms": 100, "persist": false, "resource_path": "/flows", "params": {}});
    let response = registry.http.request("POST", "/x-nmos/query/v1.2/subscriptions", &not_persistent.to_string())?;
    assert_eq!(registry.http.request("DELETE", response.header("location").context("no Location")?, "")?.status, 403);
    Ok(())
}
