//! Carries a trace across queues and processes, as W3C `traceparent` text.

use std::collections::HashMap;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const HEADER: &str = "traceparent";

/// What a later span needs to continue `span`'s trace; `None` when tracing is off.
pub fn parent_of(span: &Span) -> Option<String> {
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(&span.context(), &mut carrier);
    carrier.remove(HEADER)
}

/// Makes a span that has not been entered yet a child of `parent`. Invalid text starts a new trace.
pub fn continuing(span: Span, parent: Option<&str>) -> Span {
    if let Some(parent) = parent {
        let carrier = HashMap::from([(HEADER.to_owned(), parent.to_owned())]);
        // Setting the parent fails when tracing is off, and then there is nothing to join.
        let _ = span.set_parent(TraceContextPropagator::new().extract(&carrier));
    }
    span
}
