//! The custom resources: their definitions, and objects that were stored under the released ones.

use std::fs;

use anyhow::{Context, Result, bail};
use lanyard_crds::{PeerNode, Site, SiteLink};
use lanyard_e2e::{Cluster, Lab, scenarios};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::build::Build;
use crate::compare::{ensure_kept, ensure_none, items, members};

scenarios![the_definitions_allow_all_that_they_allowed, stored_objects_open_whole];

const OBJECTS: &str = include_str!("objects.yaml");
const DEFINITIONS: &str = "charts/lanyard/files/crds";

/// Each released CRD, and today's with the same file name.
fn definitions() -> Result<Vec<(Value, Value)>> {
    let mut pairs = Vec::new();
    for entry in Build::Released.source(DEFINITIONS).read_dir()? {
        let name = entry?.file_name();
        let read = |build: Build| -> Result<Value> {
            Ok(serde_yaml::from_str(&fs::read_to_string(build.source(DEFINITIONS).join(&name))?)?)
        };
        pairs.push((read(Build::Released)?, read(Build::Current)?));
    }
    Ok(pairs)
}

fn the_definitions_allow_all_that_they_allowed(_: &Lab) -> Result<()> {
    let mut differences = Vec::new();
    for (released, current) in definitions()? {
        ensure_kept(&released["spec"]["names"], &current["spec"]["names"])?;
        ensure_kept(&released["spec"]["scope"], &current["spec"]["scope"])?;
        for version in items(&released["spec"]["versions"]) {
            let name = format!("{} {}", released["spec"]["names"]["kind"], version["name"]);
            let is_same = |other: &&Value| other["name"] == version["name"] && other["served"] == true;
            let current_version = items(&current["spec"]["versions"]).iter().find(is_same);
            let current_version = current_version.with_context(|| format!("{name} is not served"))?;
            for field in items(&version["selectableFields"]) {
                if !items(&current_version["selectableFields"]).contains(field) {
                    differences.push(format!("{name} cannot be selected by {field}"));
                }
            }
            compare_schemas(&name, schema_of(version), schema_of(current_version), &mut differences);
        }
    }
    ensure_none(&differences)
}

fn schema_of(version: &Value) -> &Value {
    &version["schema"]["openAPIV3Schema"]
}

/// Notes each way in which `current` refuses, or reads differently, a value that `released` allows.
fn compare_schemas(path: &str, released: &Value, current: &Value, differences: &mut Vec<String>) {
    if current.is_null() {
        return differences.push(format!("{path} is missing"));
    }
    let mut check = |key: &str, is_compatible: &dyn Fn(&Value, &Value) -> bool| {
        if released[key] != current[key] && !is_compatible(&released[key], &current[key]) {
            differences.push(format!("{path}: its {key} was {}, and is {}", released[key], current[key]));
        }
    };
    // An enum may not even grow, because a released daemon takes an object that it cannot read for deleted.
    for key in ["type", "format", "default", "enum", "nullable", "x-kubernetes-list-type"] {
        check(key, &|_, _| false);
    }
    check("pattern", &|_, new| new.is_null());
    for key in ["maximum", "maxLength", "maxItems", "maxProperties"] {
        check(key, &|old, new| new.is_null() || (old.is_number() && new.as_f64() >= old.as_f64()));
    }
    for key in ["minimum", "minLength", "minItems", "minProperties"] {
        check(key, &|old, new| new.as_f64() <= old.as_f64());
    }
    check("required", &|old, new| items(new).iter().all(|name| items(old).contains(name)));
    check("x-kubernetes-validations", &|old, new| {
        items(new).iter().all(|validation| items(old).iter().any(|known| known["rule"] == validation["rule"]))
    });

    for (name, field) in members(&released["properties"]) {
        compare_schemas(&format!("{path}.{name}"), field, &current["properties"][name], differences);
    }
    for key in ["items", "additionalProperties"] {
        if let Some(element) = released.get(key) {
            compare_schemas(&format!("{path}[]"), element, &current[key], differences);
        }
    }
}

fn stored_objects_open_whole(lab: &Lab) -> Result<()> {
    let objects = serde_yaml::Deserializer::from_str(OBJECTS).map(Value::deserialize).collect::<Result<Vec<_>, _>>()?;
    ensure_every_field_is_set(&objects)?;
    let file = lab.write("objects.yaml", OBJECTS)?;
    let cluster = Cluster::empty(lab)?;
    let store = || {
        cluster.kubectl(&format!("create -f {file}"))?;
        cluster.kubectl(&format!("apply --server-side --subresource status -f {file}"))
    };
    let read_back = || -> Result<()> {
        let list: Value = serde_json::from_str(&cluster.kubectl(&format!("get -f {file} -o json"))?)?;
        ensure_kept(&json!(objects), &list["items"])?;
        let decoded = items(&list["items"]).iter().map(through_rust_type).collect::<Result<Value>>()?;
        ensure_kept(&json!(objects), &decoded).context("in the Rust types")
    };

    Build::Released.install_chart(&cluster, "")?;
    store()?;
    Build::Current.install_chart(&cluster, "")?;
    read_back()?;
    // The API server does not validate what it already holds, so the objects are also created anew, as by a restore.
    cluster.kubectl(&format!("delete -f {file}"))?;
    store()?;
    read_back()
}

/// The object, after today's Rust type has read it and written it again.
fn through_rust_type(object: &Value) -> Result<Value> {
    fn round_trip<T: DeserializeOwned + Serialize>(object: &Value) -> Result<Value> {
        Ok(serde_json::to_value(T::deserialize(object)?)?)
    }
    match object["kind"].as_str() {
        Some("PeerNode") => round_trip::<PeerNode>(object),
        Some("Site") => round_trip::<Site>(object),
        Some("SiteLink") => round_trip::<SiteLink>(object),
        _ => bail!("{} has no Rust type", object["kind"]),
    }
}

fn ensure_every_field_is_set(objects: &[Value]) -> Result<()> {
    let mut unset = Vec::new();
    for (released, _) in definitions()? {
        let kind = &released["spec"]["names"]["kind"];
        let of_kind: Vec<&Value> = objects.iter().filter(|object| object["kind"] == *kind).collect();
        find_unset_fields(&kind.to_string(), schema_of(&released["spec"]["versions"][0]), &of_kind, &mut unset);
    }
    anyhow::ensure!(unset.is_empty(), "objects.yaml must set {unset:?}");
    Ok(())
}

/// Notes each field of `schema` that none of `values` has.
fn find_unset_fields(path: &str, schema: &Value, values: &[&Value], unset: &mut Vec<String>) {
    if values.is_empty() {
        return unset.push(path.to_owned());
    }
    for (name, field) in members(&schema["properties"]) {
        let field_values: Vec<&Value> = values.iter().filter_map(|value| value.get(name)).collect();
        find_unset_fields(&format!("{path}.{name}"), field, &field_values, unset);
    }
    if let Some(element) = schema.get("items") {
        let elements: Vec<&Value> = values.iter().flat_map(|value| items(value)).collect();
        find_unset_fields(&format!("{path}[]"), element, &elements, unset);
    }
}
