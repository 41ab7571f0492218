//! The chart's values, as the release's schema lists them, and upgrades from the released chart.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, bail, ensure};
use lanyard_e2e::process::run;
use lanyard_e2e::{Cluster, Lab, scenarios};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::build::Build;
use crate::compare::{ensure_kept, items, members};

scenarios![every_value_keeps_its_default, every_value_is_accepted_and_used, helm_upgrades_the_released_chart];

/// The start of each made-up text value. The rest is the value's path, so that it can be found in the manifests.
const MARKER: &str = "marked";
/// The longest list of choices in the released schema has this many, so that this many rounds try every choice.
const ROUNDS: usize = 5;

fn read_yaml(build: Build, file: &str) -> Result<Value> {
    Ok(serde_yaml::from_str(&fs::read_to_string(build.source("charts/lanyard").join(file))?)?)
}

fn every_value_keeps_its_default(_: &Lab) -> Result<()> {
    let released = read_yaml(Build::Released, "values.yaml")?;
    let mut current = read_yaml(Build::Current, "values.yaml")?;
    // The list of protocols may grow, to find more devices. It must still start with the released ones.
    let released_count = released["sidecar"]["protocols"].as_array().context("the release lists no protocols")?.len();
    current["sidecar"]["protocols"].as_array_mut().context("it lists no protocols")?.truncate(released_count);
    // A write rate may rise, which only makes peers appear sooner.
    for component in ["operator", "sidecar"] {
        let earlier = &released[component]["writeRate"];
        ensure!(current[component]["writeRate"].as_u64() >= earlier.as_u64(), "{component}.writeRate has fallen");
        current[component]["writeRate"] = earlier.clone();
    }
    ensure_kept(&released, &current)
}

fn every_value_is_accepted_and_used(lab: &Lab) -> Result<()> {
    for round in 0..ROUNDS {
        let file = lab.write("values.json", all_values(round)?.to_string())?;
        let render = |build: Build| {
            let chart = build.source("charts/lanyard");
            let manifests = run(&format!("helm template lanyard {} --values {file}", chart.display()))?;
            outline(&manifests)
        };
        let released = render(Build::Released)?;
        ensure!(released.to_string().contains(MARKER), "the released chart used no value");
        ensure_kept(&released, &render(Build::Current)?).with_context(|| format!("with the values in {file}"))?;
    }
    Ok(())
}

/// Each object in the manifests, with the marked values that it holds.
fn outline(manifests: &str) -> Result<Value> {
    let mut outline = json!({});
    for document in serde_yaml::Deserializer::from_str(manifests) {
        let object = Value::deserialize(document)?;
        let (Some(kind), Some(name)) = (object["kind"].as_str(), object["metadata"]["name"].as_str()) else { continue };
        let text = object.to_string();
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let marked: BTreeSet<&str> = words.filter(|word| word.starts_with(MARKER)).collect();
        outline[format!("{kind} {name}")] = marked.into_iter().map(|word| (word, true)).collect();
    }
    Ok(outline)
}

/// Every value in the released schema. Each round takes the next of a value's choices.
fn all_values(round: usize) -> Result<Value> {
    let schema = read_yaml(Build::Released, "values.schema.json")?;
    Sampler { definitions: &schema["definitions"], round }.sample(MARKER, &schema)
}

struct Sampler<'a> {
    definitions: &'a Value,
    round: usize,
}

impl Sampler<'_> {
    /// A value that `schema` allows. `path` is the marker followed by the keys that lead to it.
    fn sample(&self, path: &str, schema: &Value) -> Result<Value> {
        if let Some(reference) = schema["$ref"].as_str() {
            return self.sample(path, &self.definitions[reference.trim_start_matches("#/definitions/")]);
        }
        if schema["enum"].is_array() {
            return self.choose(items(&schema["enum"]));
        }
        let kind =
            if schema["type"].is_array() { self.choose(items(&schema["type"]))? } else { schema["type"].clone() };
        match kind.as_str() {
            Some("boolean") => self.choose(&[true, false]),
            Some("integer") => {
                if schema["pattern"].as_str().is_some_and(|pattern| pattern.contains("ms|s|m")) {
                    return Ok(json!(30));
                }
                let limits: Vec<&Value> = ["minimum", "maximum"].iter().filter_map(|key| schema.get(key)).collect();
                if limits.is_empty() { Ok(json!(7)) } else { self.choose(&limits) }
            }
            Some("string") => self.text(path, schema),
            Some("array") => Ok(json!([self.sample(path, &schema["items"])?])),
            Some("object") => self.object(path, schema),
            _ => bail!("{path} has the unknown type {kind}"),
        }
    }

    fn object(&self, path: &str, schema: &Value) -> Result<Value> {
        if schema.get("properties").is_none() {
            return Ok(json!({"example": path}));
        }
        let mut object = json!({});
        for (key, field) in members(&schema["properties"]) {
            object[key] = self.sample(&format!("{path}-{}", key.to_lowercase()), field)?;
        }
        Ok(object)
    }

    fn text(&self, path: &str, schema: &Value) -> Result<Value> {
        let Some(pattern) = schema["pattern"].as_str() else { return Ok(path.into()) };
        let alternatives = pattern.trim_start_matches("^(?i)(").trim_end_matches(")$");
        if alternatives.chars().all(|c| c.is_ascii_alphabetic() || c == '|') {
            return self.choose(&alternatives.split('|').collect::<Vec<_>>());
        }
        // Helm checks each of these against the released pattern, when it renders the released chart.
        match path.rsplit('-').next() {
            Some("digest") => self.choose(&["", &format!("sha256:{}", "0".repeat(64))]),
            Some("otlpendpoint") => Ok(format!("http://{path}:4318").into()),
            Some("maxunavailable") => Ok("50%".into()),
            Some("mdnstypes") => self.choose(&["all", "_rtsp._tcp", "_printer._sub._http._tcp.local."]),
            Some("zone" | "namespaces" | "chirpgroups") => Ok(path.into()),
            // Helm refuses a duration that no release's daemon would start with.
            _ => self.choose(&["90s", "1m 30s", "0.1H"]),
        }
    }

    fn choose<T: Clone + serde::Serialize>(&self, choices: &[T]) -> Result<Value> {
        ensure!(choices.len() <= ROUNDS, "{} choices need as many rounds", choices.len());
        Ok(json!(choices[self.round % choices.len()]))
    }
}

/// `--reuse-values` renders today's templates with the released defaults, so a template must do without a new value.
fn helm_upgrades_the_released_chart(lab: &Lab) -> Result<()> {
    let cluster = Cluster::empty(lab)?;
    let values = "--set nmosRegistry.enabled=true,monitoring.dashboard.enabled=true,dns.zone=studio.internal,\
        sidecar.protocols={announce,mdns,chirp,cortex,krill},sidecar.chirpGroups={EdgeLab},sidecar.krillSecret=krill";
    for upgrade_flags in [values, "--reuse-values"] {
        Build::Released.install_chart(&cluster, values)?;
        cluster.kubectl(&format!("apply -f {}", Build::Released.source("examples/static-peer.yaml").display()))?;
        let before = installed_objects(&cluster)?;
        Build::Current.install_chart(&cluster, upgrade_flags)?;
        ensure_kept(&before, &installed_objects(&cluster)?)?;
        let operator = cluster.kubectl("get deployment lanyard-operator --namespace lanyard -o json")?;
        ensure!(operator.contains("--zone=studio.internal"), "the zone was lost by an upgrade with {upgrade_flags}");
        cluster.helm("uninstall lanyard")?;
    }
    Ok(())
}

/// The uid of each of the chart's objects, and of each PeerNode. An object that was made again has another.
fn installed_objects(cluster: &Cluster<'_>) -> Result<Value> {
    let manifests = cluster.lab.write("manifests.yaml", cluster.helm("get manifest lanyard")?)?;
    let mut uids = json!({});
    for selection in [&format!("-f {manifests}"), "peernodes"] {
        let list: Value = serde_json::from_str(&cluster.kubectl(&format!("get {selection} -o json"))?)?;
        ensure!(!items(&list["items"]).is_empty(), "`kubectl get {selection}` found nothing");
        for object in items(&list["items"]) {
            uids[format!("{} {}", object["kind"], object["metadata"]["name"])] = object["metadata"]["uid"].clone();
        }
    }
    Ok(uids)
}
