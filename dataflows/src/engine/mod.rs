//! The flow graph on timely, with ticks as frontiers.
//!
//! The same ticks give the same output, tick for tick, on any number of workers. Timely's time is the
//! tick's timestamp, so a frontier past a tick means that the tick is complete everywhere.
//!
//! Timely's queues have no bound. Whoever feeds the engine holds back against [`Store::finished`].

mod bus;
mod dd;
mod faults;
mod insert;
mod instances;
mod keyed;
mod letters;
mod parcel;
mod render;
mod ship;
mod stage;
mod steps;
mod threads;
mod views;
mod worker;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

pub(crate) use faults::{Faults, catch, guard, row_as_json};
pub(crate) use instances::user_node;
pub(crate) use keyed::keyed_node;
pub(crate) use parcel::Erased;
pub use parcel::WireChunk;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
pub(crate) use stage::{Logic, Outputs};
pub(crate) use steps::{gather, key_by, transform};
pub use threads::Network;
use threads::Threads;
use ticklane_core::batch::Shipment;
use ticklane_core::batch::row::RowType;
use ticklane_core::catalog::{Catalog, Edit};
use ticklane_core::event_time::Watermarks;
use ticklane_core::expr::Compiler;
use ticklane_core::message::Pack;
use ticklane_core::placement::{Layout, Site};
use ticklane_core::{Error, Result, Timestamp, err};
use ticklane_storage::state::{Delta, Record};
use ticklane_storage::table::Store;
use worker::Command;

use crate::graph::{Delivery, Plan, VIEW_STATE};

type Wire<'s> = timely::dataflow::Stream<'s, u64, parcel::Parcel>;
pub(crate) type MakeLogic = Box<dyn Fn(&Site) -> Box<dyn Logic> + Send + Sync>;
/// Takes the types of the node's outputs, and how many instances it has.
pub(crate) type MakeNode = Box<dyn Fn(&Site, &[RowType], usize) -> Box<dyn Logic> + Send + Sync>;

/// What of an operator outlives its generation. It is called between ticks, while no later one is under way.
pub(crate) trait Stateful {
    /// Writes what has changed since the last call.
    fn save(&mut self, delta: &mut Delta) -> Result<()>;
    /// Roughly the memory that it holds. It is asked after every tick.
    fn size_in_bytes(&self) -> usize;
}

/// One tick, apart from its rows.
pub(crate) struct Moment {
    pub time: Timestamp,
    pub edits: Vec<Edit>,
    pub catalog: Arc<Catalog>,
    pub watermarks: Watermarks,
}

/// Stops this worker, and so the engine. Timely's callbacks have no other way to fail.
fn or_abort<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)))
}

/// Whoever runs the engine. It is called from the worker threads, and must not block.
pub trait Host: Send + Sync {
    /// Some frontier in the store has moved.
    fn progressed(&self);
    /// A worker has stopped for good. The frontiers will not pass the tick that it was at.
    fn failed(&self, error: Error);
    /// A sink has rows to write. Each sink's ticks come in order.
    fn deliver(&self, delivery: Delivery);
    /// The same for a Kafka sink. A host that has none need not listen.
    fn ship(&self, _shipment: Shipment) {}
}

/// What an engine runs, where, and from when.
#[allow(missing_docs)]
pub struct Setup {
    pub layout: Layout,
    pub network: Network,
    pub plan: Arc<Plan>,
    /// Any catalog in which the plan is installed. A graph starts on each input at the tick that this gives.
    pub installed: Arc<Catalog>,
    /// The last tick that the store and the saved state have, and the catalog as of it.
    pub start: (Timestamp, Arc<Catalog>),
    pub store: Arc<Store>,
    /// The state of this process's groups, by node.
    pub saved: BTreeMap<String, Vec<Record>>,
    /// Without one, a write that has expressions stops the engine.
    pub compiler: Option<Arc<dyn Compiler>>,
    pub host: Arc<dyn Host>,
}

struct Shared {
    plan: Arc<Plan>,
    installed: Arc<Catalog>,
    start: (Timestamp, Arc<Catalog>),
    store: Arc<Store>,
    compiler: Option<Arc<dyn Compiler>>,
    host: Arc<dyn Host>,
    /// By worker and node, until each is taken.
    saved: Mutex<BTreeMap<(usize, String), Vec<Record>>>,
    counters: Mutex<BTreeMap<String, Arc<stage::Counters>>>,
    stopping: AtomicBool,
}

impl Shared {
    /// Forgets the counters of the views that have been dropped, which nothing else holds any more.
    fn forget_ended(&self) {
        self.counters.lock().retain(|name, counters| !name.starts_with(VIEW_STATE) || Arc::strong_count(counters) > 1);
    }
}

/// What one node has done since the engine started.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct NodeCounts {
    pub name: String,
    /// Calls that have finished.
    pub calls: u64,
    pub rows_in: u64,
    pub rows_out: u64,
    pub failures: u64,
    /// Roughly the memory that its state takes.
    pub state_bytes: u64,
    /// How long its oldest call under way has taken so far.
    pub busy_for: Option<Duration>,
}

impl NodeCounts {
    /// Adds what the same node has done in another process.
    pub fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.rows_in += other.rows_in;
        self.rows_out += other.rows_out;
        self.failures += other.failures;
        self.state_bytes += other.state_bytes;
        self.busy_for = self.busy_for.max(other.busy_for);
    }
}

/// Running worker threads. Dropping it tells them to stop.
pub struct Engine {
    shared: Arc<Shared>,
    commands: Vec<mpsc::Sender<Command>>,
    threads: Threads,
}

impl Engine {
    /// Starts the workers. Once they have restored their state, the store is finished up to the starting tick.
    pub fn start(setup: Setup) -> Result<Self> {
        faults::quiet_guarded_panics();
        let Setup { layout, network, plan, installed, start, store, saved, compiler, host } = setup;
        let mut shares = BTreeMap::new();
        for (name, records) in saved {
            let mut by_worker = BTreeMap::<_, Vec<_>>::new();
            for record in records {
                by_worker.entry(layout.site(0).owner().of(record.group)).or_default().push(record);
            }
            shares.extend(by_worker.into_iter().map(|(worker, records)| ((worker, name.clone()), records)));
        }
        let (saved, counters, stopping) = (Mutex::new(shares), Mutex::default(), AtomicBool::new(false));
        let shared = Arc::new(Shared { plan, installed, start, store, compiler, host, saved, counters, stopping });

        let (commands, inboxes): (Vec<_>, Vec<_>) =
            (0..layout.threads).map(|_| mpsc::channel()).map(|(to, from)| (to, Mutex::new(Some(from)))).unzip();
        let (running, failing) = (shared.clone(), shared.clone());
        let run = move |worker: &mut timely::worker::Worker| {
            let inbox = inboxes[worker.index() % layout.threads].lock().take();
            inbox.map_or(Ok(()), |inbox| worker::run(worker, layout.site(worker.index()), &running, &inbox))
        };
        let failed = move |error| {
            if !failing.stopping.swap(true, Ordering::AcqRel) {
                failing.host.failed(error);
            }
        };
        Ok(Self { shared, commands, threads: Threads::start(network, layout.threads, run, failed)? })
    }

    fn send(&self, command: impl Fn() -> Command) {
        // A worker that is gone has told the host why.
        self.commands.iter().for_each(|worker| _ = worker.send(command()));
        self.threads.wake();
    }

    /// Hands over the next tick.
    pub fn feed(&self, pack: Arc<Pack>) {
        self.send(|| Command::Tick(pack.clone()));
    }

    /// What has changed in each node's state since the last call. Every tick that was fed must have finished.
    ///
    /// It blocks while the workers encode their changes, and fails if one has stopped.
    pub fn save(&self) -> Result<BTreeMap<String, Delta>> {
        let (reply, replies) = mpsc::channel();
        self.send(|| Command::Save(reply.clone()));
        drop(reply);
        let mut all = BTreeMap::<_, Delta>::new();
        for _ in &self.commands {
            let saved = replies.recv().map_err(|_| err!(Unavailable, "the workers have stopped"))?;
            saved?.into_iter().for_each(|(name, delta)| all.entry(name).or_default().append(delta));
        }
        Ok(all)
    }

    /// Roughly the memory that the state of all nodes takes.
    pub fn state_bytes(&self) -> usize {
        self.shared.counters.lock().values().map(|counters| counters.state_bytes.load(Ordering::Relaxed)).sum()
    }

    /// What each node has done.
    pub fn counts(&self) -> Vec<NodeCounts> {
        let read = |(name, counters): (&String, &Arc<stage::Counters>)| NodeCounts {
            name: name.clone(),
            calls: counters.calls.load(Ordering::Relaxed),
            rows_in: counters.rows_in.load(Ordering::Relaxed),
            rows_out: counters.rows_out.load(Ordering::Relaxed),
            failures: counters.failures.load(Ordering::Relaxed),
            state_bytes: counters.state_bytes.load(Ordering::Relaxed) as u64,
            busy_for: counters.busy_since.lock().values().min().map(Instant::elapsed),
        };
        self.shared.forget_ended();
        self.shared.counters.lock().iter().map(read).collect()
    }

    /// Tells the workers to stop after the calls that they are in.
    pub fn stop(&self) {
        self.shared.stopping.store(true, Ordering::Release);
        self.threads.hang_up();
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
