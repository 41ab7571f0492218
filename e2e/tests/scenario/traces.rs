//! OTLP traces, as a collector receives them.

use std::sync::mpsc;

use anyhow::Result;
use axum::body::Bytes;
use axum::http::HeaderMap;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket};
use lanyard_e2e::process::{command, run};
use lanyard_e2e::servers::haproxy;
use lanyard_e2e::{Cluster, Lab, wait_for, wait_until};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use tokio::runtime::Runtime;

use crate::scenarios;

scenarios![one_trace_runs_from_the_packet_to_the_dns_record, the_standard_variables_set_up_the_export];

/// Serves a collector at `10.200.0.1:4318` until the runtime is dropped, and passes on each request.
fn collector() -> Result<(Runtime, mpsc::Receiver<(HeaderMap, Bytes)>)> {
    let (sender, requests) = mpsc::channel();
    let collect = async move |headers: HeaderMap, body: Bytes| drop(sender.send((headers, body)));
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind("10.200.0.1:4318"))?;
    let router = axum::Router::new().route("/v1/traces", axum::routing::post(collect));
    runtime.spawn(axum::serve(listener, router).into_future());
    Ok((runtime, requests))
}

fn one_trace_runs_from_the_packet_to_the_dns_record(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let (_collector, requests) = collector()?;

    let flag = "--otlp-endpoint http://10.200.0.1:4318";
    let operator = Operator::start(&cluster, flag)?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, flag)?;
    let host = lab.host(&lan, 40)?;
    let device = Device::version_2("cam:a", 1);
    let announcing = Announcing::start(&host, std::slice::from_ref(&device))?;
    operator.dns.wait_for("a.cam.local.peers.internal", "192.168.1.40")?;
    drop(announcing);
    DeviceSocket::open(&host)?.send(&device.goodbye().packet())?;

    let mut spans: Vec<(String, Span)> = Vec::new();
    wait_until("the arrival's and the goodbye's spans are all exported", || {
        let exports = requests.try_iter().map(|(_, body)| ExportTraceServiceRequest::decode(body).unwrap());
        for batch in exports.flat_map(|export| export.resource_spans) {
            let service =
                if format!("{:?}", batch.resource).contains("lanyard-sidecar") { "sidecar" } else { "operator" };
            let all = batch.scope_spans.into_iter().flat_map(|scope| scope.spans);
            spans.extend(all.map(|span| (format!("{service} {}", span.name), span)));
        }
        Ok(spans.len() >= 8)
    })?;
    let roots: Vec<&Span> = spans.iter().map(|(_, span)| span).filter(|span| span.parent_span_id.is_empty()).collect();
    assert_eq!(roots.len(), 2, "{spans:#?}");
    for root in roots {
        let mut trace: Vec<&str> =
            spans.iter().filter(|(_, span)| span.trace_id == root.trace_id).map(|(name, _)| &**name).collect();
        trace.sort();
        assert_eq!(
            trace,
            ["operator dns.record", "operator peernode.status", "sidecar discovery.packet", "sidecar peernode.write"]
        );
    }
    Ok(())
}

fn the_standard_variables_set_up_the_export(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let (_collector, requests) = collector()?;
    // The collector is behind TLS, and wants a client's certificate. The cluster's own serve for both.
    let file = |name: &str| lab.path(name).display().to_string();
    std::fs::copy(file("server.key"), file("server.crt.key"))?;
    let tls = format!("ssl crt {} ca-file {} verify required", file("server.crt"), file("ca.crt"));
    let _proxy = haproxy(lab, &format!("listen tls\n bind 10.200.0.1:4319 {tls}\n server collector 10.200.0.1:4318"))?;

    let mut operator = command("lanyard-operator", ["--namespace", "lanyard"])?;
    operator.env("KUBECONFIG", cluster.kubeconfig_for("lanyard-operator")?).envs([
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "https://10.200.0.1:4319"),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", &file("ca.crt")),
        ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", &file("admin.crt")),
        ("OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY", &file("admin.key")),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-tenant=truck"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_SERVICE_NAME", "studio-operator"),
        ("OTEL_RESOURCE_ATTRIBUTES", "deployment.environment=rehearsal"),
    ]);
    let _operator = lab.start("operator", &mut operator)?;
    let lan = lab.lan("192.168.1")?;
    let _sidecar = Sidecar::start(&cluster, &cluster.node(&lan, 11)?, "--otlp-endpoint http://10.200.0.1:9")?;
    let _camera = Announcing::start(&lab.host(&lan, 40)?, &[Device::new("cam:a")])?;

    let (headers, body) = wait_for("the operator exports", || Ok(requests.try_recv().ok()))?;
    assert_eq!(headers["x-tenant"], "truck");
    run(&format!("gunzip {}", lab.write("export.gz", body)?))?;
    let export = ExportTraceServiceRequest::decode(&*std::fs::read(file("export"))?)?;
    let resource = format!("{:?}", export.resource_spans[0].resource);
    assert!(resource.contains("studio-operator") && resource.contains("rehearsal"), "{resource}");
    Ok(())
}
