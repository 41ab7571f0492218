//! The routes of every HTTP listener.
//!
//! The paths come from the release: each string in its source that looks like one, and each that its NMOS APIs list.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use kube::ResourceExt;
use lanyard_e2e::{Lab, nmos, scenarios, workspace};
use serde_json::{Value, json};

use crate::build::Build;
use crate::clients::{Listener, Response, admit_pod};
use crate::compare::{ensure_kept, items, members};
use crate::devices::KRILL_ID;
use crate::installation::{HEALTH_PORT, Installation, NODE_API_PORT, REGISTRY_PORT, Studio};

scenarios![every_route_answers_with_the_same_status_and_fields];

const NOT_FOUND: u16 = 404;
const METHOD_NOT_ALLOWED: u16 = 405;
const NMOS_VERSIONS: [&str; 4] = ["v1.0", "v1.1", "v1.2", "v1.3"];

fn every_route_answers_with_the_same_status_and_fields(lab: &Lab) -> Result<()> {
    let studio = Studio::new(lab)?;
    let installation = studio.install(Build::Released)?;
    let mut paths = paths_in_source(&studio.cluster.peer("cam:wide")?.name_any())?;
    for port in [REGISTRY_PORT, NODE_API_PORT] {
        add_nmos_paths(Listener::Port(&studio.node, port), "/", &mut paths)?;
    }
    let released = survey(&studio, &installation, &paths)?;
    lab.write("released-routes.json", format!("{released:#}"))?;
    for (listener, routes) in members(&released) {
        ensure!(members(routes).count() >= 3, "the release's {listener} has only the routes {routes}");
    }
    studio.uninstall(installation)?;

    let installation = studio.install(Build::Current)?;
    ensure_kept(&released, &survey(&studio, &installation, &paths)?)
}

/// Every string in the released source that could be a route. `peer` takes the place of the parameter `{name}`.
fn paths_in_source(peer: &str) -> Result<BTreeSet<String>> {
    let is_path =
        |text: &str| text.starts_with('/') && text.chars().all(|c| c.is_ascii_alphanumeric() || "/.-".contains(c));
    let mut paths = BTreeSet::new();
    for code in workspace::product_sources(&Build::Released.source(""))? {
        let strings = code.split('"').map(|text| text.replace("{name}", peer));
        paths.extend(strings.filter(|text| is_path(text)));
    }
    Ok(paths)
}

/// Adds `path`, with and without its last slash, and all below it. Each level lists its children or its resources.
fn add_nmos_paths(listener: Listener<'_>, path: &str, paths: &mut BTreeSet<String>) -> Result<()> {
    paths.insert(path.to_owned());
    if path != "/" {
        paths.insert(path.trim_end_matches('/').to_owned());
    }
    let listing: Value = serde_json::from_str(&listener.request("GET", path, "")?.body)?;
    for child in items(&listing) {
        if let Some(name) = child.as_str().or(child["id"].as_str()) {
            add_nmos_paths(listener, &format!("{path}{}/", name.trim_end_matches('/')), paths)?;
        }
    }
    Ok(())
}

/// How each listener answers at those of the paths that it has.
fn survey(studio: &Studio<'_>, installation: &Installation, paths: &BTreeSet<String>) -> Result<Value> {
    let registry = Listener::Port(&studio.node, REGISTRY_PORT);
    let listeners = [
        ("operator's health", Listener::Address(installation.operator.http)),
        ("live page", Listener::Address(installation.operator.page)),
        ("sidecar's health", Listener::Port(&studio.node, HEALTH_PORT)),
        ("NMOS Node API", Listener::Port(&studio.node, NODE_API_PORT)),
        ("NMOS registry", registry),
        ("NMOS registry's local API", Listener::Socket(&installation.registry.socket)),
        ("local API", Listener::Socket(&installation.sidecar.socket)),
    ];
    let mut survey = json!({"webhook": shape(&admit_pod()?)});
    // `POST /v1/leave` withdraws the sidecar's program and its NMOS Node, so every GET comes before any POST.
    let trust = json!({"id": KRILL_ID}).to_string();
    for (method, body) in [("GET", ""), ("POST", &trust)] {
        for (name, listener) in listeners {
            for path in paths {
                let response = listener.request(method, path, body)?;
                if ![NOT_FOUND, METHOD_NOT_ALLOWED].contains(&response.status) {
                    survey[name][format!("{method} {path}")] = describe(&response);
                }
            }
        }
    }
    survey["NMOS client"] = use_registry(registry)?;
    Ok(survey)
}

/// Uses the registry's routes that no listing leads to, in each version, as a Node and a controller do.
fn use_registry(registry: Listener<'_>) -> Result<Value> {
    let mut answers = json!({});
    for (number, version) in NMOS_VERSIONS.into_iter().enumerate() {
        let mut request = |name: &str, method: &str, path: &str, body: &str| {
            let response = registry.request(method, path, body)?;
            answers[format!("{version} {method} {name}")] = describe(&response);
            ensure!(response.status != NOT_FOUND, "{method} {path} was not found");
            Ok(response)
        };
        let registration = format!("/x-nmos/registration/{version}");
        for body in nmos::tree(number, version) {
            request(&body["type"].to_string(), "POST", &format!("{registration}/resource"), &body.to_string())?;
        }
        let node = nmos::id(number, 0);
        for method in ["POST", "GET"] {
            request("health", method, &format!("{registration}/health/nodes/{node}"), "")?;
        }
        for method in ["GET", "DELETE"] {
            request("resource", method, &format!("{registration}/resource/nodes/{node}"), "")?;
        }

        let subscriptions = format!("/x-nmos/query/{version}/subscriptions");
        let terms = json!({"max_update_rate_ms": 100, "resource_path": "/nodes", "params": {}, "persist": true});
        let created: Value =
            serde_json::from_str(&request("subscription", "POST", &subscriptions, &terms.to_string())?.body)?;
        let subscription = format!("{subscriptions}/{}", created["id"].as_str().context("the subscription has no id")?);
        request("WebSocket", "GET", &format!("{subscription}/ws"), "")?;
        for method in ["GET", "DELETE"] {
            request("subscription", method, &subscription, "")?;
        }
    }
    Ok(answers)
}

fn describe(response: &Response) -> Value {
    let mut description = json!({"status": response.status, "content type": response.content_type});
    // The live page's stream mixes several kinds of event, in no fixed order, and only the page itself reads it.
    if let Ok(body) = serde_json::from_str::<Value>(&response.body)
        && (response.content_type != "text/event-stream" || body.is_array() || body.get(KRILL_ID).is_some())
    {
        description["fields"] = shape(&body);
    }
    description
}

/// The path of each field in a JSON value, with its type. The items of an array share one path.
fn shape(value: &Value) -> Value {
    let mut fields = json!({});
    add_fields("", value, &mut fields);
    fields
}

fn add_fields(path: &str, value: &Value, fields: &mut Value) {
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    fields[format!("{path}: {kind}")] = true.into();
    for item in items(value) {
        add_fields(&format!("{path}[]"), item, fields);
    }
    // Which reasons datagrams have been dropped for, and who last wrote an object, are a matter of timing.
    if path.ends_with(".dropped") || path.ends_with(".managedFields[]") {
        return;
    }
    for (key, member) in members(value) {
        add_fields(&format!("{path}.{key}"), member, fields);
    }
}
