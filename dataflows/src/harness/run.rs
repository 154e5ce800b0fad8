//! Runs a log on the real engine.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ticklane_core::catalog::WrittenBy;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::{Error, Result, Timestamp, err};
use ticklane_storage::table::Tables;
use ticklane_storage::{Cache, CacheLimits};

use super::log::Log;
use super::outcome::Outcome;
use crate::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use crate::graph::{Plan, SinkRows};

const KEY_GROUPS: usize = 128;
const TICK_TIME_MAX: Duration = Duration::from_secs(120);

enum Event {
    Progressed,
    Failed(Error),
    SinkOutput(SinkRows),
}

impl EngineHost for mpsc::Sender<Event> {
    fn progressed(&self) {
        _ = self.send(Event::Progressed);
    }

    fn failed(&self, error: Error) {
        _ = self.send(Event::Failed(error));
    }

    fn sink_output(&self, rows: SinkRows) {
        _ = self.send(Event::SinkOutput(rows));
    }
}

/// One way to run a log.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    /// The number of workers. If there are several, the engine restarts after each tick with the next of them.
    pub workers: &'a [usize],
    /// Whether rows pass between workers as bytes, as they do between processes.
    pub serializes: bool,
    /// Whether rows and state are evicted whenever they can be, so that nearly every access reads a run.
    pub evicts: bool,
}

pub(super) struct RunOutput {
    pub outcome: Outcome,
    pub sink_rows: Vec<SinkRows>,
}

pub(super) fn run(plan: &Arc<Plan>, log: &Log, Run { workers, serializes, evicts }: Run<'_>) -> Result<RunOutput> {
    let cache = Cache::in_memory(CacheLimits::of(if evicts { 0 } else { usize::MAX }));
    let tables = Tables::with_cache(cache, Duration::ZERO, Timestamp::MIN);
    let outputs = log.catalog.collections().filter(|collection| collection.writer != WrittenBy::Clients);
    let subscriptions: Vec<_> =
        outputs.map(|collection| (collection.name.clone(), tables.subscribe(collection.id, usize::MAX))).collect();
    let mut start = Default::default();
    let mut saved = BTreeMap::new();
    let mut sink_rows = Vec::new();

    let ticks_per_engine = if workers.len() == 1 { log.packs.len() } else { 1 };
    for (packs, &threads) in log.packs.chunks(ticks_per_engine).zip(workers.iter().cycle()) {
        let (host, events) = mpsc::channel();
        let engine = Engine::start(EngineSetup {
            view_limits: ViewLimits::NONE,
            layout: GenerationLayout { processes: 1, threads, key_groups: KEY_GROUPS },
            network: if serializes { Network::Serialized } else { Network::Threads },
            plan: plan.clone(),
            installed: log.catalog.clone(),
            start,
            tables: tables.clone(),
            saved,
            compiler: None,
            host: Arc::new(host),
        })?;
        for pack in packs {
            engine.feed(pack.clone());
        }
        let last = &packs[packs.len() - 1];
        wait_until_finished(last.time, &tables, &events, &mut sink_rows)?;
        start = (last.time, last.catalog.clone());
        saved = engine.save()?;
        engine.join();
    }

    let mut outcome = Outcome { collections: BTreeMap::new(), sinks: BTreeMap::new() };
    for (name, subscription) in subscriptions {
        let changes = outcome.collections.entry(name).or_default();
        for (tick, batches) in subscription.take(Timestamp::MAX)? {
            changes.extend(batches.into_iter().map(|batch| (tick, batch)));
        }
    }
    for rows in &sink_rows {
        outcome.sinks.insert((rows.sink.clone(), rows.tick), rows.rows.lock().serialize()?);
    }
    Ok(RunOutput { outcome, sink_rows })
}

/// Handles the engine's events until it has finished `tick`.
fn wait_until_finished(
    tick: Timestamp,
    tables: &Tables,
    events: &mpsc::Receiver<Event>,
    sink_rows: &mut Vec<SinkRows>,
) -> Result<()> {
    loop {
        let event = if tables.finished_up_to() < tick {
            let event = events.recv_timeout(TICK_TIME_MAX);
            event.map_err(|_| err!(Unavailable, "a node has not returned within {TICK_TIME_MAX:?}"))?
        } else {
            // A sink's rows are sent before their tick finishes, so none are left behind.
            let Ok(event) = events.try_recv() else { return Ok(()) };
            event
        };
        match event {
            Event::Progressed => {}
            Event::Failed(error) => return Err(error),
            Event::SinkOutput(rows) => sink_rows.push(rows),
        }
    }
}
