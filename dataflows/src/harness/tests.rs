//! Nodes on the real engine: restarts with pending timers, the order of output, saved bytes, and dead letters.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_core::batch::RowType;
use ticklane_core::batch::row::to_columns;
use ticklane_core::catalog::{Catalog, DdlRequest, IfExists};
use ticklane_core::message::Action;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::{Error, Timestamp};
use ticklane_storage::run::{RunKind, Runs};
use ticklane_storage::state::{SavedState, StateRecord};
use ticklane_storage::table::Tables;
use ticklane_storage::{Cache, CacheLimits};
use xxhash_rust::xxh3::xxh3_64;

use super::log::Log;
use super::{Harness, SHARDS};
use crate::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use crate::graph::{Graph, Plan, Route, SinkRows};
use crate::node::{self, Batch, Context, KeyedNode, Node, StateMap, Step};

const SECOND: Duration = Duration::from_secs(1);

/// An instruction for [`Timers`], at event time `at`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Command {
    key: u32,
    action: String,
    name: String,
    seconds: u32,
    at: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Fired {
    key: u32,
    name: String,
    rows: u32,
}

/// Sets and cancels timers as its rows say, and emits a row for each timer that fires.
struct Timers {
    time_to_live: Option<Duration>,
}

impl KeyedNode for Timers {
    type Key = u32;
    type In = Command;
    type Out = Fired;
    type State = StateMap<String, u32>;

    fn on_row(&self, rows: &mut Self::State, command: Command, cx: &mut Context<'_, Self>) -> node::Result<()> {
        let Command { action, name, seconds, at, .. } = command;
        *rows.get_or_default(name.clone()) += 1;
        match action.as_str() {
            "set" => cx.set_named_timer(name, cx.time() + SECOND * seconds),
            "set event" => cx.set_named_event_timer(name, at + i64::from(seconds) * 1_000_000),
            "cancel" => cx.cancel_named_timer(name),
            "cancel event" => cx.cancel_named_event_timer(name),
            "forget" => cx.forget_key(),
            "fail" => return Err("it was told to fail".into()),
            _ => {}
        }
        Ok(())
    }

    fn on_timer(&self, rows: &mut Self::State, cx: &mut Context<'_, Self>) -> node::Result<()> {
        let name = cx.timer_name().unwrap_or_default();
        cx.emit(Fired { key: *cx.key(), name: name.to_owned(), rows: rows.remove(name).unwrap_or(0) });
        match name {
            "a" => cx.set_named_timer("b", cx.time()),
            "b" => cx.set_named_event_timer("c", cx.watermark().unwrap_or(0)),
            "d" => cx.forget_key(),
            _ => {}
        }
        Ok(())
    }

    fn time_to_live(&self) -> Option<Duration> {
        self.time_to_live
    }
}

/// Replaces each row's `rows` with the number of rows that its instance has seen.
struct Counter;

impl Node for Counter {
    type State = u32;

    fn operate(&self, count: &mut u32, step: &mut Step<'_>) -> node::Result<()> {
        for batch in step.input(0) {
            let mut rows = batch.to_rows::<Fired>()?;
            for row in &mut rows {
                *count += 1;
                row.rows = *count;
            }
            step.emit(0, Batch::from_rows(&rows)?);
        }
        Ok(())
    }
}

fn harness(time_to_live: Option<Duration>) -> Harness {
    let graph = Graph::new("g");
    let fired = graph.read::<Command>("commands").key_by(|command| command.key).node("timers", Timers { time_to_live });
    fired.append_to("fired");
    let counter = graph.node("counter", Counter).input(fired, Route::by_key(["key"]));
    counter.output::<Fired>().merge(fired.flat_map(|row| [row.clone(), row])).upsert_to("latest", ["key"]);
    Harness::new(graph).stream::<Command>("commands", "at", SECOND)
}

/// Sends `None` for progress, and the error of a failure.
struct Events(mpsc::Sender<Option<Error>>);

impl EngineHost for Events {
    fn progressed(&self) {
        _ = self.0.send(None);
    }

    fn failed(&self, error: Error) {
        _ = self.0.send(Some(error));
    }

    fn sink_output(&self, _: SinkRows) {}
}

/// A plan and a log, to start engines on.
struct Deployment {
    plan: Arc<Plan>,
    log: Log,
}

type Saved = BTreeMap<String, SavedState>;

/// The keys or the instances of a node, in order.
fn records(saved: &SavedState) -> Vec<StateRecord> {
    let cache = Cache::in_memory(CacheLimits::of(0));
    let runs = Runs::new(
        &cache,
        RunKind::State,
        Arc::new((0..128).collect()),
        saved.parts.get("keys").unwrap_or_else(|| &saved.parts["instances"]),
    );
    let mut records = Vec::new();
    let add = |record| {
        records.push(record);
        Ok(())
    };
    runs.snapshot().scan(add).unwrap();
    records.sort_by_key(|record: &StateRecord| (record.group, record.key.clone()));
    records
}

impl Deployment {
    /// Each list of commands gets a tick, a second after the one before.
    fn new(time_to_live: Option<Duration>, ticks: &[Vec<Command>]) -> Self {
        let harness = harness(time_to_live);
        let plan = Arc::new(Plan::new(harness.graphs).unwrap());
        let mut log = Log::new();
        for input in harness.inputs {
            log.define(&DdlRequest::Create(input.unwrap(), IfExists::Fail)).unwrap();
        }
        log.define(&plan.install(&log.catalog, SHARDS).unwrap().unwrap()).unwrap();
        for commands in ticks {
            log.now = log.now + SECOND;
            let stream = log.catalog.get("commands").unwrap().clone();
            let rows = to_columns(commands, &RowType::of::<Command>().schema_for(&stream.columns)).unwrap();
            log.write(&stream, &Action::Put, &rows, None, &|_| Ok(None)).unwrap();
            log.tick(Vec::new());
        }
        Self { plan, log }
    }

    /// Starts as a server does, on new tables, and feeds nothing until the engine has reached `start`. Then runs the
    /// ticks after `start`, and returns the state after them.
    fn run(&self, start: (Timestamp, Arc<Catalog>), saved: Saved) -> Saved {
        self.run_saving_at(start, saved, self.log.now)
    }

    /// The same, but returns the state as of an earlier tick, whose save ends only after all later ones.
    fn run_saving_at(&self, start: (Timestamp, Arc<Catalog>), saved: Saved, saved_tick: Timestamp) -> Saved {
        let first = start.0;
        let tables = Tables::new(Duration::ZERO, first);
        let (host, events) = mpsc::channel();
        let engine = Engine::start(EngineSetup {
            view_limits: ViewLimits::NONE,
            layout: GenerationLayout { processes: 1, threads: 2, key_groups: 128 },
            network: Network::Threads,
            plan: self.plan.clone(),
            installed: self.log.catalog.clone(),
            start,
            tables: tables.clone(),
            saved,
            compiler: None,
            host: Arc::new(Events(host)),
        })
        .unwrap();
        let wait_for = |tick| {
            while tables.finished_up_to() < tick {
                let failure = events.recv_timeout(20 * SECOND).expect("the engine hangs");
                assert!(failure.is_none(), "{failure:?}");
            }
        };
        wait_for(first);
        let feed = |after, last| {
            let packs = self.log.packs.iter().filter(|pack| pack.time > after && pack.time <= last);
            packs.for_each(|pack| engine.feed(pack.clone()));
            wait_for(last);
        };
        feed(first, saved_tick);
        engine.start_save().unwrap();
        feed(saved_tick, self.log.now);
        let saved = engine.end_save().unwrap();
        engine.join();
        saved
    }
}

#[test]
fn a_restart_with_a_pending_timer_needs_no_tick_to_become_ready() {
    for (action, time_to_live) in [("set", None), ("none", Some(60 * SECOND)), ("set event", None)] {
        let command = Command { key: 1, action: action.into(), name: String::new(), seconds: 60, at: 0 };
        let deployment = Deployment::new(time_to_live, &[vec![command]]);
        let saved = deployment.run(Default::default(), Saved::new());
        assert_eq!(records(&saved["g.timers"]).len(), 1);
        deployment.run((deployment.log.now, deployment.log.catalog.clone()), saved);
    }
}

#[test]
fn ticks_that_run_during_a_save_do_not_show_in_it() {
    let whole = Deployment::new(Some(4 * SECOND), &script());
    for ticks in [3, 17, 30] {
        let start = Deployment::new(Some(4 * SECOND), &script()[..ticks]);
        let undisturbed = start.run(Default::default(), Saved::new());
        let saved = whole.run_saving_at(Default::default(), Saved::new(), start.log.now);
        assert_eq!(records(&saved["g.timers"]), records(&undisturbed["g.timers"]));
    }
}

/// Commands for 40 ticks. They come from a hash, which unlike a random generator is the same in every release.
fn script() -> Vec<Vec<Command>> {
    const ACTIONS: [&str; 10] =
        ["set", "set", "set", "set event", "set event", "set event", "cancel", "cancel event", "forget", "fail"];
    let command = |tick: u8, row: u8| {
        let [key, action, name, seconds, ..] = xxh3_64(&[tick, row]).to_le_bytes().map(usize::from);
        Command {
            key: key as u32 % 50,
            action: ACTIONS[action % ACTIONS.len()].into(),
            name: ["", "a", "b", "c", "d"][name % 5].into(),
            seconds: seconds as u32 % 6,
            at: i64::from(tick) * 1_000_000,
        }
    };
    (0..40).map(|tick| (0..20).map(|row| command(tick, row)).collect()).collect()
}

/// A replay must give the rows that an earlier release gave, in the same order, as sinks skip what they have written.
#[test]
fn the_order_of_output_is_frozen() {
    let mut harness = harness(Some(4 * SECOND));
    for commands in script() {
        harness = harness.write("commands", commands).advance(SECOND);
    }
    let outcome = harness.run().unwrap();
    let fired = outcome.changes::<Fired>("fired").unwrap();
    let latest = outcome.changes::<Fired>("latest").unwrap();
    let all = format!("{fired:?} {latest:?} {:?}", outcome.dead_letters().unwrap());
    assert_eq!((fired.len(), xxh3_64(all.as_bytes())), (427, 9_463_232_107_078_126_914));
}

#[test]
fn saved_state_is_frozen() {
    let saved = Deployment::new(Some(4 * SECOND), &script()).run(Default::default(), Saved::new());
    let mut bytes = Vec::new();
    for StateRecord { group, key, entries } in ["g.timers", "g.counter"].iter().flat_map(|name| records(&saved[*name]))
    {
        bytes.push(group.index() as u8);
        bytes.extend(key);
        bytes.extend(entries.into_iter().flat_map(|(name, value)| name.into_iter().chain(value)));
    }
    assert_eq!((bytes.len(), xxh3_64(&bytes)), (1948, 15_421_941_955_661_468_599));
}

#[test]
fn the_oldest_dead_letters_are_evicted_and_counted() {
    let graph = Graph::new("g");
    graph.read::<Fired>("rows").map(|_| -> Fired { panic!("{}", "x".repeat(1 << 20)) }).append_to("never");
    let rows = |keys: std::ops::Range<u32>| keys.map(|key| Fired { key, name: String::new(), rows: 0 });
    let outcome = Harness::new(graph).write("rows", rows(0..70)).advance(SECOND).write("rows", rows(70..80)).run();

    // Each has just over 1 MiB, and an eviction leaves nine tenths of 64 MiB.
    let inputs: Vec<_> = outcome.unwrap().dead_letters().unwrap().into_iter().map(|letter| letter.input).collect();
    let mut expected: Vec<_> = rows(23..80).map(|row| serde_json::to_string(&row).unwrap()).collect();
    expected.push(r#"{"shed":23}"#.to_owned());
    assert_eq!(inputs, expected);
}

/// Numbers rows by a count that it keeps where it must not.
struct HiddenCount(AtomicU32);

impl KeyedNode for HiddenCount {
    type Key = u32;
    type In = Fired;
    type Out = Fired;
    type State = ();

    fn on_row(&self, (): &mut (), row: Fired, cx: &mut Context<'_, Self>) -> node::Result<()> {
        cx.emit(Fired { rows: self.0.fetch_add(1, Relaxed), ..row });
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct UnsavedState {
    #[serde(skip)]
    rows: u32,
}

/// Numbers rows by a count that a restart loses.
struct UnsavedCount;

impl KeyedNode for UnsavedCount {
    type Key = u32;
    type In = Fired;
    type Out = Fired;
    type State = UnsavedState;

    fn on_row(&self, state: &mut UnsavedState, row: Fired, cx: &mut Context<'_, Self>) -> node::Result<()> {
        state.rows += 1;
        cx.emit(Fired { rows: state.rows, ..row });
        Ok(())
    }
}

#[test]
fn a_node_that_is_not_deterministic_is_rejected() {
    fn rejection(node: impl KeyedNode<Key = u32, In = Fired, Out = Fired>) -> String {
        let graph = Graph::new("g");
        graph.read::<Fired>("rows").key_by(|row| row.key).node("count", node).append_to("counted");
        let row = || [Fired { key: 1, name: String::new(), rows: 0 }];
        let outcome = Harness::new(graph).write("rows", row()).advance(SECOND).write("rows", row()).run();
        outcome.err().unwrap().to_string()
    }
    for (error, how) in
        [(rejection(HiddenCount(AtomicU32::new(0))), "on 2 workers"), (rejection(UnsavedCount), "through restarts")]
    {
        assert!(error.contains(how) && error.contains("differs from the run on 1 worker"), "{error}");
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct MapCommand {
    key: u8,
    action: u8,
    entry: i32,
    value: String,
}

/// Changes a key's map, and emits what it reads from it.
struct MapEditor;

impl KeyedNode for MapEditor {
    type Key = u8;
    type In = MapCommand;
    type Out = MapCommand;
    type State = node::LargeMap<i32, String>;

    fn on_row(&self, map: &mut Self::State, row: MapCommand, cx: &mut Context<'_, Self>) -> node::Result<()> {
        let mut read = Vec::new();
        match row.action {
            0 => cx.forget_key(),
            1 => map.clear(),
            2..60 => map.remove(&row.entry),
            60..200 => map.insert(&row.entry, &row.value)?,
            200..240 => read.extend(map.get(&row.entry)?.map(|value| (row.entry, value))),
            240..250 => read = map.range(row.entry..row.entry + 40).collect::<Result<_, _>>()?,
            _ => read = map.range(..=row.entry).collect::<Result<_, _>>()?,
        }
        for (entry, value) in read {
            cx.emit(MapCommand { entry, value, ..row });
        }
        Ok(())
    }
}

#[test]
fn a_large_map_equals_a_plain_one() {
    let graph = Graph::new("g");
    graph.read::<MapCommand>("commands").key_by(|row| row.key).node("editor", MapEditor).stream_to("read");
    let mut harness = Harness::new(graph);
    let mut random = fastrand::Rng::with_seed(1);
    let mut maps = BTreeMap::<u8, BTreeMap<i32, String>>::new();
    let mut expected = Vec::new();
    for _ in 0..30 {
        let mut commands = Vec::new();
        for _ in 0..random.usize(1..200) {
            let (key, action, entry) = (random.u8(..3), random.u8(..), random.i32(-100..100));
            let row = MapCommand { key, action, entry, value: random.u32(..).to_string() };
            let map = maps.entry(key).or_default();
            match action {
                0 | 1 => map.clear(),
                2..60 => _ = map.remove(&entry),
                60..200 => _ = map.insert(entry, row.value.clone()),
                _ => {
                    let first = if action < 250 { entry } else { i32::MIN };
                    let last = if (240..250).contains(&action) { entry + 39 } else { entry };
                    let read = map.range(first..=last);
                    expected.extend(read.map(|(&entry, value)| MapCommand { entry, value: value.clone(), ..row }));
                }
            }
            commands.push(row);
        }
        harness = harness.write("commands", commands).advance(SECOND);
    }
    assert!(expected.len() > 1000);
    assert_eq!(harness.run().unwrap().rows::<MapCommand>("read").unwrap(), expected);
}
