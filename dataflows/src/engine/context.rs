//! What the workers of a process share, and what the stages of one worker share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ticklane_core::catalog::Catalog;
use ticklane_core::expr::Compiler;
use ticklane_core::placement::{KeyGroup, WorkerPlacement};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::{OperatorState, SavedState};
use ticklane_storage::table::{Changefeed, Tables};

use super::changefeed::{ChangefeedSubscribers, Publisher, Subscriber};
use super::containment::{SharedViews, ViewControl, ViewLimits};
use super::host::EngineHost;
use super::metrics::Metrics;
use super::stateful::{SharedOperator, StatefulOperator};
use super::tick_queue::TickQueue;
use super::write_counts::WriteCounts;
use crate::graph::Plan;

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
    pub metrics: Metrics,
    pub write_counts: Arc<WriteCounts>,
    pub is_stopping: AtomicBool,
}

impl EngineContext {
    /// No tick that this engine runs is earlier.
    pub fn first_tick(&self) -> Timestamp {
        self.restored_tick.step(1)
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
    /// The checkpoint's state by name, until each operator has taken its own.
    pub saved: RefCell<BTreeMap<String, SavedState>>,
    changefeeds: RefCell<BTreeMap<Changefeed, Rc<ChangefeedSubscribers>>>,
}

impl WorkerContext {
    pub fn new(placement: WorkerPlacement, engine: Arc<EngineContext>, saved: BTreeMap<String, SavedState>) -> Self {
        let (ticks, unfed, imports, outputs, stateful, changefeeds) = Default::default();
        Self { placement, engine, ticks, unfed, imports, outputs, stateful, saved: saved.into(), changefeeds }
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

    /// The first time that the worker has not been fed.
    pub fn unfed(&self) -> u64 {
        self.unfed.get()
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
    pub fn restore(
        &self,
        node: &str,
        state_name: String,
        groups: Vec<KeyGroup>,
        operator: &SharedOperator,
        view: Option<Rc<ViewControl>>,
    ) -> Result<Rc<StatefulOperator>> {
        let saved = self.saved.borrow_mut().remove(&state_name).unwrap_or_default();
        let state = OperatorState::new(self.engine.tables.cache(), groups.into_iter(), saved);
        let restored =
            StatefulOperator::restore(state_name, operator, state, view, self.engine.metrics.state_size(node));
        let stateful = Rc::new(restored.map_err(|error| error.at(format_args!("node {node}")))?);
        self.stateful.borrow_mut().push(Rc::downgrade(&stateful));
        Ok(stateful)
    }

    /// The operators with state whose stages still exist.
    pub fn stateful_operators(&self) -> Vec<Rc<StatefulOperator>> {
        self.stateful.borrow_mut().retain(|stateful| stateful.strong_count() > 0);
        self.stateful.borrow().iter().filter_map(Weak::upgrade).collect()
    }
}
