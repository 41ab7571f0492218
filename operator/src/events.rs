//! Kubernetes Events. Nothing waits for them: those that exceed the rate limit and the queue are dropped and counted.

use std::time::Instant;

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use lanyard_cluster::{FailureLog, TokenBucket, call};
use lanyard_telemetry::metrics::Counter;
use tokio::sync::mpsc;

use crate::metrics::Metrics;

const EVENTS_PER_SECOND: u32 = 10;
const QUEUE_CAPACITY: usize = 256;
/// A recorder keeps six minutes of Events, to count repeats. That can be megabytes, so it is replaced after this many.
const EVENTS_PER_RECORDER: u32 = 256;
/// The API server's limit on an Event's note, in bytes.
const MAX_NOTE: usize = 1024;
/// The API server's limit on an Event's action, in bytes.
const MAX_ACTION: usize = 128;

/// Something that a person may want to know about an object. It becomes an Event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub is_warning: bool,
    pub reason: &'static str,
    pub note: String,
}

impl Notice {
    /// A notice for an Event of the type Normal.
    pub fn normal(reason: &'static str, note: impl Into<String>) -> Self {
        Self { is_warning: false, reason, note: note.into() }
    }

    /// A notice for an Event of the type Warning.
    pub fn warning(reason: &'static str, note: impl Into<String>) -> Self {
        Self { is_warning: true, reason, note: note.into() }
    }

    fn into_event(self) -> Event {
        let mut note = self.note;
        note.truncate(note.floor_char_boundary(MAX_NOTE));
        // The recorder counts Events with one reason and action as repeats, and keeps only the first note. With the
        // note in the action, different notes stay different Events.
        let action = note[..note.floor_char_boundary(MAX_ACTION)].to_owned();
        let type_ = if self.is_warning { EventType::Warning } else { EventType::Normal };
        Event { type_, reason: self.reason.into(), note: Some(note), action, secondary: None }
    }
}

/// A handle to the task that records Events.
#[derive(Clone, Debug)]
pub struct Events {
    queue: mpsc::Sender<(ObjectReference, Notice)>,
    metrics: Metrics,
}

impl Events {
    /// Starts the task. `instance` names this replica in each Event.
    pub fn start(client: Client, instance: String, metrics: Metrics) -> Self {
        let (queue, queued) = mpsc::channel(QUEUE_CAPACITY);
        let reporter = Reporter { controller: "lanyard.dev/operator".into(), instance: Some(instance) };
        tokio::spawn(publish(queued, client, reporter, metrics.events_dropped.clone()));
        Self { queue, metrics }
    }

    /// Logs a notice, and queues it to become an Event on `object`.
    pub fn record(&self, object: ObjectReference, notice: Notice) {
        tracing::info!(kind = object.kind, name = object.name, reason = notice.reason, "{}", notice.note);
        if self.queue.try_send((object, notice)).is_err() {
            self.metrics.events_dropped.inc();
        }
    }
}

/// Sends the queued notices to the API server, one at a time and within the rate limit.
async fn publish(
    mut queued: mpsc::Receiver<(ObjectReference, Notice)>,
    client: Client,
    reporter: Reporter,
    dropped: Counter,
) {
    let mut rate_limit = TokenBucket::per_second(EVENTS_PER_SECOND);
    let mut failure_log = FailureLog::default();
    let mut recorder = Recorder::new(client.clone(), reporter.clone());
    let mut recorded = 0;
    while let Some((object, notice)) = queued.recv().await {
        tokio::time::sleep_until(rate_limit.available_at(Instant::now()).into()).await;
        rate_limit.spend(Instant::now());
        recorded += 1;
        if recorded == EVENTS_PER_RECORDER {
            recorder = Recorder::new(client.clone(), reporter.clone());
            recorded = 0;
        }
        if let Err(error) = call(recorder.publish(&notice.into_event(), &object)).await {
            dropped.inc();
            failure_log.report("record an Event", &error);
            tokio::time::sleep(error.retry_after()).await;
        }
    }
}
