//! Clients of the daemons' listeners, for the scenarios of this folder.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use lanyard_e2e::process::{command, output};
use lanyard_e2e::{Host, WAIT_TIMEOUT};
use serde_json::{Value, json};

/// Where a daemon serves HTTP.
#[derive(Clone, Copy)]
pub enum Listener<'a> {
    Socket(&'a Path),
    /// An address in the lab's own namespace.
    Address(SocketAddr),
    /// A port of a host's loopback interface.
    Port(&'a Host, u16),
}

pub struct Response {
    pub status: u16,
    pub content_type: String,
    /// The whole body, or the data of a stream's first event.
    pub body: String,
}

impl Listener<'_> {
    pub fn request(self, method: &str, path: &str, body: &str) -> Result<Response> {
        // With HTTP/1.0 no response is chunked, and each ends with its connection.
        let head = format!("Host: localhost\r\nContent-Type: application/json\r\nContent-Length: {}", body.len());
        let request = format!("{method} {path} HTTP/1.0\r\n{head}\r\n\r\n{body}");
        let response = match self {
            Self::Socket(socket) => {
                let stream = UnixStream::connect(socket)?;
                stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
                exchange(stream, &request)
            }
            Self::Address(address) => {
                let stream = TcpStream::connect(address)?;
                stream.set_read_timeout(Some(WAIT_TIMEOUT))?;
                exchange(stream, &request)
            }
            Self::Port(host, port) => exchange(host.connect(([127, 0, 0, 1], port).into())?, &request),
        };
        response.with_context(|| format!("{method} {path} failed"))
    }
}

fn exchange(mut stream: impl Read + Write, request: &str) -> Result<Response> {
    stream.write_all(request.as_bytes())?;
    let mut reader = BufReader::new(stream);
    let head = read_paragraph(&mut reader)?;
    let status = head.first().and_then(|line| line.split(' ').nth(1)).context("there is no response")?.parse()?;
    let content_type = field(&head, "content-type").unwrap_or_default().to_owned();

    let mut body = String::new();
    if content_type == "text/event-stream" {
        body += field(&read_paragraph(&mut reader)?, "data").unwrap_or_default();
    } else {
        reader.read_to_string(&mut body)?;
    }
    Ok(Response { status, content_type, body })
}

/// Reads up to a blank line, which ends both a response's head and an event.
fn read_paragraph(reader: &mut impl BufRead) -> io::Result<Vec<String>> {
    reader.lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty)).collect()
}

fn field<'a>(lines: &'a [String], name: &str) -> Option<&'a str> {
    let mut fields = lines.iter().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

/// Asks the operator's webhook about a pod that wants a sidecar, as the API server would, and returns the review.
pub fn admit_pod() -> Result<Value> {
    let pod = json!({
        "apiVersion": "v1", "kind": "Pod",
        "metadata": {"name": "app", "annotations": {"lanyard.dev/inject": "true"}},
        "spec": {"hostNetwork": true, "containers": [{"name": "app", "image": "app"}]},
    });
    let request = json!({
        "uid": "1", "name": "app", "namespace": "lanyard", "operation": "CREATE", "userInfo": {}, "object": pod,
        "kind": {"group": "", "version": "v1", "kind": "Pod"},
        "resource": {"group": "", "version": "v1", "resource": "pods"},
    });
    let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request});
    let arguments = ["-sS", "--fail", "--insecure", "--json", "@-", "https://127.0.0.1:8443/inject"];
    let answer: Value = serde_json::from_str(&output(&mut command("curl", arguments)?, &review.to_string())?)?;
    ensure!(answer["response"].get("patch").is_some(), "no sidecar was injected: {answer}");
    Ok(answer)
}

/// Serves a connection by sending back all that it receives.
pub fn echo(stream: TcpStream) -> io::Result<()> {
    io::copy(&mut &stream, &mut &stream)?;
    Ok(())
}

/// Sends a message to an [`echo`] server, and fails unless it comes back.
pub fn ping(host: &Host, address: SocketAddr) -> Result<()> {
    let mut stream = host.connect(address)?;
    stream.write_all(b"ping")?;
    let mut reply = [0; 4];
    stream.read_exact(&mut reply)?;
    ensure!(&reply == b"ping", "{address} answered {reply:?}");
    Ok(())
}
