//! The parts that every subcommand which listens on the LAN has.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use clap::ArgMatches;
use lanyard_telemetry::Readiness;
use lanyard_telemetry::metrics::Registry;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::options::{Discovery, Lan};
use crate::net::{Attached, Networks, Traffic, host};
use crate::peers::{MAX_IGNORE_RULES, Table};
use crate::protocols::{Context, Protocols};
use crate::{api, reflector};

pub struct Shared {
    pub table: Arc<Table>,
    pub traffic: Traffic,
    pub protocols: Protocols,
    pub attached: watch::Receiver<Attached>,
    reflector_metrics: reflector::Metrics,
}

/// Makes the parts. The networks are not started yet, and the registry has every metric that a sidecar has.
pub fn prepare(lan: &Lan) -> anyhow::Result<(Shared, Networks, Registry)> {
    anyhow::ensure!(lan.ignore.len() <= MAX_IGNORE_RULES, "--ignore takes at most {MAX_IGNORE_RULES} rules");
    // Each network has several sockets and a watch, and each Cortex topic, remote peer and NMOS Node a connection.
    host::allow_many_files()?;
    let networks = Networks::new(&lan.interface)?;
    let mut registry = Registry::with_prefix("lanyard");
    let shared = Shared {
        traffic: Traffic::new(&mut registry),
        table: Table::new(lan.network.clone(), lan.ignore.clone(), &mut registry),
        reflector_metrics: reflector::Metrics::new(&mut registry),
        protocols: Protocols::new(&mut registry),
        attached: networks.attached(),
    };
    Ok((shared, networks, registry))
}

impl Shared {
    /// What protocols are started with, where there is no pod to speak for.
    pub fn context(&self, discovery: &Discovery, flags: ArgMatches, shutdown: CancellationToken) -> Context {
        Context {
            flags,
            settings: discovery.settings(),
            table: self.table.clone(),
            traffic: self.traffic.clone(),
            malformed: self.protocols.malformed.clone(),
            attached: self.attached.clone(),
            shutdown,
            pod: None,
        }
    }

    /// The routes of the local API that only read.
    pub fn routes(&self) -> Router {
        api::routes(self.table.clone(), self.traffic.reports.clone())
    }

    pub fn reflector_inputs(&self, hearing: reflector::Hearing, readiness: Readiness) -> reflector::Inputs {
        reflector::Inputs {
            table: self.table.clone(),
            reports: self.traffic.reports.clone(),
            attached: self.attached.clone(),
            hearing,
            scopes: BTreeMap::new(),
            started: Instant::now(),
            readiness,
            metrics: self.reflector_metrics.clone(),
        }
    }
}
