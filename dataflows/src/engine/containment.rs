//! Keeps a view from harming anything else: its limits, the back-pressure between its stages, and its failure.
//!
//! The frontier of a view that fails stops at that tick. Its stages discard later input but keep a capability, so no part of
//! that tick reaches a reader or a sink. The host then has the failure logged, and the view is abandoned.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_core::catalog::{Catalog, CollectionId, ViewFailure};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail};

use super::host::EngineHost;
use super::metrics::StageId;
use super::transit::TransitBytes;
use super::view_progress::ViewProgress;
use crate::operator::TickContext;

/// The memory that sorting a row takes, beside the row itself.
pub(super) const SORT_BYTES_PER_ROW: usize = 48;

/// While this much is on its way to a view's aggregates, or waits at one, the workers of that process make no more.
pub(super) const BACKLOG_BYTES: usize = 8 << 20;

/// What one tick of one view may take. A view that takes more fails.
#[derive(Clone, Copy)]
pub struct ViewLimits {
    /// The memory that its rows hold at one time, in one process.
    pub tick_bytes_max: usize,
    /// The time that its operators run, on one thread.
    pub tick_time_max: Duration,
}

impl ViewLimits {
    /// No limits.
    pub const NONE: Self = Self { tick_bytes_max: usize::MAX, tick_time_max: Duration::MAX };
}

/// What the workers of a process share about one view.
pub(super) struct SharedView {
    /// The first tick that must not run.
    failed_at: AtomicU64,
    /// The memory that each unfinished tick holds.
    bytes_by_tick: Mutex<BTreeMap<u64, usize>>,
    /// The aggregates that get rows faster than they fold them, each with the tick of those rows.
    backlogs: Mutex<BTreeMap<StageId, u64>>,
    /// The rows that have been sent to its aggregates, and that those have not yet been scheduled to take.
    bytes_in_transit: TransitBytes,
}

/// The [`SharedView`] of each view that a worker runs.
#[derive(Default)]
pub(super) struct SharedViews(Mutex<BTreeMap<CollectionId, Weak<SharedView>>>);

impl SharedViews {
    /// `failed_at` is the tick of the view's failure, if the log is known to have one.
    pub fn get(&self, view: CollectionId, failed_at: Option<Timestamp>) -> Arc<SharedView> {
        let mut views = self.0.lock();
        if let Some(shared) = views.get(&view).and_then(Weak::upgrade) {
            return shared;
        }
        let failed_at = AtomicU64::new(failed_at.map_or(u64::MAX, u64::from));
        let (bytes_by_tick, backlogs, bytes_in_transit) = Default::default();
        let shared = Arc::new(SharedView { failed_at, bytes_by_tick, backlogs, bytes_in_transit });
        views.insert(view, Arc::downgrade(&shared));
        shared
    }

    pub fn remove_ended(&self) {
        self.0.lock().retain(|_, shared| shared.strong_count() > 0);
    }
}

/// Memory that counts for one tick of a view, until it is dropped.
pub(super) struct Reservation {
    shared: Arc<SharedView>,
    tick: u64,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        *self.shared.bytes_by_tick.lock().entry(self.tick).or_default() += bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Entry::Occupied(mut total) = self.shared.bytes_by_tick.lock().entry(self.tick) {
            *total.get_mut() -= self.bytes;
            if *total.get() == 0 {
                total.remove();
            }
        }
    }
}

/// One view on one worker.
pub(super) struct ViewControl {
    pub id: CollectionId,
    pub progress: ViewProgress,
    limits: ViewLimits,
    host: Arc<dyn EngineHost>,
    shared: Arc<SharedView>,
    /// By their numbers, the stages that have yielded with work left, and the tick of that work.
    yielded: RefCell<BTreeMap<usize, u64>>,
    time_by_tick: RefCell<BTreeMap<u64, Duration>>,
}

impl ViewControl {
    pub fn new(id: CollectionId, limits: ViewLimits, host: Arc<dyn EngineHost>, shared: Arc<SharedView>) -> Self {
        let (progress, yielded, time_by_tick) = Default::default();
        Self { id, progress, limits, host, shared, yielded, time_by_tick }
    }

    /// The first tick that must not run.
    pub fn failed_at(&self) -> u64 {
        self.shared.failed_at.load(Relaxed)
    }

    /// Fails the view at a tick. Returns the error instead if it must stop the engine: it is the runtime's own, or a graph
    /// depends on the view.
    pub fn fail(&self, tick: &TickContext, error: Error) -> Result<()> {
        if matches!(error.kind(), ErrorKind::Io | ErrorKind::Damaged | ErrorKind::Unavailable)
            || !self.can_fail(&tick.catalog)
        {
            return Err(error);
        }
        let failed_before = self.shared.failed_at.fetch_min(tick.time.into(), Relaxed) != u64::MAX;
        if !failed_before {
            self.host.view_failed(ViewFailure::new(self.id, tick.time, &error.to_string()));
        }
        Ok(())
    }

    fn can_fail(&self, catalog: &Catalog) -> bool {
        catalog.graph_depending_on(self.id).is_none()
    }

    /// An empty reservation.
    pub fn reserve(&self, tick: u64) -> Reservation {
        Reservation { shared: self.shared.clone(), tick, bytes: 0 }
    }

    /// Fails if a tick may not hold this much memory.
    pub fn check_bytes(&self, tick: &TickContext, bytes: usize) -> Result<()> {
        let bytes_max = self.limits.tick_bytes_max;
        if bytes > bytes_max && self.can_fail(&tick.catalog) {
            bail!(Full, "one tick needs more than {} MiB of memory (setting view.tick_bytes_max)", bytes_max >> 20);
        }
        Ok(())
    }

    /// The ticks that hold more memory than the limit, and how much.
    pub fn oversized_ticks(&self) -> Vec<(u64, usize)> {
        let by_tick = self.shared.bytes_by_tick.lock();
        let oversized = by_tick.iter().filter(|(_, bytes)| **bytes > self.limits.tick_bytes_max);
        oversized.map(|(&tick, &bytes)| (tick, bytes)).collect()
    }

    /// Adds to the time that a tick has taken.
    pub fn add_time(&self, tick: u64, time: Duration) {
        let mut by_tick = self.time_by_tick.borrow_mut();
        let frontier = self.progress.frontier();
        while let Some(finished) = by_tick.first_entry().filter(|first| *first.key() < frontier) {
            finished.remove();
        }
        *by_tick.entry(tick).or_default() += time;
    }

    /// Fails if a tick has had all the time that it may.
    pub fn check_time(&self, tick: &TickContext) -> Result<()> {
        let time_max = self.limits.tick_time_max;
        let is_over = self.time_by_tick.borrow().get(&tick.time.into()).is_some_and(|&time| time > time_max);
        if is_over && self.can_fail(&tick.catalog) {
            bail!(Full, "one tick needs more than {time_max:?} of work (setting view.tick_timeout)");
        }
        Ok(())
    }

    /// Records whether a stage has yielded with work left at some tick.
    pub fn set_yielded(&self, stage: usize, tick: Option<u64>) {
        let mut yielded = self.yielded.borrow_mut();
        match tick {
            Some(tick) => yielded.insert(stage, tick),
            None => yielded.remove(&stage),
        };
    }

    /// Whether a later stage has yet to consume what it has of this tick or an earlier one.
    ///
    /// The last stage with work at the oldest tick never waits for this, so the view always makes progress.
    pub fn has_backpressure(&self, stage: usize, tick: u64) -> bool {
        self.yielded.borrow().range(stage + 1..).any(|(_, &other)| other <= tick)
    }

    /// Records whether an aggregate has a backlog at some tick.
    pub fn set_backlog(&self, stage: StageId, tick: Option<u64>) {
        let mut backlogs = self.shared.backlogs.lock();
        match tick {
            Some(tick) => backlogs.insert(stage, tick),
            None => backlogs.remove(&stage),
        };
    }

    /// Counts the rows that are on their way to its aggregates.
    pub fn transit_bytes(&self) -> TransitBytes {
        self.shared.bytes_in_transit.clone()
    }

    /// Whether a later aggregate, on any worker of this process, has a backlog at this tick or an earlier one.
    pub fn has_backlog_after(&self, stage: usize, tick: u64) -> bool {
        self.shared.bytes_in_transit.get() >= BACKLOG_BYTES
            || self.shared.backlogs.lock().iter().any(|(&(_, other), &other_tick)| other > stage && other_tick <= tick)
    }

    /// Whether the view buffers so much that only its oldest unfinished tick may make more rows.
    pub fn is_nearly_full(&self) -> bool {
        self.shared.bytes_by_tick.lock().values().sum::<usize>() > self.limits.tick_bytes_max / 8
    }
}
