//! Gives each key its turn, and keeps one that cannot be written from holding up the others.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use lanyard_cluster::{Error, FailureLog, Pacer, RetryLimit, Subject, WriteReport};
use lanyard_pacing::FairQueue;

use super::progress::Progress;
use super::reconciler::{Key, Lane, Reconciler};
use super::write::Write;
use crate::events::Notice;
use crate::time::Now;

/// The most writes of EndpointSlices, and the most of Deployments, that are open at once. Each may take long.
const MAX_BULK_IN_FLIGHT: usize = 4;

/// A write to make. Its result must be given to [`Dispatcher::finish`].
pub struct Job {
    pub key: Key,
    pub write: Write,
    lane: Lane,
}

/// What is kept of a key while it has a write in flight, or one that waits.
#[derive(Debug)]
struct KeyState {
    /// The lane that its reconciler last asked for.
    lane: Lane,
    progress: Progress,
    is_in_flight: bool,
    /// Whether it became due while its write was in flight.
    is_due: bool,
    wake_at: Option<Instant>,
}

/// Decides which write is made when. A key has one write in flight at a time.
#[derive(Debug)]
pub struct Dispatcher {
    pacer: Pacer,
    retry_limit: RetryLimit,
    failure_log: FailureLog,
    queue: FairQueue<Lane, Key>,
    /// How many keys have been queued. It is their rank, so that each lane is first in, first out.
    arrivals: u64,
    states: HashMap<Key, KeyState>,
    /// Each key's `wake_at`.
    timers: BTreeSet<(Instant, Key)>,
    /// The lane of each write that is in flight.
    in_flight: Vec<Lane>,
}

impl Dispatcher {
    /// A dispatcher that starts `write_rate` writes a second, as [`Pacer::new`] takes it.
    pub fn new(write_rate: u32) -> Self {
        Self {
            pacer: Pacer::new(write_rate),
            retry_limit: RetryLimit::default(),
            failure_log: FailureLog::default(),
            queue: FairQueue::default(),
            arrivals: 0,
            states: HashMap::new(),
            timers: BTreeSet::new(),
            in_flight: Vec::new(),
        }
    }

    /// When [`poll`](Self::poll) next has something to do.
    pub fn deadline(&self, now: Instant, reconciler: &impl Reconciler) -> Option<Instant> {
        let turns = self.queue.heads().filter_map(|(lane, _)| self.open_at(now, lane));
        let timer = self.timers.first().map(|(at, _)| *at);
        turns.chain(timer).chain(reconciler.deadline()).min()
    }

    /// Gives the next key its turn, and returns its write if it has one. One call plans one key, so it is quick.
    pub fn poll(&mut self, now: Now, reconciler: &mut impl Reconciler) -> Option<Job> {
        self.queue_due_keys(now.instant, reconciler);
        let lanes = self.queue.heads().map(|(lane, _)| lane);
        let open: Vec<Lane> = lanes.filter(|&lane| self.open_at(now.instant, lane) == Some(now.instant)).collect();
        let (lane, key) = self.queue.pop(&open)?;

        let writes = reconciler.plan(now, &key);
        let now = now.instant;
        let state = self.states.entry(key.clone()).or_insert_with(|| KeyState::new(lane));
        let next = state.progress.next(now, writes);
        for write in &next.altered {
            self.failure_log.report_altered(&key.to_string(), &write.fields);
        }
        self.set_timer(&key, next.wake_at);
        match (next.fresh, next.retry) {
            (_, Some(write)) if lane == Lane::Retry => return Some(self.start(now, Job { key, write, lane })),
            (Some(write), _) => return Some(self.start(now, Job { key, write, lane })),
            (None, Some(_)) => self.push(Lane::Retry, key),
            (None, None) => {
                if self.states.get(&key).is_some_and(|state| state.is_idle(now)) {
                    self.states.remove(&key);
                }
            }
        }
        None
    }

    /// Takes in the resource version that a write has led to, or its failure. It returns the Events to record.
    pub fn finish(&mut self, now: Instant, job: Job, result: &Result<Option<String>, Error>) -> Vec<Notice> {
        let Job { key, write, lane } = job;
        if let Some(position) = self.in_flight.iter().position(|&open| open == lane) {
            self.in_flight.swap_remove(position);
        }
        if lane == Lane::Retry {
            self.retry_limit.finished(now, result.is_err());
        }
        let Some(state) = self.states.get_mut(&key) else { return Vec::new() };
        state.is_in_flight = false;
        let watch_deadline = state.progress.finish(now, &write, result);
        let is_due = std::mem::take(&mut state.is_due);
        self.set_timer(&key, if is_due { Some(now) } else { watch_deadline.or(Some(now)) });

        let error = match result {
            Ok(_) => {
                self.pacer.succeeded();
                return write.notices;
            }
            // Someone else has written first. The watch will bring their version.
            Err(_) if watch_deadline.is_some() => return Vec::new(),
            Err(error) => error,
        };
        let action = format!("write for {key}");
        if lane == Lane::Retry {
            self.pacer.failed_again(now, &action, error);
            return Vec::new();
        }
        self.pacer.failed(now, &action, error);
        if error.is_general() || error.is_race() {
            return Vec::new();
        }
        vec![Notice::warning("WriteRefused", format!("The operator cannot {action}, and will keep trying: {error}"))]
    }

    /// Lets the writes that the API server has altered be made once more. Call it when a CRD may have changed.
    pub fn retry_altered(&mut self, now: Instant) {
        let mut keys = Vec::new();
        for (key, state) in &mut self.states {
            if state.progress.forget_alterations() {
                keys.push(key.clone());
            }
        }
        for key in keys {
            self.set_timer(&key, Some(now));
        }
    }

    /// Forgets the keys that are at rest. Call it about once a second.
    pub fn sweep(&mut self, now: Instant) {
        self.states.retain(|key, state| !state.is_idle(now) || self.queue.lane_of(key).is_some());
    }

    /// The writes that do not take effect.
    pub fn report(&self) -> WriteReport {
        let mut report = WriteReport::default();
        for (key, state) in &self.states {
            for retry in state.progress.retries() {
                report.add(key.kind.as_str(), retry.cause(), retry.message(), || Subject::new(&key.name, None));
            }
        }
        report
    }

    /// Queues the keys that their reconciler asks for, and those whose wait is over.
    fn queue_due_keys(&mut self, now: Instant, reconciler: &mut impl Reconciler) {
        while let Some((key, lane)) = reconciler.pop_due(now) {
            if let Some(state) = self.states.get_mut(&key) {
                state.lane = lane;
            }
            self.push(lane, key);
        }
        while let Some((_, key)) = self.timers.first().filter(|(at, _)| *at <= now).cloned() {
            self.set_timer(&key, None);
            if let Some(state) = self.states.get(&key) {
                self.push(state.lane, key);
            }
        }
    }

    /// Queues a key, unless it waits in a more urgent lane already.
    fn push(&mut self, lane: Lane, key: Key) {
        if let Some(state) = self.states.get_mut(&key).filter(|state| state.is_in_flight) {
            state.is_due = true;
        } else if self.queue.lane_of(&key).is_none_or(|queued| lane < queued) {
            self.arrivals += 1;
            self.queue.push(lane, key, self.arrivals, None);
        }
    }

    fn set_timer(&mut self, key: &Key, wake_at: Option<Instant>) {
        let Some(state) = self.states.get_mut(key) else { return };
        if let Some(old) = std::mem::replace(&mut state.wake_at, wake_at) {
            self.timers.remove(&(old, key.clone()));
        }
        if let Some(new) = wake_at {
            self.timers.insert((new, key.clone()));
        }
    }

    fn start(&mut self, now: Instant, job: Job) -> Job {
        if let Some(state) = self.states.get_mut(&job.key) {
            state.is_in_flight = true;
        }
        if job.lane == Lane::Retry {
            self.retry_limit.started();
        }
        self.in_flight.push(job.lane);
        self.pacer.started(now);
        job
    }

    /// When a lane's next write may start, or `None` if that is not before another has finished.
    fn open_at(&self, now: Instant, lane: Lane) -> Option<Instant> {
        if self.in_flight.len() >= Pacer::MAX_IN_FLIGHT {
            return None;
        }
        let of_lane = match lane {
            Lane::Dns | Lane::Upkeep => now,
            Lane::Endpoints | Lane::Deployments => {
                if self.in_flight.iter().filter(|&&open| open == lane).count() >= MAX_BULK_IN_FLIGHT {
                    return None;
                }
                now
            }
            Lane::Retry => self.retry_limit.open_at(now)?,
        };
        Some(of_lane.max(self.pacer.open_at(now)))
    }
}

impl KeyState {
    fn new(lane: Lane) -> Self {
        Self { lane, progress: Progress::default(), is_in_flight: false, is_due: false, wake_at: None }
    }

    fn is_idle(&self, now: Instant) -> bool {
        !self.is_in_flight && self.wake_at.is_none() && self.progress.is_idle(now)
    }
}
