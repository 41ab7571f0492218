//! The dispatcher, on virtual time, with a reconciler whose objects each have two numbers to keep.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::Patch;
use lanyard_cluster::{Cause, Error};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::{Dispatcher, Job, Key, Kind, Lane, Reconciler, Write};
use crate::time::Now;

const PARTS: [&str; 2] = ["status", "labels"];
const STEP: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Default)]
struct Object {
    version: u64,
    stored: [u8; 2],
    wanted: [u8; 2],
}

#[derive(Default)]
struct Objects {
    objects: BTreeMap<Key, (Lane, Object)>,
    due: VecDeque<Key>,
}

impl Reconciler for Objects {
    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn pop_due(&mut self, _: Instant) -> Option<(Key, Lane)> {
        let key = self.due.pop_front()?;
        let lane = self.objects[&key].0;
        Some((key, lane))
    }

    fn plan(&mut self, _: Now, key: &Key) -> Vec<Write> {
        let Object { version, stored, wanted } = self.objects[key].1;
        let mut object = ConfigMap::default();
        object.metadata.name = Some(key.name.to_string());
        object.metadata.resource_version = Some(version.to_string());
        let write = |part: usize| {
            let patch = json!({"data": {PARTS[part]: wanted[part]}});
            Write::patch(PARTS[part], &object, Patch::Merge, patch, vec![PARTS[part].to_owned()])
        };
        (0..2).filter(|&part| stored[part] != wanted[part]).map(write).collect()
    }
}

/// What becomes of a write.
enum Fate {
    Stored,
    /// The API server takes it, and changes nothing.
    Dropped,
    Fails(Error),
    /// It has no answer for ten seconds.
    Hangs,
}

struct Harness {
    dispatcher: Dispatcher,
    objects: Objects,
    now: Now,
    hanging: VecDeque<(Instant, Job)>,
    events: usize,
}

impl Harness {
    fn new() -> Self {
        let dispatcher = Dispatcher::new(200);
        Self { dispatcher, objects: Objects::default(), now: Now::read(), hanging: VecDeque::new(), events: 0 }
    }

    fn want(&mut self, name: &str, lane: Lane, wanted: [u8; 2]) {
        let key = Key { kind: Kind::PeerNode, name: name.into() };
        self.objects.objects.entry(key.clone()).or_insert((lane, Object::default())).1.wanted = wanted;
        self.objects.due.push_back(key);
    }

    /// Runs for a while, with one turn in each step, and returns each write as `name/part`.
    fn run(&mut self, milliseconds: u32, fate: impl Fn(&str) -> Fate) -> Vec<String> {
        let mut writes = Vec::new();
        for _ in 0..milliseconds / 5 {
            self.now.instant += STEP;
            let now = self.now.instant;
            while let Some((_, job)) = self.hanging.pop_front_if(|(until, _)| *until <= now) {
                self.dispatcher.finish(now, job, &Err(Error::Unavailable("no answer".into())));
            }
            let Some(job) = self.dispatcher.poll(self.now, &mut self.objects) else { continue };
            let description = format!("{}/{}", job.key.name, job.write.label);
            let (_, object) = self.objects.objects.get_mut(&job.key).unwrap();
            let fate = fate(&description);
            writes.push(description);
            let result = match fate {
                Fate::Stored => {
                    let part = usize::from(job.write.label == PARTS[1]);
                    object.stored[part] = object.wanted[part];
                    object.version += 1;
                    self.objects.due.push_back(job.key.clone());
                    Ok(Some(object.version.to_string()))
                }
                Fate::Dropped => Ok(Some(object.version.to_string())),
                Fate::Fails(error) => Err(error),
                Fate::Hangs => {
                    self.hanging.push_back((now + Duration::from_secs(10), job));
                    continue;
                }
            };
            self.events += self.dispatcher.finish(now, job, &result).len();
        }
        writes
    }
}

fn refused() -> Fate {
    Fate::Fails(Error::Forbidden("no".into()))
}

#[test]
fn a_write_that_changes_nothing_is_named_is_not_repeated_and_holds_up_no_other() {
    let mut harness = Harness::new();
    let drop_status = |write: &str| if write.ends_with("status") { Fate::Dropped } else { Fate::Stored };
    harness.want("a", Lane::Dns, [1, 1]);
    assert_eq!(harness.run(60_000, drop_status), ["a/status", "a/labels"]);
    let problem = &harness.dispatcher.report().problems[0];
    assert_eq!((problem.cause, problem.message.as_str()), (Cause::Altered, "status"));

    harness.want("a", Lane::Dns, [2, 1]);
    assert_eq!(harness.run(1000, drop_status), ["a/status"]);
    harness.dispatcher.retry_altered(harness.now.instant);
    assert_eq!(harness.run(1000, |_| Fate::Stored), ["a/status"]);
    assert!(harness.dispatcher.report().problems.is_empty());
}

#[test]
fn objects_that_are_refused_or_hang_delay_no_newcomer_and_recover() {
    for (count, fate) in [(2000, refused as fn() -> Fate), (40, || Fate::Hangs)] {
        let mut harness = Harness::new();
        let fate = |write: &str| if write.starts_with("bad") { fate() } else { Fate::Stored };
        for n in 0..count {
            harness.want(&format!("bad{n}"), Lane::Dns, [1, 0]);
        }
        harness.run(60_000, fate);
        assert!(harness.run(10_000, fate).len() <= 110);
        harness.want("good", Lane::Dns, [1, 0]);
        assert!(harness.run(25, fate).contains(&"good/status".to_owned()));
        assert_eq!(harness.dispatcher.report().problems[0].count, count);
        harness.run(60_000, |_| Fate::Stored);
        assert!(harness.dispatcher.report().problems.is_empty());
    }
}

#[test]
fn a_refusal_is_one_event_and_holds_up_no_other_part_of_the_object() {
    let mut harness = Harness::new();
    harness.want("a", Lane::Dns, [1, 1]);
    let writes = harness.run(120_000, |write| if write == "a/status" { refused() } else { Fate::Stored });
    assert_eq!((&writes[..2], harness.events), (&["a/status", "a/labels"].map(String::from)[..], 1));
    assert!(writes.len() < 16, "{writes:?}");
}

#[test]
fn a_conflict_that_the_watch_never_explains_is_tried_again_and_reported() {
    let mut harness = Harness::new();
    harness.want("a", Lane::Dns, [1, 0]);
    assert_eq!(harness.run(4000, |_| Fate::Fails(Error::NotFound("no status".into()))).len(), 1);
    harness.run(4000, |_| Fate::Fails(Error::NotFound("no status".into())));
    assert_eq!(harness.dispatcher.report().total(Cause::Failed), 1);
    assert_eq!(harness.run(30_000, |_| Fate::Stored), ["a/status"]);
}

#[test]
fn nothing_is_written_while_the_api_server_asks_for_a_pause() {
    let mut harness = Harness::new();
    harness.want("a", Lane::Dns, [1, 0]);
    harness.want("b", Lane::Endpoints, [1, 0]);
    assert_eq!(harness.run(16_000, |_| Fate::Fails(Error::Throttled(Duration::from_secs(16)))).len(), 1);
    assert_eq!(harness.run(1000, |_| Fate::Stored).len(), 2);
}

#[test]
fn a_name_goes_before_endpoints_and_endpoints_still_have_their_turn() {
    let mut harness = Harness::new();
    for n in 0..100 {
        harness.want(&format!("service{n}"), Lane::Endpoints, [1, 0]);
    }
    for n in 0..100 {
        harness.want(&format!("peer{n}"), Lane::Dns, [1, 0]);
    }
    let writes = harness.run(200, |_| Fate::Stored);
    assert_eq!(writes[0], "peer0/status");
    assert_eq!(writes.iter().filter(|write| write.starts_with("service")).count(), 10);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(14), ..ProptestConfig::default() })]

    #[test]
    fn whatever_went_wrong_everything_is_written_in_the_end_and_nothing_is_kept(
        steps in prop::collection::vec((0..4u8, [0..3u8, 0..3u8], 0..6u8, 0..3000u32), 1..12),
    ) {
        let mut harness = Harness::new();
        for (name, wanted, fate, milliseconds) in steps {
            harness.want(&name.to_string(), [Lane::Dns, Lane::Endpoints][usize::from(name % 2)], wanted);
            harness.run(milliseconds, |_| match fate {
                0 => Fate::Stored,
                1 => Fate::Dropped,
                2 => Fate::Hangs,
                3 => Fate::Fails(Error::Conflict(String::new())),
                4 => Fate::Fails(Error::Throttled(Duration::from_secs(2))),
                _ => refused(),
            });
        }
        harness.run(15_000, |_| Fate::Stored);
        harness.dispatcher.retry_altered(harness.now.instant);
        harness.run(45_000, |_| Fate::Stored);
        prop_assert!(harness.objects.objects.values().all(|(_, object)| object.stored == object.wanted));
        prop_assert!(harness.dispatcher.report().problems.is_empty());
        prop_assert_eq!(harness.dispatcher.deadline(harness.now.instant, &harness.objects), None);
    }
}
