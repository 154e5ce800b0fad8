//! What the workers of a process share, and what the stages of one worker share.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use ticklane_core::catalog::{Catalog, CollectionId};
use ticklane_core::expr::Compiler;
use ticklane_core::placement::{GenerationLayout, WorkerIndex, WorkerPlacement};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::{Delta, Record};
use ticklane_storage::table::{Feed, Tables};

use super::containment::{SharedViews, ViewControl, ViewLimits};
use super::feed::{CLOSED, FeedSubscribers, Publisher};
use super::host::EngineHost;
use super::metrics::{Counters, Metrics};
use crate::graph::Plan;
use crate::operator::{Operator, TickContext};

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
pub(super) struct SavedState(Mutex<BTreeMap<(WorkerIndex, String), Vec<Record>>>);

impl SavedState {
    pub fn new(saved: BTreeMap<String, Vec<Record>>, layout: GenerationLayout) -> Self {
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

    pub fn take(&self, worker: WorkerIndex, name: &str) -> Vec<Record> {
        self.0.lock().remove(&(worker, name.to_owned())).unwrap_or_default()
    }

    /// Frees what none of a worker's operators has taken.
    pub fn discard_rest(&self, worker: WorkerIndex) {
        self.0.lock().retain(|(owner, _), _| *owner != worker);
    }
}

pub(super) type SharedOperator = Rc<RefCell<Box<dyn Operator>>>;

/// An operator whose state goes into checkpoints for as long as its dataflow lives.
struct StatefulOperator {
    state_name: String,
    operator: Weak<RefCell<Box<dyn Operator>>>,
    counters: Arc<Counters>,
    /// What this operator has added to `counters.state_bytes`.
    reported_bytes: usize,
}

/// What the stages of one worker share.
pub(super) struct WorkerContext {
    pub placement: WorkerPlacement,
    pub engine: Arc<EngineContext>,
    /// The frontier at the end of each dataflow.
    dataflow_frontiers: RefCell<Vec<Rc<Cell<u64>>>>,
    stateful: RefCell<Vec<StatefulOperator>>,
    feeds: RefCell<BTreeMap<Feed, Rc<FeedSubscribers>>>,
    /// A frontier may skip several ticks, but a timer must fire in the very first. So each is listed here.
    ticks_in_flight: RefCell<VecDeque<Rc<TickContext>>>,
}

impl WorkerContext {
    pub fn new(placement: WorkerPlacement, engine: Arc<EngineContext>) -> Self {
        Self {
            placement,
            engine,
            dataflow_frontiers: RefCell::default(),
            stateful: RefCell::default(),
            feeds: RefCell::default(),
            ticks_in_flight: RefCell::default(),
        }
    }

    pub fn feed(&self, feed: Feed) -> Rc<FeedSubscribers> {
        self.feeds.borrow_mut().entry(feed).or_default().clone()
    }

    /// Ends a view's subscriptions before `tick`, and removes its own feed.
    pub fn end_view(&self, view: CollectionId, tick: Timestamp) {
        let mut feeds = self.feeds.borrow_mut();
        for subscribers in feeds.values() {
            subscribers.end_subscriptions(view, tick.into());
        }
        feeds.remove(&Feed::Derived(view));
    }

    /// Stops feeding a view whose dataflow has been dropped, and stops waiting for it.
    pub fn disconnect_view(&self, view: &ViewControl) {
        for subscribers in self.feeds.borrow().values() {
            subscribers.remove_subscriptions(view.id);
        }
        for (feed, publisher) in view.take_outputs() {
            let frontier = publisher.frontier();
            self.dataflow_frontiers.borrow_mut().retain(|other| !Rc::ptr_eq(other, &frontier));
            // The view's own feed stays where it is, or its readers would take a part of a tick for the whole.
            if feed != Some(Feed::Derived(view.id)) {
                publisher.close();
            }
        }
    }

    /// Counts a tick as finished only once this publisher has passed it.
    pub fn wait_for(&self, publisher: &Publisher) {
        self.dataflow_frontiers.borrow_mut().push(publisher.frontier());
    }

    /// The first time that some dataflow has not finished.
    pub fn frontier(&self) -> u64 {
        let mut frontiers = self.dataflow_frontiers.borrow_mut();
        frontiers.retain(|frontier| frontier.get() != CLOSED);
        frontiers.iter().map(|frontier| frontier.get()).min().unwrap_or(0)
    }

    pub fn begin_tick(&self, tick: TickContext) {
        self.ticks_in_flight.borrow_mut().push_back(Rc::new(tick));
    }

    /// The first tick at or after `time`, if it has arrived.
    pub fn tick_from(&self, time: Timestamp) -> Option<Rc<TickContext>> {
        let ticks = self.ticks_in_flight.borrow();
        ticks.get(ticks.partition_point(|tick| tick.time < time)).cloned()
    }

    /// The tick with this timestamp, if it has arrived.
    pub fn tick_at(&self, time: u64) -> Option<Rc<TickContext>> {
        self.tick_from(time.into()).filter(|tick| u64::from(tick.time) == time)
    }

    /// Forgets the ticks up to `time`, and reports the size of the state that they have left.
    pub fn finish_ticks(&self, time: Timestamp) {
        self.ticks_in_flight.borrow_mut().retain(|tick| tick.time > time);
        let mut stateful = self.stateful.borrow_mut();
        for entry in stateful.iter_mut() {
            // An operator that has yielded is still borrowed by its call.
            let size =
                |operator: SharedOperator| operator.try_borrow().map_or(entry.reported_bytes, |it| it.size_in_bytes());
            let bytes = entry.operator.upgrade().map_or(0, size);
            entry.counters.state_bytes.fetch_add(bytes.wrapping_sub(entry.reported_bytes), Ordering::Relaxed);
            entry.reported_bytes = bytes;
        }
        stateful.retain(|entry| entry.operator.strong_count() > 0);
    }

    /// Has an operator's state saved under `state_name`, until the operator is dropped.
    pub fn register_state(&self, state_name: String, operator: &SharedOperator, counters: Arc<Counters>) {
        let operator = Rc::downgrade(operator);
        self.stateful.borrow_mut().push(StatefulOperator { state_name, operator, counters, reported_bytes: 0 });
    }

    /// What has changed in each operator's state since the last call, or all of it for those named in `whole`.
    pub fn save(&self, whole: &BTreeSet<String>) -> Result<Vec<(String, Delta)>> {
        let mut deltas = Vec::new();
        for StatefulOperator { state_name, operator, .. } in self.stateful.borrow().iter() {
            let Some(operator) = operator.upgrade() else { continue };
            let mut delta = if whole.contains(state_name) { Delta::whole() } else { Delta::default() };
            operator.borrow_mut().save(&mut delta).map_err(|error| error.at(format_args!("node {state_name}")))?;
            deltas.push((state_name.clone(), delta));
        }
        Ok(deltas)
    }
}
