//! What the workers of a process share, and what the stages of one worker share.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use ticklane_core::catalog::Catalog;
use ticklane_core::expr::Compiler;
use ticklane_core::placement::{GenerationLayout, WorkerIndex, WorkerPlacement};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::{Delta, StateRecord};
use ticklane_storage::table::{Changefeed, Tables};

use super::changefeed::{ChangefeedSubscribers, Publisher, Subscriber};
use super::containment::{SharedViews, ViewLimits};
use super::host::EngineHost;
use super::metrics::{Metrics, StateSize};
use super::tick_queue::TickQueue;
use crate::graph::Plan;
use crate::operator::Operator;

/// What the workers of a process share. Most fields are those of [`EngineSetup`](super::EngineSetup).
pub(super) struct EngineContext {
    pub plan: Arc<Plan>,
    pub installed: Arc<Catalog>,
    pub restored_tick: Timestamp,
    pub restored_catalog: Arc<Catalog>,
    pub tables: Arc<Tables>,
    pub compiler: Option<Arc<dyn Compiler>>,
    pub host: Arc<dyn EngineHost>,
    pub view_limits: ViewLimits,
    pub shared_views: SharedViews,
    pub saved: SavedState,
    pub metrics: Metrics,
    pub is_stopping: AtomicBool,
}

impl EngineContext {
    /// No tick that this engine runs is earlier.
    pub fn first_tick(&self) -> Timestamp {
        self.restored_tick.step(1)
    }
}

/// The checkpoint's state by worker and name, until each operator has taken its share.
pub(super) struct SavedState(Mutex<BTreeMap<(WorkerIndex, String), Vec<StateRecord>>>);

impl SavedState {
    pub fn new(saved: BTreeMap<String, Vec<StateRecord>>, layout: GenerationLayout) -> Self {
        let mut shares = BTreeMap::new();
        for (name, records) in saved {
            let mut by_worker = BTreeMap::<_, Vec<_>>::new();
            for record in records {
                by_worker.entry(layout.worker_of_group(record.group)).or_default().push(record);
            }
            shares.extend(by_worker.into_iter().map(|(worker, records)| ((worker, name.clone()), records)));
        }
        Self(Mutex::new(shares))
    }

    pub fn take(&self, worker: WorkerIndex, name: &str) -> Vec<StateRecord> {
        self.0.lock().remove(&(worker, name.to_owned())).unwrap_or_default()
    }

    /// Frees what none of a worker's operators has taken.
    pub fn discard_rest(&self, worker: WorkerIndex) {
        self.0.lock().retain(|(owner, _), _| *owner != worker);
    }
}

pub(super) type SharedOperator = Rc<RefCell<Box<dyn Operator>>>;

/// An operator whose state goes into checkpoints for as long as its stage holds this.
pub(super) struct StatefulOperator {
    state_name: String,
    operator: SharedOperator,
    size: StateSize,
}

impl StatefulOperator {
    /// Reports the size of its state. No call may be under way.
    pub fn measure(&self) {
        self.size.set(self.operator.borrow().size_in_bytes());
    }
}

/// What the stages of one worker share.
pub(super) struct WorkerContext {
    pub placement: WorkerPlacement,
    pub engine: Arc<EngineContext>,
    /// The ticks that some dataflow has not finished.
    pub ticks: TickQueue,
    /// The first time that the worker has not been fed.
    unfed: Rc<Cell<u64>>,
    /// The starts of the dataflows that run in every tick, which are all but those of views.
    imports: RefCell<Vec<Rc<Subscriber>>>,
    /// The ends of those dataflows.
    outputs: RefCell<Vec<Rc<Publisher>>>,
    stateful: RefCell<Vec<Weak<StatefulOperator>>>,
    changefeeds: RefCell<BTreeMap<Changefeed, Rc<ChangefeedSubscribers>>>,
}

impl WorkerContext {
    pub fn new(placement: WorkerPlacement, engine: Arc<EngineContext>) -> Self {
        let (ticks, unfed, imports, outputs, stateful, changefeeds) = Default::default();
        Self { placement, engine, ticks, unfed, imports, outputs, stateful, changefeeds }
    }

    pub fn changefeed(&self, changefeed: Changefeed) -> Rc<ChangefeedSubscribers> {
        let new = || Rc::new(ChangefeedSubscribers::new(self.unfed.clone()));
        self.changefeeds.borrow_mut().entry(changefeed).or_insert_with(new).clone()
    }

    /// Forgets the changefeed of a collection that has been dropped. Its publishers and subscribers keep it while they last.
    pub fn remove_changefeed(&self, changefeed: Changefeed) {
        self.changefeeds.borrow_mut().remove(&changefeed);
    }

    /// Adds the start of a dataflow that runs in every tick.
    pub fn add_import(&self, subscriber: Rc<Subscriber>) {
        subscriber.join_changefeed();
        self.imports.borrow_mut().push(subscriber);
    }

    /// Adds an end of such a dataflow. A tick counts as finished only once it has passed there.
    pub fn add_output(&self, publisher: Rc<Publisher>) {
        publisher.join_changefeed(self.unfed.get());
        self.outputs.borrow_mut().push(publisher);
    }

    /// Records that all ticks before `unfed` have been fed, which moves the frontiers of idle views.
    pub fn advance_unfed(&self, unfed: Timestamp) {
        self.unfed.set(unfed.into());
        for import in self.imports.borrow().iter().filter(|import| import.changefeed.is_idle()) {
            import.activator.activate();
        }
    }

    /// The first time that some dataflow which runs in every tick has not finished.
    pub fn frontier(&self) -> u64 {
        self.outputs.borrow().iter().map(|publisher| publisher.frontier()).min().unwrap_or(0)
    }

    /// Gives the operator of `node` the state that was saved under `state_name`, and has it saved there again.
    pub fn restore(&self, node: &str, state_name: String, operator: &SharedOperator) -> Result<Rc<StatefulOperator>> {
        let records = self.engine.saved.take(self.placement.worker, &state_name);
        operator.borrow_mut().restore(&records).map_err(|error| error.at(format_args!("node {node}")))?;
        let size = self.engine.metrics.state_size(node);
        let stateful = Rc::new(StatefulOperator { state_name, operator: operator.clone(), size });
        stateful.measure();
        self.stateful.borrow_mut().push(Rc::downgrade(&stateful));
        Ok(stateful)
    }

    /// What has changed in each operator's state since the last call, or all of it for those named in `whole`.
    pub fn save(&self, whole: &BTreeSet<String>) -> Result<Vec<(String, Delta)>> {
        let mut deltas = Vec::new();
        self.stateful.borrow_mut().retain(|stateful| stateful.strong_count() > 0);
        for stateful in self.stateful.borrow().iter().filter_map(Weak::upgrade) {
            let StatefulOperator { state_name, operator, .. } = &*stateful;
            let mut delta = if whole.contains(state_name) { Delta::whole() } else { Delta::default() };
            operator.borrow_mut().save(&mut delta).map_err(|error| error.at(format_args!("node {state_name}")))?;
            stateful.measure();
            deltas.push((state_name.clone(), delta));
        }
        Ok(deltas)
    }
}
