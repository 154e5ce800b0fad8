//! The counters of each node, which workers update and `status` reads.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ticklane_core::placement::WorkerIndex;

use crate::graph::VIEW_PREFIX;

/// What one node has done since the engine started.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeMetrics {
    /// The node's name. All operators of a view count as one node.
    pub name: String,
    /// Calls that have finished.
    pub calls: u64,
    /// The rows that it has taken.
    pub rows_in: u64,
    /// The rows that it has emitted.
    pub rows_out: u64,
    /// The rows on which it has failed.
    pub failures: u64,
    /// Roughly the memory that its state takes.
    pub state_bytes: u64,
    /// How long its oldest call under way has taken so far.
    pub busy_for: Option<Duration>,
}

impl NodeMetrics {
    /// Whether the node is a view or a sink's query, with a call that has taken this long.
    pub fn is_busy_view(&self, time_min: Duration) -> bool {
        self.name.starts_with(VIEW_PREFIX) && self.busy_for >= Some(time_min)
    }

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

/// The live counters of one node, which all workers of a process share.
#[derive(Default)]
pub(super) struct Counters {
    pub calls: AtomicU64,
    pub rows_in: AtomicU64,
    pub rows_out: AtomicU64,
    pub failures: AtomicU64,
    state_bytes: AtomicUsize,
    /// When each call under way began.
    busy_since: Mutex<BTreeMap<StageId, Instant>>,
}

/// A worker, and the number of a stage in its dataflow.
pub(super) type StageId = (WorkerIndex, usize);

/// Shows a node as busy, until it is dropped.
pub(super) struct Busy(Arc<Counters>, StageId);

impl Busy {
    pub fn new(counters: Arc<Counters>, stage: StageId) -> Self {
        counters.busy_since.lock().insert(stage, Instant::now());
        Self(counters, stage)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy_since.lock().remove(&self.1);
    }
}

/// One operator's share of the state of its node and of the process, until it is dropped.
pub(super) struct StateSize {
    counters: Arc<Counters>,
    total: Arc<AtomicUsize>,
    bytes: Cell<usize>,
}

impl StateSize {
    pub fn set(&self, bytes: usize) {
        // If the state has shrunk, the difference wraps, and so do the sums.
        let growth = bytes.wrapping_sub(self.bytes.replace(bytes));
        self.counters.state_bytes.fetch_add(growth, Relaxed);
        self.total.fetch_add(growth, Relaxed);
    }
}

impl Drop for StateSize {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// The counters of all nodes.
#[derive(Default)]
pub(super) struct Metrics {
    by_name: Mutex<BTreeMap<String, Arc<Counters>>>,
    state_bytes: Arc<AtomicUsize>,
}

impl Metrics {
    pub fn counters(&self, node: &str) -> Arc<Counters> {
        self.by_name.lock().entry(node.to_owned()).or_default().clone()
    }

    /// Removes the counters of the views that have been dropped, which nothing else holds any more.
    pub fn remove_dropped_views(&self) {
        self.by_name.lock().retain(|name, counters| !name.starts_with(VIEW_PREFIX) || Arc::strong_count(counters) > 1);
    }

    pub fn state_bytes(&self) -> usize {
        self.state_bytes.load(Relaxed)
    }

    /// A share that is empty so far.
    pub fn state_size(&self, node: &str) -> StateSize {
        StateSize { counters: self.counters(node), total: self.state_bytes.clone(), bytes: Cell::new(0) }
    }

    pub fn snapshot(&self) -> Vec<NodeMetrics> {
        let read = |(name, counters): (&String, &Arc<Counters>)| NodeMetrics {
            name: name.clone(),
            calls: counters.calls.load(Relaxed),
            rows_in: counters.rows_in.load(Relaxed),
            rows_out: counters.rows_out.load(Relaxed),
            failures: counters.failures.load(Relaxed),
            state_bytes: counters.state_bytes.load(Relaxed) as u64,
            busy_for: counters.busy_since.lock().values().min().map(Instant::elapsed),
        };
        self.by_name.lock().iter().map(read).collect()
    }
}
