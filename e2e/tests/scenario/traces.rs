//! OTLP traces, as a collector receives them.

use std::sync::mpsc;

use anyhow::Result;
use axum::body::Bytes;
use lanyard_e2e::daemons::{Operator, Sidecar};
use lanyard_e2e::device::{Announcing, Device, DeviceSocket};
use lanyard_e2e::{Cluster, Lab, wait_until};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;

use crate::scenarios;

scenarios![one_trace_runs_from_the_packet_to_the_dns_record];

fn one_trace_runs_from_the_packet_to_the_dns_record(lab: &Lab) -> Result<()> {
    let cluster = Cluster::with_chart(lab)?;
    let lan = lab.lan("192.168.1")?;
    let (sender, exports) = mpsc::channel();
    let collect = async move |body: Bytes| sender.send(ExportTraceServiceRequest::decode(body).unwrap()).unwrap();
    let collector = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let listener = collector.block_on(tokio::net::TcpListener::bind("10.200.0.1:4318"))?;
    let router = axum::Router::new().route("/v1/traces", axum::routing::post(collect));
    collector.spawn(axum::serve(listener, router).into_future());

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
        for batch in exports.try_iter().flat_map(|export| export.resource_spans) {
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
