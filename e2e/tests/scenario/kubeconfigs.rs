//! Kubeconfigs and proxy variables that kubectl takes, with each of the three programs.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lanyard_e2e::cluster::API_SERVER;
use lanyard_e2e::process::{command, output};
use lanyard_e2e::{Cluster, Lab};
use serde_json::{Value, json};

use crate::scenarios;

scenarios![every_program_takes_what_kubectl_takes];

/// Leads a SOCKS5 or a CONNECT client to the API server, whatever it asks for.
fn relay(mut client: TcpStream) -> io::Result<u64> {
    let mut request = [0; 1024];
    let length = client.read(&mut request)?;
    if request[..length].starts_with(&[5]) {
        client.write_all(&[5, 0])?;
        let _address = client.read(&mut request)?;
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0])?;
    } else {
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
    }
    let server = TcpStream::connect(API_SERVER)?;
    let [mut from_client, mut to_server] = [client.try_clone()?, server.try_clone()?];
    std::thread::spawn(move || io::copy(&mut from_client, &mut to_server));
    io::copy(&mut &server, &mut client)
}

/// Starts the proxy on port 3128, and returns its count of connections.
fn start_proxy() -> Result<Arc<AtomicU32>> {
    let listener = TcpListener::bind("127.0.0.1:3128")?;
    let count = Arc::new(AtomicU32::new(0));
    let counted = count.clone();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            counted.fetch_add(1, Ordering::Relaxed);
            std::thread::spawn(move || relay(client));
        }
    });
    Ok(count)
}

fn every_program_takes_what_kubectl_takes(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    cluster.kubectl("create serviceaccount me")?;
    cluster.kubectl("create clusterrolebinding me --clusterrole cluster-admin --serviceaccount default:me")?;
    let token = cluster.kubectl("create token me")?;
    let read = |name: &str| fs::read_to_string(lab.path(name));
    let proxied = start_proxy()?;
    let runs = lab.write("runs", "")?;
    let plugin = |status: Value| {
        let version = "client.authentication.k8s.io/v1";
        let answer = json!({"apiVersion": version, "kind": "ExecCredential", "status": status});
        let args = json!(["-c", format!(r#"printf x >> {runs}; printf %s "$0""#), answer.to_string()]);
        json!({"exec": {"apiVersion": version, "command": "sh", "args": args, "interactiveMode": "Never"}})
    };
    let certificate = json!({"clientCertificateData": read("admin.crt")?, "clientKeyData": read("admin.key")?});
    let by_token = json!({"token": token.trim(), "client-certificate": ""});
    lab.write("token", token.trim().to_owned() + "\r\n")?;
    let mut authority = BASE64_STANDARD.encode(read("ca.crt")?);
    authority.insert(64, '\n');
    let inline_authority = json!({"certificate-authority": "", "certificate-authority-data": authority});

    // Each case has the user, changes to the cluster, a variable, and whether the proxy is used.
    let proxy = "127.0.0.1:3128";
    let cases = [
        (plugin(json!({"token": token.trim()})), json!({}), ("HTTP_PROXY", proxy), false),
        (plugin(certificate), json!({}), ("HTTPS_PROXY", proxy), true),
        (json!({"tokenFile": "token"}), json!({"proxy-url": format!("socks5://{proxy}")}), ("NO_PROXY", "*"), true),
        (by_token.clone(), inline_authority, ("no_proxy", ",10.200.0.0/16"), false),
        (by_token, json!({"proxy-url": format!("http://{proxy}")}), ("NO_PROXY", ""), true),
    ];
    for (row, (user, changes, (variable, value), uses_proxy)) in cases.into_iter().enumerate() {
        let mut config: Value = serde_json::from_str(&read("admin.kubeconfig")?)?;
        config["users"][0]["user"] = user;
        json_patch::merge(&mut config["clusters"][0]["cluster"], &changes);
        let files = format!("{}:{}", lab.path("absent").display(), lab.write("case.kubeconfig", config.to_string())?);
        for line in [
            "kubectl get peernodes",
            "kubectl-lanyard peers",
            "lanyard-sidecar run --namespace lanyard --interface none",
            "lanyard-operator --namespace lanyard",
        ] {
            let (program, arguments) = line.split_once(' ').context("it has arguments")?;
            let mut client = command(program, arguments.split(' '))?;
            client.env("KUBECONFIG", &files).env("HOME", lab.path("")).env(variable, value);
            if variable == "no_proxy" {
                client.env("https_proxy", proxy);
            }
            lab.write("runs", "")?;
            let connections = proxied.load(Ordering::Relaxed);
            if program.starts_with("kubectl") {
                output(&mut client, "").with_context(|| format!("row {row}"))?;
            } else {
                let daemon = lab.start(program, &mut client)?;
                daemon.wait_for_log(r#""message":"ready""#).with_context(|| format!("row {row}"))?;
                daemon.terminate()?;
            }
            ensure!(read("runs")?.len() <= 1, "in row {row}, {program} runs the plugin more than once");
            let has_used_proxy = proxied.load(Ordering::Relaxed) > connections;
            ensure!(has_used_proxy == uses_proxy, "in row {row}, {program} uses the proxy: {has_used_proxy}");
        }
    }
    Ok(())
}
