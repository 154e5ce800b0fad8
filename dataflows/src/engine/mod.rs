//! The engine: worker threads that run graphs and views on timely, with ticks as frontiers.
//!
//! The same ticks give the same output, tick for tick, on any number of workers. Timely's time is the tick's timestamp,
//! so a frontier past a tick means that the tick is complete everywhere.
//!
//! Every worker builds the same dataflows, and *changefeeds* join them:
//!
//! ```text
//! log -> dd -> insert -> tables --+-> a graph or a view -> its collections -> further graphs and views
//!         +-----------> streams --+          +-----------> failures -> insert -> dead_letters
//! ```
//!
//! | module | job |
//! | --- | --- |
//! | `worker` | a worker's loop: it takes ticks, builds and drops dataflows, and steps timely |
//! | `write_path`, `graphs`, `views` | build the dataflows, through `builder` |
//! | `stage_operator`, `stage`, `call` | the one timely operator; when it calls an `Operator`, on input or a timer; one such call |
//! | `schedule`, `view_progress` | which views a tick wakes; the ticks that one view has yet to finish |
//! | `stateful`, `saving`, `eviction` | restore, save and evict one operator's state; save all beside the ticks; keep a worker within its share of the cache |
//! | `containment` | the limits of a view, and its failure |
//! | `changefeed`, `changefeed_operators` | pass rows and frontiers from one dataflow to another |
//! | `snapshot`, `view_start` | the rows with which a new view or graph starts; the state and rows that a view takes from another |
//! | `exchange`, `transit` | pass rows from one worker to another, and count those on their way |
//! | `ddl`, `insert`, `mutate`, `dead_letters`, `routing` | the engine's own operators |
//!
//! Timely's queues have no bound. Whoever feeds the engine holds back against [`Tables::finished_up_to`].

mod builder;
mod call;
mod changefeed;
mod changefeed_operators;
mod containment;
mod context;
mod ddl;
mod dead_letters;
mod eviction;
mod exchange;
mod graphs;
mod host;
mod insert;
mod metrics;
mod mutate;
mod routing;
mod saving;
mod schedule;
mod snapshot;
mod socket;
mod stage;
mod stage_operator;
mod stateful;
mod threads;
mod tick_queue;
mod transit;
mod view_progress;
mod view_start;
mod views;
mod worker;
mod write_counts;
mod write_path;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

pub use containment::ViewLimits;
pub use exchange::WireChunk;
pub use host::{EngineHost, SinkPartitioner};
pub use metrics::{NodeMetrics, StateUsage};
use parking_lot::Mutex;
pub use socket::Transport;
pub use threads::Network;
use ticklane_core::catalog::{Catalog, CollectionId};
use ticklane_core::expr::Compiler;
use ticklane_core::message::Pack;
use ticklane_core::placement::{GenerationLayout, WorkerIndex, WorkerPlacement};
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::state::SavedState;
use ticklane_storage::table::Tables;
pub use worker::Overdue;
pub use write_counts::{RowCount, WriteCount};

use self::containment::SharedViews;
use self::context::EngineContext;
use self::metrics::Metrics;
use self::schedule::Schedule;
use self::threads::Threads;
use self::worker::Command;
use crate::graph::Plan;
use crate::node_state::StateSnapshot;
use crate::panics::silence_handled_panics;

/// What an engine runs, where, and from when.
pub struct EngineSetup {
    /// The size of the generation.
    pub layout: GenerationLayout,
    /// How the workers reach each other.
    pub network: Network,
    /// The program's graphs.
    pub plan: Arc<Plan>,
    /// Any catalog in which the plan is installed. A graph starts on each input at the tick that this gives, and
    /// a view that it lists as failed stops before the tick of its failure.
    pub installed: Arc<Catalog>,
    /// The last tick that the tables and the saved state have, and the catalog as of it.
    pub start: (Timestamp, Arc<Catalog>),
    /// The tables and views of this process. Operators keep their state in the same cache.
    pub tables: Arc<Tables>,
    /// The state of each operator, by the name that it was saved under. Each worker takes its own key groups.
    pub saved: BTreeMap<String, SavedState>,
    /// Compiles expressions. Without it, a view or a write that has expressions stops the engine.
    pub compiler: Option<Arc<dyn Compiler>>,
    /// What one tick of a view may take.
    pub view_limits: ViewLimits,
    /// Gets the engine's progress, its failure, and the output of its sinks.
    pub host: Arc<dyn EngineHost>,
}

/// Running worker threads. Dropping it tells them to stop.
pub struct Engine {
    context: Arc<EngineContext>,
    /// One sender for each worker of this process.
    commands: Vec<mpsc::Sender<Command>>,
    schedule: Mutex<Schedule>,
    threads: Threads,
}

impl Engine {
    /// Starts the workers. Once they have restored their state, the tables are finished up to the starting tick.
    pub fn start(setup: EngineSetup) -> Result<Self> {
        silence_handled_panics();
        let EngineSetup { layout, network, plan, installed, start, tables, saved, compiler, view_limits, host } = setup;
        let schedule = Mutex::new(Schedule::new(start.1.clone()));
        // Each view is restored as if the starting tick had woken it.
        tables.begin_tick(start.0, start.1.collections().filter(|it| it.view().is_some()).map(|view| view.id));
        let context = Arc::new(EngineContext {
            plan,
            installed,
            restored_tick: start.0,
            restored_catalog: start.1,
            tables,
            compiler,
            host,
            view_limits,
            shared_views: SharedViews::default(),
            metrics: Metrics::default(),
            write_counts: Arc::default(),
            is_stopping: AtomicBool::new(false),
        });

        let mut commands = Vec::new();
        let mut inboxes = Vec::new();
        for _ in 0..layout.threads {
            let (sender, receiver) = mpsc::channel();
            commands.push(sender);
            inboxes.push(Mutex::new(Some((saved.clone(), receiver))));
        }
        let run = {
            let context = context.clone();
            move |timely: &mut timely::worker::Worker| {
                let Some((saved, inbox)) = inboxes[timely.index() % layout.threads].lock().take() else {
                    return Ok(());
                };
                let placement = WorkerPlacement { worker: WorkerIndex(timely.index()), layout };
                worker::run(timely, placement, &context, saved, &inbox)
            }
        };
        let on_failure = {
            let context = context.clone();
            move |error| {
                let was_stopping = context.is_stopping.swap(true, Ordering::AcqRel);
                if !was_stopping {
                    context.host.failed(error);
                }
            }
        };
        Ok(Self { context, commands, schedule, threads: Threads::start(network, layout.threads, run, on_failure)? })
    }

    fn broadcast(&self, command: impl Fn() -> Command) {
        for worker in &self.commands {
            // A worker that is gone has told the host why.
            _ = worker.send(command());
        }
        self.threads.wake();
    }

    /// Hands over the next tick.
    pub fn feed(&self, pack: Arc<Pack>) {
        let woken = Arc::new(self.schedule.lock().next(&pack));
        self.context.tables.begin_tick(pack.time, woken.iter().copied());
        self.broadcast(|| Command::Tick { pack: pack.clone(), woken: woken.clone() });
    }

    /// Abandons the unfinished ticks of views that the log has since dropped or failed.
    pub fn abandon_views(&self, overdue: &Overdue) {
        self.broadcast(|| Command::Abandon(overdue.clone()));
    }

    /// Sends each worker a command, and waits for their replies. It fails if one has stopped.
    fn ask<T>(&self, command: impl Fn(mpsc::Sender<T>) -> Command) -> Result<Vec<T>> {
        let (reply, replies) = mpsc::channel();
        self.broadcast(|| command(reply.clone()));
        drop(reply);
        self.commands
            .iter()
            .map(|_| replies.recv().map_err(|_| err!(Unavailable, "the workers have stopped")))
            .collect()
    }

    /// Freezes each operator's state. Every tick that was fed must have finished, and later ones may follow at once.
    pub fn start_save(&self) -> Result<()> {
        self.ask(Command::StartSave).map(drop)
    }

    /// Blocks while the workers encode what was frozen, and returns each operator's runs. Other threads sort and write them.
    pub fn end_save(&self) -> Result<BTreeMap<String, SavedState>> {
        let mut all = BTreeMap::<_, SavedState>::new();
        for (name, state) in self.ask(Command::EndSave)?.into_iter().flatten() {
            all.entry(name).or_default().append(state);
        }
        Ok(all)
    }

    /// Starts and ends a save.
    pub fn save(&self) -> Result<BTreeMap<String, SavedState>> {
        self.start_save().and_then(|()| self.end_save())
    }

    /// Each worker's part of a node's state. Every tick that was fed must have finished.
    pub fn snapshot_state(&self, node: &str) -> Result<Vec<StateSnapshot>> {
        let names: Vec<_> = self.context.plan.node_names().collect();
        if !names.iter().any(|name| name == node) {
            let known = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
            return Err(err!(NotFound, "there is no node {node}; the nodes with state are: {known}"));
        }
        Ok(self.ask(|reply| Command::SnapshotState(node.to_owned(), reply))?.into_iter().flatten().collect())
    }

    /// What the state of all operators takes.
    pub fn state_usage(&self) -> StateUsage {
        self.context.metrics.total_usage()
    }

    /// What each node has done.
    pub fn node_metrics(&self) -> Vec<NodeMetrics> {
        self.context.metrics.remove_dropped_views();
        self.context.metrics.snapshot()
    }

    /// What has been written to each collection, as of `tick` and its catalog.
    pub fn write_counts(&self, catalog: &Catalog, tick: Timestamp) -> BTreeMap<CollectionId, WriteCount> {
        self.context.write_counts.snapshot(catalog, tick)
    }

    /// Tells the workers to stop after the calls that they are in.
    pub fn stop(&self) {
        self.context.is_stopping.store(true, Ordering::Release);
        self.threads.close_sockets();
        self.threads.wake();
    }

    /// Stops the workers and waits for them, for as long as a node's call may take.
    pub fn join(&self) {
        self.stop();
        self.threads.join();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop();
    }
}
