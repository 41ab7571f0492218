//! The system under test: a cluster with two operators and three Nodes, a linked site, and devices on both LANs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device};
use lanyard_e2e::sites::{End, World};
use lanyard_e2e::{Cluster, Host, Lab, Lan, traffic, wait_for, wait_until};

use crate::client::Client;

/// How often devices announce. With a longer interval, all three sidecars would sometimes miss a device at 30% loss,
/// and rightly report it lost.
const INTERVAL: Duration = Duration::from_secs(3);
/// How many devices stay on the cluster's LAN for the whole run.
const STEADY: usize = 200;
/// How many devices stay at the linked site for the whole run.
const REMOTE: usize = 20;
const OPERATOR_FLAGS: &str = "--retention 20s";
/// The DNS name of the device that changes its address.
pub const ROAMER: &str = "0.roamer.local.peers.internal";

pub struct System<'a> {
    pub cluster: Cluster<'a>,
    pub lan: Lan,
    pub client: Client,
    pub operators: Vec<Operator>,
    pub nodes: Vec<Host>,
    /// Each Node's sidecar, while it runs.
    pub sidecars: Vec<Option<Sidecar>>,
    /// A media pod's sidecar on the second Node, which stands by while that Node's observer works.
    pub injected: Option<Sidecar>,
    /// The end on the cluster's LAN, and then the other.
    pub link: [End; 2],
    /// The host of a device that changes its address.
    pub roamer: Host,
    /// The host of most devices.
    pub host: Host,
    /// The host of the devices at the linked site.
    pub remote: Host,
    /// The device that the next fault replaces, and its number. Each replacement has the next number.
    short_lived: (usize, Announcing),
    /// The devices that keep coming and going.
    churn: Option<Announcing>,
    steady: Vec<Announcing>,
}

impl<'a> System<'a> {
    pub fn start(lab: &'a Lab) -> Result<Self> {
        let cluster = Cluster::with_chart(lab)?;
        let world = World::new(lab)?;
        let here = world.site(1)?;
        let there = world.site(2)?;
        let host = lab.host(&here.lan, 40)?;
        let roamer = lab.host(&here.lan, 50)?;
        let remote = lab.host(&there.lan, 40)?;
        remote.serve(Device::new("").port, traffic::serve)?;
        let crowds = [(&host, "steady", STEADY), (&roamer, "roamer", 1), (&remote, "remote", REMOTE)];
        let announce = |(host, namespace, count)| Announcing::spread(INTERVAL, host, &Device::crowd(namespace, count));
        let mut system = Self {
            steady: crowds.into_iter().map(announce).collect::<Result<_>>()?,
            churn: Some(churn(&host)?),
            nodes: (11..14).map(|n| cluster.node(&here.lan, n)).collect::<Result<_>>()?,
            link: world.link(&here, &there, "")?,
            sidecars: vec![None, None, None],
            injected: None,
            operators: Vec::new(),
            short_lived: start_short_lived(&host, 0)?,
            client: Client::start(),
            lan: here.lan,
            cluster,
            roamer,
            host,
            remote,
        };
        for _ in 0..2 {
            system.start_operator()?;
        }
        for n in 0..3 {
            system.start_sidecar(n)?;
        }
        system.injected = Some(Sidecar::start(&system.cluster, &system.nodes[1], "--node node-1")?);

        let client = &system.client;
        let gateway = system.remote_endpoint("remote:0")?.ip().to_string();
        for n in 0..STEADY {
            client.expect(&format!("{n}.steady.local.peers.internal"), "192.168.1.40")?;
        }
        for n in 0..REMOTE {
            client.expect(&format!("{n}.remote.site-2.peers.internal"), &gateway)?;
        }
        client.expect(ROAMER, "192.168.1.50")?;
        client.expect(&short_lived_name(0), "192.168.1.40")?;
        // After 30 s the first of the passing devices have been deleted, and every table has its full size.
        system.run_for(30)?;
        Ok(system)
    }

    pub fn start_operator(&mut self) -> Result<()> {
        let operator = Operator::start(&self.cluster, OPERATOR_FLAGS)?;
        self.client.add_replica(operator.dns);
        self.operators.push(operator);
        Ok(())
    }

    pub fn start_sidecar(&mut self, n: usize) -> Result<()> {
        self.sidecars[n] = Some(Sidecar::start(&self.cluster, &self.nodes[n], &observer_flags(n))?);
        Ok(())
    }

    /// Waits until the media pod's sidecar stands by, or until it does not.
    pub fn wait_for_standby(&self, stands_by: bool) -> Result<()> {
        let injected = self.injected.as_ref().context("it is never killed")?;
        let what = format!("the media pod's sidecar has lanyard_standby {}", u64::from(stands_by));
        wait_until(&what, || Ok(injected.metric("lanyard_standby", &[])? == u64::from(stands_by)))
    }

    /// The leading replica's index in `operators`.
    pub fn leader(&self) -> Result<usize> {
        let leads = |operator: &Operator| operator.metric("lanyard_leader", &[]).is_ok_and(|value| value == 1);
        wait_for("a replica leads", || Ok(self.operators.iter().position(leads)))
    }

    /// Waits until the first sidecar hears a peer of the linked site, and returns where to connect to it.
    pub fn remote_endpoint(&self, name: &str) -> Result<SocketAddr> {
        self.sidecars[0].as_ref().context("it is never killed")?.endpoint_of(&format!("2:{name}"))
    }

    /// Lets about this many seconds pass, and fails if the client has had a wrong answer.
    pub fn run_for(&self, seconds: u64) -> Result<()> {
        self.steady[0].wait_for_rounds(seconds / INTERVAL.as_secs())?;
        self.client.checked()?;
        Ok(())
    }

    /// Silences the short-lived device, and starts the next one.
    pub fn replace_a_device(&mut self) -> Result<()> {
        self.client.allow(&short_lived_name(self.short_lived.0), "");
        self.short_lived = start_short_lived(&self.host, self.short_lived.0 + 1)?;
        Ok(())
    }

    /// Waits until DNS has the last device that arrived, and not the one that it replaced.
    pub fn wait_for_recovery(&self) -> Result<()> {
        self.client.expect(&short_lived_name(self.short_lived.0), "192.168.1.40")?;
        self.client.expect(&short_lived_name(self.short_lived.0 - 1), "")
    }

    /// Each daemon's private memory in MB, by process id.
    pub fn private_memory(&self) -> Result<BTreeMap<u32, f64>> {
        let sidecars =
            self.sidecars.iter().flatten().chain(&self.injected).chain(self.link.iter().map(|end| &end.gateway));
        let all = sidecars.map(|each| &each.process).chain(self.operators.iter().map(|each| &each.process));
        all.map(|process| Ok((process.id(), process.memory()?.private))).collect()
    }

    /// Waits until only the live peers have objects, and says how many answers were checked.
    pub fn finish(mut self) -> Result<usize> {
        self.churn = None;
        // The other four are the roamer, one short-lived device, and both gateways.
        let live = STEADY + REMOTE + 4;
        wait_until("the passing devices are lost", || {
            let sidecars = self.sidecars.iter().flatten().chain(&self.injected);
            let heard = sidecars.map(Sidecar::peers_heard).collect::<Result<Vec<_>>>()?;
            ensure!(heard == [live as u64; 4], "the sidecars hear {heard:?}");
            Ok(true)
        })?;
        self.cluster.wait_for_online(live)?;
        self.client.checked()
    }
}

/// The flags of Node `n`'s observer.
pub fn observer_flags(n: usize) -> String {
    format!("--node node-{n} --observer node.node-{n}")
}

/// Starts short-lived device number `n`. It first announces after half an interval, when the fault has begun.
fn start_short_lived(host: &Host, n: usize) -> Result<(usize, Announcing)> {
    let packet = Device::new(format!("mortal:{n}")).packet();
    let announcing = Announcing::in_turns(INTERVAL, host, vec![vec![], vec![packet]])?;
    Ok((n, announcing))
}

fn short_lived_name(n: usize) -> String {
    format!("{n}.mortal.local.peers.internal")
}

/// Five new devices a second, each of which says goodbye two seconds later.
fn churn(host: &Host) -> Result<Announcing> {
    let device = |n| Device::version_2(&format!("passing:{n}"), 1);
    let turns = (0..10_000).map(|n| vec![device(n + 10).packet(), device(n).goodbye().packet()]);
    Announcing::in_turns(Duration::from_secs(2000), host, turns.collect())
}
