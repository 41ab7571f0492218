//! A real Prometheus, with the chart's alerting rules.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::process::{Process, command, output};
use crate::{Lab, programs, wait_until};

const ADDRESS: &str = "127.0.0.1:9990";

/// A running Prometheus. A lab can have one.
pub struct Prometheus {
    _process: Process,
}

impl Prometheus {
    /// Scrapes the targets every second, with each one's address as its `pod`. The rules' minutes become seconds.
    pub fn start(lab: &Lab, targets: &[SocketAddr]) -> Result<Self> {
        let rules = std::fs::read_to_string(programs::source("charts/lanyard/files/alerts.yaml"))?;
        let quicken = |line: &str| match line.strip_suffix('m') {
            Some(start) if start.trim_start().starts_with("for:") => format!("{start}s\n"),
            _ => format!("{}\n", line.replace("m])", "s])")),
        };
        let rules = lab.write("alerts.yaml", rules.lines().map(quicken).collect::<String>())?;
        let as_pod = json!([{"source_labels": ["__address__"], "target_label": "pod"}]);
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [rules],
            "scrape_configs": [{"job_name": "lanyard", "static_configs": [{"targets": targets}], "relabel_configs": as_pod}],
        });
        let flags = [
            format!("--config.file={}", lab.write("prometheus.yaml", config.to_string())?),
            format!("--storage.tsdb.path={}", lab.path("prometheus").display()),
            format!("--web.listen-address={ADDRESS}"),
        ];
        let prometheus = Self { _process: lab.start("prometheus", &mut command("prometheus", flags)?)? };
        wait_until("Prometheus scrapes every target", || Ok(prometheus.query("up == 1")?.len() == targets.len()))?;
        Ok(prometheus)
    }

    /// The series that an expression has now, each with its `metric` and its `value`.
    pub fn query(&self, expression: &str) -> Result<Vec<Value>> {
        let answer = get("query", &["--data-urlencode", &format!("query={expression}")])?;
        Ok(serde_json::from_value(answer["result"].clone())?)
    }

    /// Waits until exactly these alerts fire, given in sorted order and without the `Lanyard` in their names.
    pub fn wait_for_names(&self, expected: &[&str]) -> Result<()> {
        wait_until(&format!("the alerts are {expected:?}"), || {
            let series = self.query(r#"count by (alertname) (ALERTS{alertstate="firing"})"#)?;
            let names = series.iter().filter_map(|it| it["metric"]["alertname"].as_str()?.strip_prefix("Lanyard"));
            let mut names: Vec<&str> = names.collect();
            names.sort();
            ensure!(names == expected, "they are {names:?}");
            Ok(true)
        })
    }

    /// The summaries of the firing alerts of this name, in sorted order.
    pub fn firing(&self, name: &str) -> Result<Vec<String>> {
        let alerts: Vec<Value> = serde_json::from_value(get("alerts", &[])?["alerts"].take())?;
        let firing = alerts.iter().filter(|alert| alert["labels"]["alertname"] == name && alert["state"] == "firing");
        let mut summaries: Vec<String> =
            firing.filter_map(|alert| alert["annotations"]["summary"].as_str()).map(str::to_owned).collect();
        summaries.sort();
        Ok(summaries)
    }

    /// Waits until the alerts of this name are as many as `texts`, and each one's summary has its text.
    pub fn wait_for_alerts(&self, name: &str, texts: &[&str]) -> Result<()> {
        wait_until(&format!("{name} fires for {texts:?}"), || {
            let firing = self.firing(name)?;
            let is_expected =
                firing.len() == texts.len() && firing.iter().zip(texts).all(|(it, text)| it.contains(text));
            ensure!(is_expected, "it fires as {firing:?}");
            Ok(true)
        })
    }
}

/// The `data` that a route of the API answers with.
fn get(route: &str, flags: &[&str]) -> Result<Value> {
    let mut curl = command("curl", ["-sS", "--max-time", "10", "--get", &format!("http://{ADDRESS}/api/v1/{route}")])?;
    let mut answer: Value = serde_json::from_str(&output(curl.args(flags), "")?)?;
    ensure!(answer["status"] == "success", "{answer}");
    Ok(answer["data"].take())
}
