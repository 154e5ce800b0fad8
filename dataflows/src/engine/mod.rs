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
mod parcel;
mod render;
mod stage;
mod steps;
mod worker;

use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use timely::communication::{Allocator, WorkerGuards};
use timely::worker::Worker;
use timely::{CommunicationConfig, WorkerConfig};

pub(crate) use faults::{Faults, catch, guard};
pub(crate) use instances::user_node;
pub(crate) use keyed::keyed_node;
pub(crate) use parcel::Erased;
pub(crate) use stage::{Logic, Outputs};
pub(crate) use steps::{gather, key_by, transform};
use worker::Command;

use crate::catalog::{Catalog, Collection, Edit};
use crate::expr::Compiler;
use crate::graph::{Delivery, Plan};
use crate::message::Pack;
use crate::node::row::RowType;
use crate::store::Store;
use crate::{Error, Result, Timestamp, err};

type Wire<'s> = timely::dataflow::Stream<'s, u64, parcel::Parcel>;
pub(crate) type MakeLogic = Box<dyn Fn(&Site) -> Box<dyn Logic> + Send + Sync>;
/// Takes the types of the node's outputs, and the instances that the worker owns.
pub(crate) type MakeNode = Box<dyn Fn(&Site, &[RowType], Vec<usize>) -> Box<dyn Logic> + Send + Sync>;
/// The state of each node, by its name.
pub(crate) type Saved = BTreeMap<String, Vec<Record>>;

/// The saved state of one key or instance.
#[derive(Debug)]
pub(crate) struct Record {
    /// The key group or the instance. It alone decides which worker gets the record.
    pub group: usize,
    pub key: Vec<u8>,
    pub entries: Vec<(Vec<u8>, Vec<u8>)>,
    pub timers: Vec<(String, Timestamp)>,
    pub expires: Timestamp,
}

/// One tick, apart from its rows.
pub(crate) struct Moment {
    pub time: Timestamp,
    pub edits: Vec<Edit>,
    pub catalog: Arc<Catalog>,
}

/// Where a stage runs.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    worker: usize,
    workers: usize,
    channels: u16,
    key_groups: usize,
    depth: u32,
}

impl Site {
    /// Instances dealt to the workers in turn, from `home` on.
    fn owner(&self, home: usize) -> Owner {
        Owner { home, lanes: usize::MAX, workers: self.workers }
    }

    /// Shards go with their channels, so that a channel is read by one worker.
    fn shard_owner(&self, collection: &Collection) -> Owner {
        Owner { lanes: self.channels.into(), ..self.owner(collection.home.into()) }
    }
}

/// Says which worker owns an instance.
#[derive(Clone, Copy)]
struct Owner {
    home: usize,
    lanes: usize,
    workers: usize,
}

impl Owner {
    fn of(self, instance: usize) -> usize {
        (self.home + instance) % self.lanes % self.workers
    }

    fn instances_of(self, worker: usize, instances: usize) -> impl Iterator<Item = usize> {
        (0..instances).filter(move |&instance| self.of(instance) == worker)
    }
}

/// Stops this worker, and so the engine. Timely's callbacks have no other way to fail.
fn or_abort<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| panic::resume_unwind(Box::new(error)))
}

/// Whoever runs the engine. It is called from the worker threads, and must not block.
pub trait Host: Send + Sync {
    /// Some frontier in the store has moved.
    fn progressed(&self);
    /// A worker has stopped for good. The frontiers will not pass the tick that it was at.
    fn failed(&self, error: Error);
    /// A sink has rows to write. Each sink's ticks come in order.
    fn deliver(&self, delivery: Delivery);
}

/// What an engine runs, and on how many threads.
#[allow(missing_docs)]
pub struct Setup {
    pub workers: usize,
    pub channels: u16,
    pub key_groups: usize,
    pub plan: Arc<Plan>,
    pub store: Arc<Store>,
    /// Without one, a write that has expressions stops the engine.
    pub compiler: Option<Arc<dyn Compiler>>,
    pub host: Arc<dyn Host>,
}

/// What an engine starts from, if not from nothing.
#[derive(Default)]
pub(crate) struct Resume {
    pub catalog: Arc<Catalog>,
    pub saved: Saved,
    /// Sends rows between threads as bytes, as between processes.
    pub serialize: bool,
}

struct Shared {
    plan: Arc<Plan>,
    store: Arc<Store>,
    compiler: Option<Arc<dyn Compiler>>,
    host: Arc<dyn Host>,
    catalog: Arc<Catalog>,
    saved: Saved,
    counters: Mutex<BTreeMap<String, Arc<stage::Counters>>>,
    stopping: AtomicBool,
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
    /// How long its oldest call under way has taken so far.
    pub busy_for: Option<Duration>,
}

/// Running worker threads. Dropping it tells them to stop.
pub struct Engine {
    shared: Arc<Shared>,
    commands: Vec<mpsc::Sender<Command>>,
    threads: Mutex<Option<WorkerGuards<()>>>,
}

impl Engine {
    /// Starts the workers, before the first tick.
    pub fn start(setup: Setup) -> Result<Self> {
        Self::resume(setup, Resume::default())
    }

    pub(crate) fn resume(setup: Setup, resume: Resume) -> Result<Self> {
        faults::quiet_guarded_panics();
        let Setup { workers, channels, key_groups, plan, store, compiler, host } = setup;
        let Resume { catalog, saved, serialize } = resume;
        let shared = Shared {
            plan,
            store,
            compiler,
            host,
            catalog,
            saved,
            counters: Mutex::default(),
            stopping: AtomicBool::new(false),
        };
        let shared = Arc::new(shared);

        let (commands, inboxes): (Vec<_>, Vec<_>) =
            (0..workers).map(|_| mpsc::channel()).map(|(to, from)| (to, Mutex::new(from))).unzip();
        let run = {
            let shared = shared.clone();
            move |allocator: Allocator| {
                let worker = allocator.index();
                let site = Site { worker, workers, channels, key_groups, depth: 0 };
                let run = || {
                    worker::run(
                        &mut Worker::new(WorkerConfig::default(), allocator, None),
                        site,
                        &shared,
                        &inboxes[worker].lock(),
                    )
                };
                let outcome = panic::catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|payload| {
                    match payload.downcast::<Error>() {
                        Ok(error) => Err(*error),
                        Err(payload) => {
                            Err(err!(Internal, "worker {worker} panicked: {}", faults::panic_text(payload.as_ref())))
                        }
                    }
                });
                if let Err(error) = outcome
                    && !shared.stopping.swap(true, Ordering::AcqRel)
                {
                    shared.host.failed(error);
                }
            }
        };
        let network =
            if serialize { CommunicationConfig::ProcessBinary(workers) } else { CommunicationConfig::Process(workers) };
        let threads = timely::communication::initialize(network, run)
            .map_err(|error| err!(Io, "cannot start the workers: {error}"))?;
        Ok(Self { shared, commands, threads: Mutex::new(Some(threads)) })
    }

    fn wake(&self) {
        self.threads.lock().iter().flat_map(WorkerGuards::guards).for_each(|worker| worker.thread().unpark());
    }

    fn send(&self, command: impl Fn() -> Command) {
        // A worker that is gone has told the host why.
        self.commands.iter().for_each(|worker| _ = worker.send(command()));
        self.wake();
    }

    /// Hands over the next tick.
    pub fn feed(&self, pack: Arc<Pack>) {
        self.send(|| Command::Tick(pack.clone()));
    }

    /// The state of all nodes, once every tick that was fed has finished.
    pub(crate) fn save(&self) -> Result<Saved> {
        let (reply, replies) = mpsc::channel();
        self.send(|| Command::Save(reply.clone()));
        drop(reply);
        let mut all = Saved::new();
        for saved in replies {
            saved?.into_iter().for_each(|(name, records)| all.entry(name).or_default().extend(records));
        }
        Ok(all)
    }

    /// What each node has done.
    pub fn counts(&self) -> Vec<NodeCounts> {
        let read = |(name, counters): (&String, &Arc<stage::Counters>)| NodeCounts {
            name: name.clone(),
            calls: counters.calls.load(Ordering::Relaxed),
            rows_in: counters.rows_in.load(Ordering::Relaxed),
            rows_out: counters.rows_out.load(Ordering::Relaxed),
            failures: counters.failures.load(Ordering::Relaxed),
            busy_for: counters.busy_since.lock().values().min().map(Instant::elapsed),
        };
        self.shared.counters.lock().iter().map(read).collect()
    }

    /// Tells the workers to stop after the calls that they are in.
    pub fn stop(&self) {
        self.shared.stopping.store(true, Ordering::Release);
        self.wake();
    }

    /// Stops the workers and waits for them, for as long as a node's call may take.
    pub fn join(&self) {
        self.stop();
        let threads = self.threads.lock().take();
        threads.map(WorkerGuards::join);
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop();
        // Dropping the guards would wait, and a user's node may be stuck.
        if let Some(threads) = self.threads.get_mut().take() {
            _ = thread::Builder::new().spawn(|| threads.join());
        }
    }
}
