//! etcd and kube-apiserver, with RBAC, and the clients to use them.

use std::fmt::Debug;
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::{ListParams, PostParams};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Resource};
use lanyard_crds::{PeerNode, Phase, labels};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, IsCa, KeyPair};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::runtime::Runtime;

use crate::families::{self, Family};
use crate::lab::{Host, Lab, Lan};
use crate::process::{Process, command, output, run};
use crate::{programs, wait_for, wait_until};

/// The namespace in which the chart is installed.
pub const NAMESPACE: &str = "lanyard";
/// The API server's address, on the cluster's own network.
pub const API_SERVER: &str = "10.200.0.1:6443";

/// A Kubernetes control plane in a lab. Dropping it kills etcd and the API server.
pub struct Cluster<'a> {
    pub lab: &'a Lab,
    /// The network on which Nodes reach the API server.
    pub network: Lan,
    /// The families of its Nodes, pods and Services, the primary one first.
    pub families: Vec<Family>,
    api_server: Option<Process>,
    etcd: Option<Process>,
    /// The next Node's number on `network`.
    next_node: AtomicU8,
    /// The administrator's client. It works only inside `runtime`.
    pub client: Client,
    pub runtime: Runtime,
}

impl<'a> Cluster<'a> {
    /// A control plane with the chart installed. It has no kubelet, so the chart's pods never start.
    pub fn with_chart(lab: &'a Lab) -> Result<Self> {
        Self::with_values(lab, "")
    }

    /// Like [`Cluster::with_chart`], with more flags for Helm.
    pub fn with_values(lab: &'a Lab, values: &str) -> Result<Self> {
        let cluster = Self::empty(lab)?;
        let chart = programs::source("charts/lanyard");
        cluster.helm(&format!("install lanyard {} --create-namespace {values}", chart.display()))?;
        cluster.kubectl("wait --for=condition=Established crd --all")?;
        Ok(cluster)
    }

    /// A control plane with nothing installed.
    pub fn empty(lab: &'a Lab) -> Result<Self> {
        Self::with_families(lab, &[Family::V4])
    }

    /// Like [`Cluster::empty`], with other address families. The lab's own clients use IPv4 all the same.
    pub fn with_families(lab: &'a Lab, families: &[Family]) -> Result<Self> {
        let network = lab.lan("10.200.0")?;
        run(&format!("ip address add {}/24 dev {}", network.address(1), network.bridge))?;
        if families.contains(&Family::V6) {
            run(&format!("ip address add {}/64 dev {} nodad", Family::V6.host(1), network.bridge))?;
        }
        write_credentials(lab)?;
        let admin = json!({"client-certificate": lab.path("admin.crt"), "client-key": lab.path("admin.key")});
        let kubeconfig = Kubeconfig::read_from(write_kubeconfig(lab, "admin", API_SERVER, admin)?)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(async {
            let mut config = kube::Config::from_custom_kubeconfig(kubeconfig, &KubeConfigOptions::default()).await?;
            config.proxy_url = None;
            config.default_retry = false;
            anyhow::Ok(Client::try_from(config)?)
        })?;
        let mut cluster = Self {
            lab,
            network,
            families: families.to_vec(),
            api_server: None,
            etcd: None,
            next_node: 100.into(),
            client,
            runtime,
        };
        cluster.start_etcd()?;
        cluster.start_api_server()?;
        Ok(cluster)
    }

    /// Starts etcd, with the data that it had before, if any. It does not wait for etcd to be ready.
    pub fn start_etcd(&mut self) -> Result<()> {
        let data = self.lab.path("etcd").display().to_string();
        let mut etcd = command("etcd", ["--unsafe-no-fsync", "--log-level=warn", "--data-dir", &data])?;
        self.etcd = Some(self.lab.start("etcd", &mut etcd)?);
        Ok(())
    }

    /// Stops etcd with `kill -9`.
    pub fn kill_etcd(&mut self) {
        self.etcd = None;
    }

    /// Starts the API server, and waits until it is ready.
    pub fn start_api_server(&mut self) -> Result<()> {
        let address = self.families[0].host(1);
        let bound = if self.families[0] == Family::V4 { &address } else { "::" };
        let services = families::each(&self.families, Family::all_services);
        // Aggregator routing lets it call a webhook at the pod's address, with no kube-proxy beside it.
        let flags = format!(
            "--etcd-servers=http://127.0.0.1:2379 --bind-address={bound} --advertise-address={address}
            --tls-cert-file=server.crt --tls-private-key-file=server.key --client-ca-file=ca.crt
            --kubelet-client-certificate=admin.crt --kubelet-client-key=admin.key
            --kubelet-preferred-address-types=InternalIP --service-cluster-ip-range={services}
            --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key
            --service-account-issuer=https://kubernetes.default.svc --authorization-mode=RBAC
            --enable-aggregator-routing"
        );
        let mut api_server = command("kube-apiserver", flags.split_whitespace())?;
        self.api_server = Some(self.lab.start("kube-apiserver", api_server.current_dir(self.lab.path("")))?);
        wait_until("the API server is ready", || Ok(self.get("/readyz")? == "ok"))
    }

    /// Stops the API server with `kill -9`.
    pub fn kill_api_server(&mut self) {
        self.api_server = None;
    }

    /// The API server's process, if it runs.
    pub fn api_server(&self) -> Option<&Process> {
        self.api_server.as_ref()
    }

    /// A host on `lan` that can also reach the API server.
    pub fn node(&self, lan: &Lan, number: u8) -> Result<Host> {
        let host = self.lab.host(lan, number)?;
        host.plug("cluster", &self.network, self.next_node.fetch_add(1, Ordering::Relaxed))?;
        Ok(host)
    }

    /// Writes a kubeconfig with a token for one of the chart's ServiceAccounts, and returns its path.
    pub fn kubeconfig_for(&self, account: &str) -> Result<String> {
        let token = self.kubectl(&format!("create token {account} --namespace {NAMESPACE} --duration 720h"))?;
        let name = format!("{account}-{}", self.lab.next_serial());
        write_kubeconfig(self.lab, &name, API_SERVER, json!({"token": token.trim()}))
    }

    /// A command that runs a client such as kubectl or Helm as the administrator. `line` is split at whitespace.
    pub fn tool(&self, program: &str, line: &str) -> Result<Command> {
        let mut tool = command(program, line.split_whitespace())?;
        tool.env("KUBECONFIG", self.lab.path("admin.kubeconfig")).env("HOME", self.lab.path(""));
        Ok(tool)
    }

    /// Runs kubectl as the administrator, and returns what it printed.
    pub fn kubectl(&self, line: &str) -> Result<String> {
        output(&mut self.tool("kubectl", line)?, "")
    }

    /// A command that runs `kubectl lanyard` as the administrator.
    pub fn plugin(&self, line: &str) -> Result<Command> {
        let folder = programs::path("kubectl-lanyard")?.with_file_name("");
        let mut kubectl = self.tool("kubectl", &format!("lanyard {line}"))?;
        kubectl.env("PATH", format!("{}:{}", folder.display(), programs::search_path()));
        Ok(kubectl)
    }

    /// Runs `kubectl lanyard`, and returns its exit code and all that it printed.
    pub fn lanyard(&self, line: &str) -> Result<(i32, String)> {
        let output = self.plugin(line)?.output()?;
        let code = output.status.code().context("it was killed")?;
        let printed = String::from_utf8([output.stdout, output.stderr].concat())?;
        Ok((code, printed))
    }

    /// Runs a shell command in a pod's default container.
    pub fn exec(&self, namespace: &str, pod: &str, script: &str) -> Result<String> {
        let mut kubectl = self.tool("kubectl", &format!("exec --namespace {namespace} {pod} -- sh -c"))?;
        output(kubectl.arg(script), "")
    }

    /// Runs Helm in [`NAMESPACE`], and returns what it printed.
    pub fn helm(&self, line: &str) -> Result<String> {
        output(self.tool("helm", line)?.args(["--namespace", NAMESPACE]), "")
    }

    /// Gives manifests to `kubectl apply`.
    pub fn apply(&self, yaml: &str) -> Result<String> {
        output(&mut self.tool("kubectl", "apply -f -")?, yaml)
    }

    /// The body of the API server's response to a GET of `path`.
    pub fn get(&self, path: &str) -> Result<String> {
        let request = kube::core::Request::new(path).list(&ListParams::default())?;
        Ok(self.runtime.block_on(self.client.request_text(request))?)
    }

    /// The object or the list at an API path.
    pub fn json(&self, path: &str) -> Result<serde_json::Value> {
        Ok(serde_json::from_str(&self.get(path)?)?)
    }

    /// Lists every PeerNode.
    pub fn peers(&self) -> Result<Vec<PeerNode>> {
        let api = Api::<PeerNode>::all(self.client.clone());
        Ok(self.runtime.block_on(api.list(&ListParams::default()))?.items)
    }

    /// Creates objects of a kind that has no namespace, many at once.
    pub fn create_all<K>(&self, objects: impl IntoIterator<Item = K>) -> Result<()>
    where
        K: Resource<DynamicType = ()> + Clone + Debug + Serialize + DeserializeOwned,
    {
        let api = &Api::<K>::all(self.client.clone());
        let create = async |object| api.create(&PostParams::default(), &object).await.map(drop);
        let create_all = stream::iter(objects).map(Ok).try_for_each_concurrent(16, create);
        Ok(self.runtime.block_on(create_all)?)
    }

    /// Creates a headless Service in the namespace `default`, whose endpoints are the peers that `selector` matches.
    pub fn create_service(&self, name: &str, selector: &str) -> Result<()> {
        let metadata = json!({"name": name, "annotations": {labels::PEER_SELECTOR: selector}});
        let service = json!({"metadata": metadata, "spec": {"clusterIP": "None", "ports": [{"port": 80}]}});
        let api = Api::<Service>::namespaced(self.client.clone(), "default");
        self.runtime.block_on(api.create(&PostParams::default(), &serde_json::from_value(service)?))?;
        Ok(())
    }

    /// How many endpoints the slices of a Service in the namespace `default` have.
    pub fn endpoints_of(&self, service: &str) -> Result<usize> {
        Ok(self.slices_of(service)?.iter().map(|slice| slice.endpoints.len()).sum())
    }

    /// Waits until a Service in the namespace `default` has exactly these addresses, given in sorted order.
    pub fn wait_for_endpoints(&self, service: &str, expected: &[&str]) -> Result<()> {
        wait_until(&format!("the Service {service} leads to {expected:?}"), || {
            let slices = self.slices_of(service)?;
            let mut found: Vec<&String> =
                slices.iter().flat_map(|it| &it.endpoints).flat_map(|it| &it.addresses).collect();
            found.sort();
            ensure!(found == expected, "it leads to {found:?}");
            Ok(true)
        })
    }

    fn slices_of(&self, service: &str) -> Result<Vec<EndpointSlice>> {
        let api = Api::<EndpointSlice>::namespaced(self.client.clone(), "default");
        let of_service = ListParams::default().labels(&format!("kubernetes.io/service-name={service}"));
        Ok(self.runtime.block_on(api.list(&of_service))?.items)
    }

    /// Writes one of the chart's templates, such as `sidecar.json`, to a file, and returns its path.
    pub fn template_file(&self, name: &str) -> Result<String> {
        let templates = self.json("/api/v1/namespaces/lanyard/configmaps/lanyard-templates")?;
        let template = templates["data"][name].as_str().with_context(|| format!("the chart has no {name}"))?;
        self.lab.write(name, template)
    }

    /// The only PeerNode whose `spec.name` is `name`.
    pub fn peer(&self, name: &str) -> Result<PeerNode> {
        let mut named: Vec<PeerNode> = self.peers()?.into_iter().filter(|peer| peer.spec.name == name).collect();
        ensure!(named.len() == 1, "{} PeerNodes are named {name}", named.len());
        Ok(named.remove(0))
    }

    /// Waits until the peer has a current status in `phase`.
    pub fn wait_for_phase(&self, name: &str, phase: Phase) -> Result<PeerNode> {
        wait_for(&format!("{name} is {phase:?}"), || {
            let peer = self.peer(name)?;
            if phase_of(&peer) == Some(phase) { Ok(Some(peer)) } else { Ok(None) }
        })
    }

    /// Waits until there are `count` PeerNodes, all Online.
    pub fn wait_for_online(&self, count: usize) -> Result<Vec<PeerNode>> {
        wait_for(&format!("there are {count} PeerNodes, all Online"), || {
            let peers = self.peers()?;
            let online = peers.iter().filter(|peer| phase_of(peer) == Some(Phase::Online)).count();
            ensure!(peers.len() == count && online == count, "{online} of {} are", peers.len());
            Ok(Some(peers))
        })
    }

    /// How many pages of PeerNodes the API server has been asked for, since it started.
    pub fn peer_lists(&self) -> Result<u64> {
        Ok(sum(&self.get("/metrics")?, "apiserver_request_total", &["resource=\"peernodes\"", "verb=\"LIST\""]))
    }

    /// How many PeerNode writes the API server has been asked for, refused ones included.
    pub fn peer_writes(&self) -> Result<u64> {
        self.writes_of("peernodes")
    }

    /// The same as [`Cluster::peer_writes`], for the resource with this plural name.
    pub fn writes_of(&self, resource: &str) -> Result<u64> {
        let resource = format!("resource=\"{resource}\"");
        let metrics = self.get("/metrics")?;
        let count = |verb| sum(&metrics, "apiserver_request_total", &[&resource, &format!("verb=\"{verb}\"")]);
        Ok(["POST", "PUT", "PATCH", "APPLY", "DELETE"].map(count).iter().sum())
    }
}

/// The phase, if the status describes the current spec.
pub fn phase_of(peer: &PeerNode) -> Option<Phase> {
    let status = peer.status.as_ref()?;
    if status.observed_generation == peer.metadata.generation { status.phase } else { None }
}

/// Adds up the samples of a metric whose lines contain every one of `labels`.
pub fn sum(metrics: &str, name: &str, labels: &[&str]) -> u64 {
    let has_name = |line: &&str| line.split(['{', ' ']).next() == Some(name);
    let has_labels = |line: &&str| labels.iter().all(|label| line.contains(label));
    let value = |line: &str| line.rsplit(' ').next()?.parse::<f64>().ok();
    let total: f64 = metrics.lines().filter(has_name).filter(has_labels).filter_map(value).sum();
    total as u64
}

/// Writes `<name>.kubeconfig` in the lab's folder, and returns its path. `server` is `host:port`.
pub fn write_kubeconfig(lab: &Lab, name: &str, server: &str, user: serde_json::Value) -> Result<String> {
    let cluster = json!({"server": format!("https://{server}"), "certificate-authority": lab.path("ca.crt")});
    let kubeconfig = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": "lab",
        "clusters": [{"name": "lab", "cluster": cluster}],
        "users": [{"name": "user", "user": user}],
        "contexts": [{"name": "lab", "context": {"cluster": "lab", "user": "user"}}],
    });
    lab.write(&format!("{name}.kubeconfig"), kubeconfig.to_string())
}

/// Writes a certificate authority, certificates for the administrator and the API server, and the key that signs
/// ServiceAccount tokens.
fn write_credentials(lab: &Lab) -> Result<()> {
    let params = |name: &str, hosts: &[&str]| {
        let mut params = CertificateParams::new(hosts.iter().map(|host| host.to_string()).collect::<Vec<_>>())?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        anyhow::Ok(params)
    };
    let mut authority = params("lab-ca", &[])?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    lab.write("ca.crt", authority.pem())?;

    let mut admin = params("admin", &[])?;
    admin.distinguished_name.push(DnType::OrganizationName, "system:masters");
    let server =
        params("kube-apiserver", &["10.200.0.1", "10.96.0.1", "fd00:96::1", "127.0.0.1", "kubernetes.default.svc"])?;
    for (name, params) in [("admin", admin), ("server", server)] {
        let key = KeyPair::generate()?;
        lab.write(&format!("{name}.crt"), params.signed_by(&key, &authority)?.pem())?;
        lab.write(&format!("{name}.key"), key.serialize_pem())?;
    }
    let accounts = KeyPair::generate()?;
    lab.write("accounts.key", accounts.serialize_pem() + &accounts.public_key_pem())?;
    Ok(())
}
