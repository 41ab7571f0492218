//! Two real nodes, with containerd, a kubelet, kube-proxy and CoreDNS, for a [`Cluster`].
//!
//! They are node1 and node2, at .11 and .12 on the media LAN. [`families`](crate::families) has their other addresses.

use std::{fmt, fs};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use crate::families::{Family, each};
use crate::process::{Process, command, output, run};
use crate::{Cluster, Host, Lan, programs, wait_until};

/// The error for a machine that cannot run a node. It is not a fault of Lanyard's.
#[derive(Clone, Debug)]
pub struct NoNode(String);

impl fmt::Display for NoNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a Kubernetes node cannot start here: {}", self.0)
    }
}

impl std::error::Error for NoNode {}

/// Why a node cannot start here, if that is known without trying. Call it before entering a user namespace.
pub fn obstacle() -> Option<NoNode> {
    if !nix::unistd::geteuid().is_root() {
        return Some(NoNode("it needs root".to_owned()));
    }
    let missing = ["buildah", "busybox", "runc", "conntrack"].into_iter().find(|name| programs::path(name).is_err());
    missing.map(|name| NoNode(format!("{name} is not installed")))
}

/// The two nodes, with the scheduler and the controller manager. Dropping it stops them all.
pub struct Nodes {
    pub hosts: Vec<Host>,
    nodes: Vec<Process>,
    _controllers: Vec<Process>,
}

impl Nodes {
    /// Builds the images, and starts both nodes on `media`. The error is a [`NoNode`] if they never become ready.
    /// Each of the programs `others` also gets an image, `localhost/<name>:test`.
    pub fn start(cluster: &Cluster<'_>, media: &Lan, others: &[&str]) -> Result<Self> {
        let lab = cluster.lab;
        let script = |name: &str| programs::source(&format!("e2e/cluster/{name}")).display().to_string();
        let images = lab.path("images");
        let kubeconfig = lab.path("admin.kubeconfig");
        fs::create_dir(&images)?;
        let built = programs::path("lanyard-sidecar")?.with_file_name("");
        output(command(&script("images.sh"), [&images, &built])?.args(others).env("HOME", lab.path("")), "")?;

        let controller = |name: &str, flags: &str| {
            let flags = format!("--kubeconfig=admin.kubeconfig --leader-elect=false --secure-port=0 {flags}");
            lab.start(name, command(name, flags.split_whitespace())?.current_dir(lab.path("")))
        };
        let manager_flags =
            "--root-ca-file=ca.crt --service-account-private-key-file=accounts.key --flex-volume-plugin-dir=plugins";
        let controllers =
            vec![controller("kube-controller-manager", manager_flags)?, controller("kube-scheduler", "")?];
        let mut nodes = Self { hosts: Vec::new(), nodes: Vec::new(), _controllers: controllers };
        for (n, other) in [(1, 2), (2, 1)] {
            let host = lab.host(media, 10 + n)?;
            host.plug("cluster", &cluster.network, 10 + n)?;
            for &family in &cluster.families {
                if family == Family::V6 {
                    host.run(&format!("ip address add {}/64 dev cluster nodad", family.host(10 + n)))?;
                    host.run("sysctl -qw net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0")?;
                }
                host.run(&format!("ip route add default via {}", family.host(1)))?;
                host.run(&format!("ip route add {} via {}", family.pods_of(other), family.host(10 + other)))?;
                run(&format!("ip route add {} via {}", family.pods_of(n), family.host(10 + n)))?;
            }
            // Without this, a LAN device could not answer a pod.
            host.add_rule("nat", "postrouting", "ip saddr 10.244.0.0/16 oifname media masquerade")?;
            let arguments = [lab.path(&format!("node{n}")), n.to_string().into(), kubeconfig.clone(), images.clone()];
            let mut node = command(&script("node.sh"), arguments)?;
            node.env("NODE_ADDRESSES", each(&cluster.families, |family| family.host(10 + n)));
            node.env("POD_SUBNETS", each(&cluster.families, |family| family.pods_of(n)));
            node.env("ALL_POD_SUBNETS", each(&cluster.families, Family::all_pods));
            node.env("CLUSTER_DNS", cluster.families[0].service(10));
            let node = host.enter(|| lab.start("node", &mut node))?;
            nodes.nodes.push(node);
            nodes.hosts.push(host);
        }

        cluster.apply(&coredns(cluster)?)?;
        let is_up = || {
            let deployment = cluster.json("/apis/apps/v1/namespaces/kube-system/deployments/coredns")?;
            Ok(deployment["status"]["readyReplicas"] == 1)
        };
        wait_until("CoreDNS runs", is_up).context(NoNode("it ran no pod".to_owned()))?;
        wait_until("both nodes are ready", || Ok(cluster.kubectl("get nodes")?.matches(" Ready ").count() == 2))?;
        Ok(nodes)
    }

    /// Adds a server block to CoreDNS's configuration, and restarts it.
    pub fn add_stub_zone(&self, cluster: &Cluster<'_>, block: &str) -> Result<()> {
        cluster.apply(&coredns(cluster)?.replace("    # STUB ZONES", block))?;
        cluster.kubectl("rollout restart --namespace kube-system deployment/coredns")?;
        cluster.kubectl("rollout status --namespace kube-system deployment/coredns --timeout 2m")?;
        Ok(())
    }
}

/// CoreDNS's manifests, with an address of the cluster's primary family.
fn coredns(cluster: &Cluster<'_>) -> Result<String> {
    let manifests = fs::read_to_string(programs::source("e2e/cluster/coredns.yaml"))?;
    Ok(manifests.replace(&Family::V4.service(10), &cluster.families[0].service(10)))
}

impl Drop for Nodes {
    /// A node removes its cgroups only if it is asked to stop.
    fn drop(&mut self) {
        for node in &mut self.nodes {
            if node.signal(Signal::SIGTERM).is_ok() {
                let _ = node.wait();
            }
        }
    }
}
