//! Kubernetes Events. They are a courtesy: past their budget they are dropped and counted, and delay nothing.

use std::time::Instant;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use lanyard_cluster::{FailureLog, TokenBucket, call};
use tokio::sync::mpsc;

use crate::metrics::Metrics;

const PER_SECOND: u32 = 10;
/// A recorder keeps six minutes of Events, to count repeats. That can be megabytes, so it is replaced after this many.
const REMEMBERED: u32 = 256;
/// The API server's limit.
const MAX_NOTE: usize = 1024;

/// Something that a person may want to know about an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: &'static str,
    pub note: String,
}

impl Notice {
    pub fn normal(reason: &'static str, note: impl Into<String>) -> Self {
        Self { is_warning: false, reason, note: note.into() }
    }

    pub fn warning(reason: &'static str, note: impl Into<String>) -> Self {
        Self { is_warning: true, reason, note: note.into() }
    }
}

#[derive(Clone, Debug)]
pub struct Events {
    queue: mpsc::Sender<(ObjectReference, Notice)>,
    metrics: Metrics,
}

impl Events {
    pub fn start(client: Client, instance: String, metrics: Metrics) -> Self {
        let (queue, mut waiting) = mpsc::channel::<(ObjectReference, Notice)>(256);
        let reporter = Reporter { controller: "lanyard.dev/operator".into(), instance: Some(instance) };
        let dropped = metrics.events_dropped.clone();
        tokio::spawn(async move {
            let (mut budget, mut failure_log) = (TokenBucket::per_second(PER_SECOND), FailureLog::default());
            let (mut recorder, mut recorded) = (Recorder::new(client.clone(), reporter.clone()), 0);
            while let Some((object, Notice { is_warning, reason, mut note })) = waiting.recv().await {
                tokio::time::sleep_until(budget.available_at(Instant::now()).into()).await;
                budget.spend(Instant::now());
                recorded = (recorded + 1) % REMEMBERED;
                if recorded == 0 {
                    recorder = Recorder::new(client.clone(), reporter.clone());
                }
                note.truncate(note.floor_char_boundary(MAX_NOTE));
                // The recorder counts Events with one reason and action as repeats, and keeps only the first note.
                let action = note[..note.floor_char_boundary(128)].to_owned();
                let type_ = if is_warning { EventType::Warning } else { EventType::Normal };
                let event = Event { type_, reason: reason.into(), note: Some(note), action, secondary: None };
                if let Err(error) = call(recorder.publish(&event, &object)).await {
                    dropped.inc();
                    failure_log.report("record an Event", &error);
                }
            }
        });
        Self { queue, metrics }
    }

    pub fn record(&self, object: ObjectReference, notice: Notice) {
        tracing::info!(kind = object.kind, name = object.name, reason = notice.reason, "{}", notice.note);
        if self.queue.try_send((object, notice)).is_err() {
            self.metrics.events_dropped.inc();
        }
    }
}
