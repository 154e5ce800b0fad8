//! [`Run`]: runs a log on the real engine, in one of several ways.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use ticklane_core::batch::{ChangeBatch, SinkBatch};
use ticklane_core::catalog::{Catalog, Collection, CollectionId, Edit, WrittenBy};
use ticklane_core::expr::Compiler;
use ticklane_core::message::Pack;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::{Error, Result, Timestamp, err};
use ticklane_storage::state::SavedState;
use ticklane_storage::table::{Snapshot, Subscription, Tables};
use ticklane_storage::{Cache, CacheLimits};

use super::log::Log;
use super::written::Written;
use crate::engine::{Engine, EngineHost, EngineSetup, Network, NodeMetrics, ViewLimits};
use crate::graph::{CallChanges, Plan, SinkRows};
use crate::node::CallId;
use crate::node_state::StateSnapshot;

const KEY_GROUPS: usize = 128;
const TICK_TIME_MAX: Duration = Duration::from_secs(120);

enum Event {
    Progressed,
    Failed(Error),
    SinkOutput(SinkRows),
    ConnectorOutput(SinkBatch),
    Calls(String, CallChanges),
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

    fn calls_changed(&self, service: &str, changes: CallChanges) {
        _ = self.send(Event::Calls(service.to_owned(), changes));
    }

    fn connector_output(&self, batch: SinkBatch, _: &Arc<Collection>) {
        _ = self.send(Event::ConnectorOutput(batch));
    }
}

/// All that a query can read, as of one tick.
#[derive(Clone)]
pub struct Contents {
    /// The collections.
    pub catalog: Arc<Catalog>,
    /// Their rows.
    pub tables: Arc<Snapshot>,
    /// The state of each node.
    pub states: Arc<BTreeMap<String, Vec<StateSnapshot>>>,
}

/// The graphs that run from some tick on.
pub(super) struct Program {
    pub plan: Arc<Plan>,
    pub installed: Arc<Catalog>,
    /// The index of that tick in the log.
    pub first_tick: usize,
}

/// One way to run a log.
#[derive(Clone, Copy)]
pub(super) struct RunMode {
    /// The number of workers. If there are several, the engine restarts after each tick with the next of them.
    pub workers: &'static [usize],
    /// Whether rows pass between workers as bytes, as they do between processes.
    pub serializes: bool,
    /// Whether rows and state are evicted whenever they can be, so that nearly every access reads a run.
    pub evicts: bool,
}

impl RunMode {
    pub const PLAIN: Self = Self { workers: &[1], serializes: false, evicts: false };
}

struct RunningEngine {
    engine: Engine,
    plan: Arc<Plan>,
    events: mpsc::Receiver<Event>,
}

pub(super) struct Run {
    mode: RunMode,
    compiler: Option<Arc<dyn Compiler>>,
    tables: Arc<Tables>,
    running: Option<RunningEngine>,
    /// The state with which the next engine starts.
    saved: BTreeMap<String, SavedState>,
    /// How many ticks have been fed.
    fed: usize,
    /// The last of them, and its catalog.
    position: (Timestamp, Arc<Catalog>),
    /// Each derived collection that has existed, oldest first.
    subscriptions: Vec<(String, CollectionId, Arc<Subscription>)>,
    connector_output: BTreeMap<(CollectionId, Timestamp), Vec<ChangeBatch>>,
    pub sink_rows: Vec<SinkRows>,
    /// The requests of each service that have not been taken.
    calls: BTreeMap<String, Vec<(CallId, Bytes)>>,
}

impl Run {
    pub fn new(mode: RunMode, compiler: Option<Arc<dyn Compiler>>) -> Self {
        let cache = Cache::in_memory(CacheLimits::of(if mode.evicts { 0 } else { usize::MAX }));
        let tables = Tables::with_cache(cache, Duration::ZERO, Timestamp::MIN);
        let (running, saved, fed, position, subscriptions, connector_output, sink_rows, calls) = Default::default();
        let mut run = Self {
            mode,
            compiler,
            tables,
            running,
            saved,
            fed,
            position,
            subscriptions,
            connector_output,
            sink_rows,
            calls,
        };
        run.position.1.clone().collections().for_each(|built_in| run.subscribe(built_in));
        run
    }

    fn subscribe(&mut self, collection: &Collection) {
        if collection.writer != WrittenBy::Clients {
            let subscription = self.tables.subscribe(collection.id, usize::MAX);
            self.subscriptions.push((collection.name.clone(), collection.id, subscription));
        }
    }

    /// Runs the ticks that it has not run, each with its program.
    pub fn follow(&mut self, log: &Log, programs: &[Program]) -> Result<()> {
        while let Some(pack) = log.packs.get(self.fed) {
            let program = programs.iter().rfind(|program| program.first_tick <= self.fed);
            let program = program.ok_or_else(|| err!(Invalid, "nothing can be read before the graphs have started"))?;
            if program.first_tick == self.fed || self.mode.workers.len() > 1 {
                self.stop()?;
            }
            if self.running.is_none() {
                self.start(program)?;
            }
            self.feed(pack);
        }
        self.wait_until_finished()
    }

    fn start(&mut self, program: &Program) -> Result<()> {
        let threads = self.mode.workers[self.fed % self.mode.workers.len()];
        let (host, events) = mpsc::channel();
        let engine = Engine::start(EngineSetup {
            view_limits: ViewLimits::NONE,
            layout: GenerationLayout { processes: 1, threads, key_groups: KEY_GROUPS },
            network: if self.mode.serializes { Network::Serialized } else { Network::Threads },
            plan: program.plan.clone(),
            installed: program.installed.clone(),
            start: self.position.clone(),
            tables: self.tables.clone(),
            saved: std::mem::take(&mut self.saved),
            compiler: self.compiler.clone(),
            host: Arc::new(host),
        })?;
        self.running = Some(RunningEngine { engine, plan: program.plan.clone(), events });
        Ok(())
    }

    fn feed(&mut self, pack: &Arc<Pack>) {
        for edit in &pack.edits {
            match edit {
                Edit::Create(collection) if collection.hidden.is_none() => self.subscribe(collection),
                Edit::Replace(replace) if replace.view.id == replace.new_version => self.subscribe(&replace.view),
                _ => {}
            }
        }
        if let Some(running) = &self.running {
            running.engine.feed(pack.clone());
        }
        self.fed += 1;
        self.position = (pack.time, pack.catalog.clone());
    }

    /// Handles the engine's events until it has finished all that it was fed.
    fn wait_until_finished(&mut self) -> Result<()> {
        let Some(RunningEngine { events, .. }) = &self.running else { return Ok(()) };
        loop {
            let event = if self.tables.finished_up_to() < self.position.0 {
                let event = events.recv_timeout(TICK_TIME_MAX);
                event.map_err(|_| err!(Unavailable, "a node has not returned within {TICK_TIME_MAX:?}"))?
            } else {
                // A tick's events are sent before it finishes, so none are left behind.
                let Ok(event) = events.try_recv() else { return Ok(()) };
                event
            };
            match event {
                Event::Progressed => {}
                Event::Failed(error) => return Err(error),
                Event::SinkOutput(rows) => self.sink_rows.push(rows),
                Event::ConnectorOutput(output) => {
                    self.connector_output.entry((output.sink, output.tick)).or_default().extend(output.batches);
                }
                Event::Calls(_, changes) if changes.started.is_empty() => {}
                Event::Calls(service, changes) => self.calls.entry(service).or_default().extend(changes.started),
            }
        }
    }

    /// Stops the engine, if it runs, and returns the names of the state that it has saved.
    pub fn stop(&mut self) -> Result<Vec<String>> {
        self.wait_until_finished()?;
        if let Some(RunningEngine { engine, .. }) = self.running.take() {
            self.saved = engine.save()?;
            engine.join();
        }
        Ok(self.saved.keys().cloned().collect())
    }

    pub fn take_calls(&mut self) -> BTreeMap<String, Vec<(CallId, Bytes)>> {
        std::mem::take(&mut self.calls)
    }

    pub fn contents(&self) -> Result<Contents> {
        let mut states = BTreeMap::new();
        if let Some(RunningEngine { engine, plan, .. }) = &self.running {
            for node in plan.node_names() {
                let parts = engine.snapshot_state(&node)?;
                states.insert(node, parts);
            }
        }
        let (tick, catalog) = self.position.clone();
        Ok(Contents { catalog, tables: Arc::new(self.tables.pin(tick)?), states: Arc::new(states) })
    }

    pub fn node_metrics(&self) -> Vec<NodeMetrics> {
        self.running.as_ref().map_or_else(Vec::new, |running| running.engine.node_metrics())
    }

    /// Stops, and gives all that it has written. A collection that was created anew has only its own rows.
    pub fn finish(&mut self) -> Result<Written> {
        self.stop()?;
        let mut written = Written::default();
        for (name, id, subscription) in &self.subscriptions {
            let mut ticks = subscription.take(Timestamp::MAX)?;
            for ((_, tick), batches) in self.connector_output.extract_if(.., |(sink, _), _| sink == id) {
                ticks.push((tick, ChangeBatch::in_order(batches)?));
            }
            let changes = ticks.into_iter().flat_map(|(tick, batches)| batches.into_iter().map(move |it| (tick, it)));
            written.collections.insert(name.clone(), changes.collect());
        }
        for rows in &self.sink_rows {
            written.sinks.insert((rows.sink.clone(), rows.tick), rows.rows.lock().serialize()?);
        }
        Ok(written)
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::batch::RowType;
    use ticklane_core::catalog::{CollectionKind, Definition};

    use super::super::{Deployment, WithoutSql};
    use super::*;
    use crate::graph::{Graph, UpgradeLeave};

    #[derive(Clone, serde::Serialize, serde::Deserialize)]
    struct Number {
        n: i64,
    }

    /// The output's writer has a wakeup from the start, and its input begins only at a later tick.
    #[test]
    fn an_engine_that_has_gone_idle_before_the_start_of_its_graph_finishes_each_tick() {
        let graph = Graph::new("copier");
        graph.read::<Number>("numbers").append_to("copies");
        let mut deployment = Deployment::new(Arc::new(WithoutSql));
        let columns = RowType::of::<Number>().columns().unwrap().to_vec();
        deployment.declare(Definition::new("numbers", CollectionKind::Stream, columns, 1)).unwrap();
        deployment.start(Plan::new(vec![graph]).unwrap().into(), false, &UpgradeLeave::default()).unwrap();

        let mut run = Run::new(RunMode::PLAIN, None);
        run.start(&deployment.programs[0]).unwrap();
        std::thread::sleep(Duration::from_millis(200));
        for pack in &deployment.log.packs {
            run.feed(pack);
            run.wait_until_finished().unwrap();
            assert!(run.tables.finished_up_to() >= pack.time);
        }
    }
}
