//! Loads any NMOS registry, and reports its rates and its memory.
//!
//! Usage: nmos-bench URL [NODES] [PID]
//!
//! It registers NODES Nodes (2,500) of six resources over eight connections, and then sends heartbeats for five
//! seconds. With the registry's PID, it reads its memory too. The registry must not collect Nodes during the run.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use lanyard_e2e::http::Connection;
use lanyard_e2e::nmos;

const CONNECTIONS: usize = 8;
const REGISTRATION: &str = "/x-nmos/registration/v1.3";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let url = arguments.first().context("usage: nmos-bench URL [NODES] [PID]")?;
    let address = url.trim().trim_start_matches("http://").split('/').next().unwrap_or_default();
    let nodes: usize = match arguments.get(1) {
        Some(count) => count.parse().context("NODES is not a number")?,
        None => 2500,
    };
    ensure!(nodes >= CONNECTIONS, "NODES must be at least {CONNECTIONS}");
    let report_memory = |when: &str| {
        if let Some(pid) = arguments.get(2) {
            println!("RSS {when}: {:.1} MiB", resident_mebibytes(pid)?);
        }
        anyhow::Ok(())
    };

    report_memory("idle")?;
    let post = |path: &str, body: &str| Connection::encode(address, "POST", &format!("{REGISTRATION}/{path}"), body);
    let tree = |n| nmos::tree(n, "v1.3").iter().map(|body| post("resource", &body.to_string())).collect();
    let registrations = rate(address, (0..nodes).map(tree).collect(), 201, Duration::ZERO)?;
    println!("registrations a second: {registrations:.0}");
    let heartbeat = |n| vec![post(&format!("health/nodes/{}", nmos::id(n, 0)), "")];
    let heartbeats = rate(address, (0..nodes).map(heartbeat).collect(), 200, Duration::from_secs(5))?;
    println!("heartbeats a second: {heartbeats:.0}");
    report_memory("loaded")?;

    let mut connection = Connection::open(address)?;
    for (name, query) in [("basic", "label=node-1"), ("RQL", "query.rql=eq(label,node-1)")] {
        let mut times = Vec::new();
        for _ in 0..21 {
            let start = Instant::now();
            let found = connection.get(&format!("/x-nmos/query/v1.3/nodes?{query}"))?.json()?;
            ensure!(found.as_array().is_some_and(|found| found.len() == 1), "the query gave {found}");
            times.push(start.elapsed());
        }
        times.sort();
        println!("{name} query by label, median: {:.2?}", times[10]);
    }
    Ok(())
}

/// Sends each Node's requests on one of the connections, again and again until `at_least` has passed.
/// Returns the requests a second. Every response must have the status `expected`.
fn rate(address: &str, by_node: Vec<Vec<Vec<u8>>>, expected: u16, at_least: Duration) -> Result<f64> {
    let start = Instant::now();
    let work = |first: usize| {
        let mut connection = Connection::open(address)?;
        let mut count = 0;
        while count == 0 || start.elapsed() < at_least {
            for request in by_node.iter().skip(first).step_by(CONNECTIONS).flatten() {
                let response = connection.exchange(request)?;
                ensure!(response.status == expected, "the registry answered {}: {}", response.status, response.body);
                count += 1;
            }
        }
        Ok(count)
    };
    let total: Result<usize> = thread::scope(|scope| {
        let threads: Vec<_> = (0..CONNECTIONS).map(|first| scope.spawn(move || work(first))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a connection panicked"))?).sum()
    });
    Ok(total? as f64 / start.elapsed().as_secs_f64())
}

fn resident_mebibytes(pid: &str) -> Result<f64> {
    let status =
        std::fs::read_to_string(format!("/proc/{pid}/status")).with_context(|| format!("there is no process {pid}"))?;
    let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
    let kibibytes: f64 = field.and_then(|text| text.parse().ok()).context("the process has no RSS")?;
    Ok(kibibytes / 1024.0)
}
