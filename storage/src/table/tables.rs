//! All the shards of one process, their frontiers, and snapshots of them at a tick.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arrow_array::{RecordBatch, UInt32Array};
use arrow_select::take::take_record_batch;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId};
use ticklane_core::key::Keys;
use ticklane_core::{Result, Timestamp, bail};

use super::changefeed::Changefeed;
use super::lazy_slice::LazySlice;
use super::shard::{HotBytes, SavedShard, Shard, ShardRows, ShardSnapshot, ShardUsage};
use super::subscription::Subscription;
use crate::cache::{Cache, CacheLimits};

/// How often, in tick time, old versions are garbage-collected.
const GC_INTERVAL: Duration = Duration::from_millis(100);

/// A collection, and the number of one of its shards.
type ShardId = (CollectionId, usize);

/// How many rows an `UPDATE` or `DELETE` affected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MutationCounts {
    /// The rows that it changed.
    pub changed: u64,
    /// The rows on which its expressions failed. They stay as they were, and go to `dead_letters`.
    pub failed: u64,
}

impl std::ops::AddAssign for MutationCounts {
    fn add_assign(&mut self, more: Self) {
        self.changed += more.changed;
        self.failed += more.failed;
    }
}

/// Which ticks can be read, and what is kept for their readers.
#[derive(Default)]
struct Timeline {
    /// The tick of the checkpoint that the tables were restored from.
    restored: Timestamp,
    /// A tick that is known to have committed, however far behind it the tables are.
    newest: Timestamp,
    /// The time up to which each changefeed has all its changes.
    complete: BTreeMap<Changefeed, Timestamp>,
    /// The last tick that the engine has been fed.
    fed: Timestamp,
    /// The last tick that has woken each view. Once it has finished that one, it is complete up to `fed`.
    woken: BTreeMap<CollectionId, Timestamp>,
    /// The time up to which every dataflow is done.
    finished: Timestamp,
    /// When garbage was last collected.
    collected: Timestamp,
    /// The oldest tick that can be read.
    horizon: Timestamp,
    /// The number of snapshots of each tick.
    pins: BTreeMap<Timestamp, usize>,
    /// By the timestamps of the tick and of the write.
    counts: BTreeMap<(Timestamp, Timestamp), MutationCounts>,
    /// The collections that are still to be freed, each with the tick that dropped it.
    dropped: BTreeMap<CollectionId, Timestamp>,
}

impl Timeline {
    fn complete_up_to(&self, changefeed: Changefeed) -> Timestamp {
        let complete = self.complete.get(&changefeed).copied().unwrap_or_default();
        match changefeed {
            Changefeed::Derived(view) if self.woken.get(&view).is_some_and(|&tick| tick <= complete) => {
                complete.max(self.fed)
            }
            _ => complete,
        }
    }

    /// Moves the horizon as far as the read window and the pins allow. Returns the collections that can now be freed.
    fn advance_horizon(&mut self, window: Duration) -> Vec<CollectionId> {
        let oldest_pin = self.pins.keys().next().copied().unwrap_or(Timestamp::MAX);
        let window_start = self.finished.max(self.newest) - window;
        let horizon = window_start.min(self.finished).min(oldest_pin).max(self.horizon);
        self.horizon = horizon;
        self.counts = self.counts.split_off(&(horizon, Timestamp::MIN));
        let unreadable: Vec<_> = self.dropped.extract_if(.., |_, tick| *tick <= horizon).map(|(id, _)| id).collect();
        for &id in &unreadable {
            self.complete.remove(&Changefeed::Derived(id));
            self.woken.remove(&id);
        }
        unreadable
    }
}

/// The shards of all tables and views in one process.
pub struct Tables {
    cache: Arc<Cache>,
    window: Duration,
    shards: RwLock<BTreeMap<ShardId, Arc<Shard>>>,
    /// The shards whose history is still to be trimmed.
    with_history: Mutex<BTreeMap<ShardId, Arc<Shard>>>,
    timeline: Mutex<Timeline>,
    subscriptions: RwLock<Vec<(CollectionId, Weak<Subscription>)>>,
    bytes: Arc<HotBytes>,
}

impl Tables {
    /// Empty tables that never evict a row. See [`with_cache`](Self::with_cache).
    pub fn new(window: Duration, restored: Timestamp) -> Arc<Self> {
        Self::with_cache(Cache::in_memory(CacheLimits::of(usize::MAX)), window, restored)
    }

    /// Empty tables as of the tick `restored`, which can be read up to `window` behind their newest tick.
    pub fn with_cache(cache: Arc<Cache>, window: Duration, restored: Timestamp) -> Arc<Self> {
        Arc::new(Self {
            cache,
            window,
            shards: RwLock::default(),
            with_history: Mutex::default(),
            timeline: Mutex::new(Timeline { restored, horizon: restored, ..Timeline::default() }),
            subscriptions: RwLock::default(),
            bytes: Arc::default(),
        })
    }

    /// The cache that the tables share with the state of operators.
    #[inline]
    pub fn cache(&self) -> &Arc<Cache> {
        &self.cache
    }

    /// Adds a shard from a checkpoint. It blocks while it loads the rows that were hot.
    pub fn restore(&self, saved: SavedShard) -> Result<()> {
        let id = (saved.collection.id, saved.shard);
        let shard = Shard::new(saved.collection.clone(), saved.shard, &saved.index, &self.cache, &self.bytes)?;
        shard.restore(saved)?;
        self.shards.write().insert(id, Arc::new(shard));
        Ok(())
    }

    /// Takes a snapshot of each shard of `catalog`, with its changes since the last call. No tick may be in progress.
    pub fn snapshot_shards(&self, catalog: &Catalog) -> Vec<ShardSnapshot> {
        let shards = self.shards.read().clone();
        let (existing, dropped): (Vec<_>, _) = shards.iter().partition(|((id, _), _)| catalog.by_id(*id).is_some());
        dropped.iter().for_each(|(_, shard)| shard.release_hot_files());
        existing.iter().map(|(_, shard)| shard.take_snapshot()).collect()
    }

    /// The rows of a shard that are live at this moment, which may be in the middle of a tick.
    pub fn live_rows(&self, collection: CollectionId, shard: usize) -> Result<ShardRows> {
        self.shard(collection, shard).map_or_else(|| Ok(ShardRows::default()), |shard| shard.scan(Timestamp::MAX))
    }

    /// The memory of the hot rows that can be evicted, with their indexes.
    #[inline]
    pub fn evictable_bytes(&self) -> usize {
        self.bytes.evictable.load(Relaxed)
    }

    /// The same for those that cannot.
    pub fn pinned_bytes(&self) -> usize {
        self.bytes.pinned.load(Relaxed)
    }

    /// What each collection holds.
    pub fn usage(&self) -> BTreeMap<CollectionId, ShardUsage> {
        let mut usage = BTreeMap::new();
        for ((id, _), shard) in self.shards.read().clone() {
            *usage.entry(id).or_default() += shard.usage();
        }
        usage
    }

    /// Records that `tick` has committed. Nobody will read far behind it, so no old versions are kept while catching
    /// up.
    pub fn set_newest_tick(&self, tick: Timestamp) {
        self.timeline.lock().newest = tick;
    }

    /// Keeps `tick` readable for as long as the snapshot lives.
    pub fn pin(self: &Arc<Self>, tick: Timestamp) -> Result<Snapshot> {
        let mut timeline = self.timeline.lock();
        if tick < timeline.horizon {
            bail!(
                Unavailable,
                "tick {tick} is too old to read; versions are kept for {:?} (setting read.window)",
                self.window
            );
        }
        *timeline.pins.entry(tick).or_default() += 1;
        Ok(Snapshot { tables: self.clone(), tick })
    }

    /// The time up to which a collection has all its changes.
    pub fn complete_up_to(&self, collection: &Collection) -> Timestamp {
        self.timeline.lock().complete_up_to(Changefeed::of(collection))
    }

    /// Records that the engine is about to run a tick, which changes no view but those that it wakes.
    pub fn begin_tick(&self, tick: Timestamp, woken_views: impl IntoIterator<Item = CollectionId>) {
        let mut timeline = self.timeline.lock();
        for view in woken_views {
            let complete = timeline.complete_up_to(Changefeed::Derived(view));
            timeline.complete.insert(Changefeed::Derived(view), complete);
            timeline.woken.insert(view, tick);
        }
        timeline.fed = tick;
    }

    /// The time up to which every dataflow is done.
    pub fn finished_up_to(&self) -> Timestamp {
        self.timeline.lock().finished
    }

    /// Subscribes to a collection's changes, in all the ticks that commit from now on.
    pub fn subscribe(&self, collection: CollectionId, bytes_max: usize) -> Arc<Subscription> {
        let subscription = Arc::new(Subscription::new(bytes_max));
        let mut subscriptions = self.subscriptions.write();
        subscriptions.retain(|(_, subscription)| subscription.strong_count() > 0);
        subscriptions.push((collection, Arc::downgrade(&subscription)));
        subscription
    }

    /// Whether anybody has subscribed to a collection.
    pub fn has_subscribers(&self, collection: CollectionId) -> bool {
        self.subscriptions.read().iter().any(|(id, subscription)| *id == collection && subscription.strong_count() > 0)
    }

    /// Hands a batch of changes to the subscribers of its collection.
    pub fn publish(&self, tick: Timestamp, batch: &ChangeBatch) {
        self.for_each_subscriber(batch.target.collection, |subscription| subscription.push(tick, batch));
    }

    /// Hands them the whole rows of a write that is read in place. Its projected rows are then not published.
    pub fn publish_whole(&self, tick: Timestamp, batch: &ChangeBatch) {
        self.for_each_subscriber(batch.target.collection, |subscription| subscription.push_whole(tick, batch));
    }

    /// Ends the subscriptions to a collection with an error.
    pub fn cut_off_subscribers(&self, collection: CollectionId, cause: &ticklane_core::Error) {
        self.for_each_subscriber(collection, |subscription| subscription.cut_off(cause.clone()));
    }

    fn for_each_subscriber(&self, collection: CollectionId, visit: impl Fn(&Subscription)) {
        let subscriptions = self.subscriptions.read();
        for subscription in subscriptions.iter().filter(|(id, _)| *id == collection).filter_map(|(_, it)| it.upgrade())
        {
            visit(&subscription);
        }
    }

    /// A shard, if it has ever been written in this process or restored.
    #[inline]
    pub fn shard(&self, collection: CollectionId, shard: usize) -> Option<Arc<Shard>> {
        self.shards.read().get(&(collection, shard)).cloned()
    }

    /// The shards for whose collection and number `is_wanted` holds.
    pub fn shards_where(&self, is_wanted: impl Fn(&Collection, usize) -> bool) -> Vec<Arc<Shard>> {
        let shards = self.shards.read();
        let wanted = shards.iter().filter(|((_, number), shard)| is_wanted(&shard.collection(), *number));
        wanted.map(|(_, shard)| shard.clone()).collect()
    }

    /// A shard that its owner is about to write. It is created on its first write.
    pub(super) fn shard_to_write(&self, collection: &Arc<Collection>, number: usize) -> Result<Arc<Shard>> {
        let id = (collection.id, number);
        let shard = match self.shard(collection.id, number) {
            Some(shard) => shard,
            None => {
                let shard = Arc::new(Shard::new(collection.clone(), number, &[], &self.cache, &self.bytes)?);
                self.shards.write().entry(id).or_insert(shard).clone()
            }
        };
        let horizon = self.timeline.lock().horizon;
        shard.prepare(collection, horizon)?;
        Ok(shard)
    }

    /// Changes a shard, and has its history trimmed later.
    pub fn write<T>(
        &self,
        collection: &Arc<Collection>,
        number: usize,
        change: impl FnOnce(&Shard) -> Result<T>,
    ) -> Result<T> {
        let shard = self.shard_to_write(collection, number)?;
        let result = change(&shard);
        self.with_history.lock().insert((collection.id, number), shard);
        result
    }

    /// Evicts a shard that alone takes half of the cache. It is for the shard's owner, in the middle of a large write.
    pub fn evict_if_too_large(&self, collection: CollectionId, shard: usize) -> Result<()> {
        match self.shard(collection, shard) {
            Some(shard) if shard.evictable_bytes() > self.cache.holder_bytes_max() => shard.evict(),
            _ => Ok(()),
        }
    }

    /// Adds to the counts of the `UPDATE` or `DELETE` with the timestamp `write`.
    pub fn add_counts(&self, tick: Timestamp, write: Timestamp, more: MutationCounts) {
        *self.timeline.lock().counts.entry((tick, write)).or_default() += more;
    }

    /// Frees a collection once nobody can read it as of a time before `tick`.
    pub fn drop_collection(&self, collection: CollectionId, tick: Timestamp) {
        self.timeline.lock().dropped.insert(collection, tick);
    }

    /// Records that a dropped view has all the changes that it will ever have.
    pub fn close_view(&self, view: CollectionId) {
        let mut timeline = self.timeline.lock();
        timeline.complete.insert(Changefeed::Derived(view), Timestamp::MAX);
        // If the view has been freed already, this has the entry above collected too.
        let finished = timeline.finished;
        timeline.dropped.entry(view).or_insert(finished.step(1));
    }

    /// Records that a changefeed is complete up to `time`, and returns whether its frontier has moved.
    pub fn advance_changefeed(&self, changefeed: Changefeed, time: Timestamp) -> bool {
        let mut timeline = self.timeline.lock();
        let complete = timeline.complete.entry(changefeed).or_default();
        let has_moved = time > *complete;
        *complete = time.max(*complete);
        has_moved
    }

    /// Records that every dataflow is done up to `time`, and returns whether that frontier has moved.
    pub fn advance_finished(&self, time: Timestamp) -> bool {
        let mut timeline = self.timeline.lock();
        if time <= timeline.finished {
            return false;
        }
        timeline.finished = time;
        if time.since(timeline.collected) >= GC_INTERVAL {
            timeline.collected = time;
            let unreadable = timeline.advance_horizon(self.window);
            let horizon = timeline.horizon;
            drop(timeline);
            self.free_collections(&unreadable);
            self.trim_histories(horizon);
        }
        true
    }

    fn free_collections(&self, collections: &[CollectionId]) {
        for &id in collections {
            // They are dropped once the lock has been released.
            let _freed: Vec<_> = self.shards.write().extract_if((id, 0)..=(id, usize::MAX), |_, _| true).collect();
        }
    }

    fn trim_histories(&self, horizon: Timestamp) {
        self.with_history.lock().retain(|_, shard| shard.trim_history(horizon));
    }
}

/// The tables as of one tick.
pub struct Snapshot {
    tables: Arc<Tables>,
    tick: Timestamp,
}

impl Snapshot {
    /// The snapshot's tick.
    pub fn tick(&self) -> Timestamp {
        self.tick
    }

    /// The rows with `keys`, or else all rows, of a collection that is complete up to the tick.
    pub fn read(&self, collection: &Collection, keys: Option<&RecordBatch>) -> Result<Vec<LazySlice>> {
        Ok(self.shards(collection, keys)?.into_iter().flat_map(ShardRows::into_slices).collect())
    }

    /// The same rows as [`read`](Self::read), grouped by shard.
    pub fn shards(&self, collection: &Collection, keys: Option<&RecordBatch>) -> Result<Vec<ShardRows>> {
        match keys {
            Some(keys) => self.look_up(collection, keys),
            None => self.scan(collection),
        }
    }

    fn scan(&self, collection: &Collection) -> Result<Vec<ShardRows>> {
        let mut shards = Vec::new();
        for number in 0..usize::from(collection.shards) {
            if let Some(shard) = self.tables.shard(collection.id, number) {
                shards.push(shard.scan(self.tick)?);
            }
        }
        Ok(shards)
    }

    fn look_up(&self, collection: &Collection, keys: &RecordBatch) -> Result<Vec<ShardRows>> {
        let mut shards = Vec::new();
        for (number, rows) in Keys::encode_all_columns(keys)?.scatter(collection.shards.into()).into_iter().enumerate()
        {
            if !rows.is_empty()
                && let Some(shard) = self.tables.shard(collection.id, number)
            {
                let shard_keys = Keys::encode_all_columns(&take_record_batch(keys, &UInt32Array::from(rows))?)?;
                shards.push(shard.look_up(self.tick, shard_keys)?);
            }
        }
        Ok(shards)
    }

    /// The rows that an `UPDATE` or `DELETE` of this tick affected in this process, once its table is complete.
    ///
    /// Returns `None` if the tick was restored from a checkpoint, which has no counts.
    pub fn counts(&self, write: Timestamp) -> Option<MutationCounts> {
        let timeline = self.tables.timeline.lock();
        (self.tick > timeline.restored).then(|| timeline.counts.get(&(self.tick, write)).copied().unwrap_or_default())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut timeline = self.tables.timeline.lock();
        if let Entry::Occupied(mut pins) = timeline.pins.entry(self.tick) {
            *pins.get_mut() -= 1;
            if *pins.get() == 0 {
                pins.remove();
            }
        }
    }
}
