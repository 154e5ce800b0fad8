//! The counters of each node, which workers update and `status` reads.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ticklane_core::placement::WorkerIndex;

use crate::graph::VIEW_PREFIX;
use crate::operator::UserMetrics;

/// What one node has done since the engine started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    /// The size of its state's files, as of its last checkpoint or eviction.
    #[serde(default)]
    pub stored_bytes: u64,
    /// How many keys it has not found in memory, and has looked for in those files.
    #[serde(default)]
    pub cache_misses: u64,
    /// The counters that a user's node keeps itself. MessagePack has fields by position, so only the last may be left out.
    #[serde(default)]
    pub counters: BTreeMap<String, u64>,
    /// The gauges that it keeps. Of those of several processes, the highest counts.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub gauges: BTreeMap<String, f64>,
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
        self.stored_bytes += other.stored_bytes;
        self.cache_misses += other.cache_misses;
        self.busy_for = self.busy_for.max(other.busy_for);
        for (name, count) in &other.counters {
            let sum = self.counters.entry(name.clone()).or_default();
            *sum = sum.wrapping_add(*count);
        }
        for (name, &value) in &other.gauges {
            self.gauges.entry(name.clone()).and_modify(|own| *own = own.max(value)).or_insert(value);
        }
    }
}

/// The live counters of one node, which all workers of a process share.
#[derive(Default)]
pub(super) struct Counters {
    pub calls: AtomicU64,
    pub rows_in: AtomicU64,
    pub rows_out: AtomicU64,
    pub failures: AtomicU64,
    usage: UsageSum,
    /// When each call under way began.
    busy_since: Mutex<BTreeMap<StageId, Instant>>,
    user: Mutex<UserMetrics>,
}

impl Counters {
    /// Takes on what a user's node has counted and set in one call.
    pub fn add_user_metrics(&self, of_call: &UserMetrics) {
        let mut total = self.user.lock();
        for &(name, count) in &of_call.counters {
            total.counter(name).add(count);
        }
        // JSON has no other numbers.
        for (name, value) in
            of_call.gauges.iter().filter_map(|&(name, value)| Some((name, value.filter(|it| it.is_finite())?)))
        {
            total.gauge(name).set(value);
        }
    }

    fn user_counters(&self) -> BTreeMap<String, u64> {
        self.user.lock().counters.iter().map(|&(name, count)| (name.to_owned(), count)).collect()
    }

    fn user_gauges(&self) -> BTreeMap<String, f64> {
        self.user.lock().gauges.iter().filter_map(|&(name, value)| Some((name.to_owned(), value?))).collect()
    }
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

/// What the state of some operators takes.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct StateUsage {
    /// Roughly its memory.
    pub bytes: u64,
    /// The part of that which can be evicted.
    pub evictable_bytes: u64,
    /// The size of its files.
    pub stored_bytes: u64,
    /// How many keys have been looked for in them.
    pub look_ups: u64,
}

impl StateUsage {
    fn fields(self) -> [u64; 4] {
        [self.bytes, self.evictable_bytes, self.stored_bytes, self.look_ups]
    }
}

#[derive(Default)]
struct UsageSum([AtomicU64; 4]);

impl UsageSum {
    fn replace(&self, old: StateUsage, new: StateUsage) {
        for ((sum, old), new) in self.0.iter().zip(old.fields()).zip(new.fields()) {
            // If the state has shrunk, the difference wraps, and so does the sum.
            sum.fetch_add(new.wrapping_sub(old), Relaxed);
        }
    }

    #[inline]
    fn get(&self) -> StateUsage {
        let [bytes, evictable_bytes, stored_bytes, look_ups] = self.0.each_ref().map(|sum| sum.load(Relaxed));
        StateUsage { bytes, evictable_bytes, stored_bytes, look_ups }
    }
}

/// One operator's share of the state of its node and of the process, until it is dropped.
pub(super) struct StateSize {
    counters: Arc<Counters>,
    total: Arc<UsageSum>,
    usage: Cell<StateUsage>,
}

impl StateSize {
    pub fn get(&self) -> StateUsage {
        self.usage.get()
    }

    pub fn set(&self, usage: StateUsage) {
        let old = self.usage.replace(usage);
        if old != usage {
            self.counters.usage.replace(old, usage);
            self.total.replace(old, usage);
        }
    }
}

impl Drop for StateSize {
    fn drop(&mut self) {
        self.set(StateUsage { look_ups: self.get().look_ups, ..StateUsage::default() });
    }
}

/// The counters of all nodes.
#[derive(Default)]
pub(super) struct Metrics {
    by_name: Mutex<BTreeMap<String, Arc<Counters>>>,
    total: Arc<UsageSum>,
}

impl Metrics {
    pub fn counters(&self, node: &str) -> Arc<Counters> {
        self.by_name.lock().entry(node.to_owned()).or_default().clone()
    }

    /// Removes the counters of the views that have been dropped, which nothing else holds any more.
    pub fn remove_dropped_views(&self) {
        self.by_name.lock().retain(|name, counters| !name.starts_with(VIEW_PREFIX) || Arc::strong_count(counters) > 1);
    }

    pub fn total_usage(&self) -> StateUsage {
        self.total.get()
    }

    #[inline]
    pub fn evictable_bytes(&self) -> usize {
        self.total.get().evictable_bytes as usize
    }

    /// A share that is empty so far.
    pub fn state_size(&self, node: &str) -> StateSize {
        StateSize { counters: self.counters(node), total: self.total.clone(), usage: Cell::default() }
    }

    pub fn snapshot(&self) -> Vec<NodeMetrics> {
        let read = |(name, counters): (&String, &Arc<Counters>)| NodeMetrics {
            name: name.clone(),
            calls: counters.calls.load(Relaxed),
            rows_in: counters.rows_in.load(Relaxed),
            rows_out: counters.rows_out.load(Relaxed),
            failures: counters.failures.load(Relaxed),
            state_bytes: counters.usage.get().bytes,
            stored_bytes: counters.usage.get().stored_bytes,
            cache_misses: counters.usage.get().look_ups,
            busy_for: counters.busy_since.lock().values().min().map(Instant::elapsed),
            counters: counters.user_counters(),
            gauges: counters.user_gauges(),
        };
        self.by_name.lock().iter().map(read).collect()
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::message::{from_msgpack, to_msgpack};

    use super::*;

    #[test]
    fn a_node_with_gauges_and_no_counters_reaches_another_process() {
        let sent = NodeMetrics { gauges: [("depth".to_owned(), 0.5)].into(), ..NodeMetrics::default() };
        let received: NodeMetrics = from_msgpack(&to_msgpack(&sent).unwrap()).unwrap();
        assert_eq!((received.counters.len(), received.gauges), (0, sent.gauges));
    }
}
