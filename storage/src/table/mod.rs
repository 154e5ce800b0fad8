//! The rows of tables and views, written by the dataflow threads and read from any other.
//!
//! A reader [pins](Store::pin) a tick, waits until its collection is [complete](Store::complete) up
//! to that tick, and takes immutable slices. It holds a shard's lock only while it takes them.

mod digest_index;
mod distance;
mod key_index;
mod search;
mod search_results;
mod segments;
mod shard;
mod subscription;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arrow_array::{RecordBatch, UInt32Array};
use arrow_select::take::take_record_batch;
pub use distance::{Ruler, Vectors};
use parking_lot::{Mutex, RwLock};
pub use search::{Candidates, INDEXED_ROWS_MIN, IndexCoverage, Nearest, SegmentIndex};
pub use search_results::{Found, Rank};
pub use segments::Slice;
use serde::{Deserialize, Serialize};
pub use shard::{Image, Shard};
pub use subscription::Subscription;
use ticklane_core::batch::Batch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, Kind, Writer};
use ticklane_core::key::Keys;
use ticklane_core::{Result, Timestamp, bail};

/// Numbers the rows of a shard in the order that they were written.
pub type RowId = u64;

/// How often, in tick time, old versions are swept out.
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

type ShardId = (CollectionId, usize);

/// A source of changes with one frontier. All that clients write shares two, so idle collections are free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feed {
    /// The parts from the log.
    Log,
    Streams,
    Tables,
    /// Failed rows, on their way to `dead_letters`.
    Faults,
    /// A collection that a dataflow writes.
    Derived(CollectionId),
}

impl Feed {
    pub fn of(collection: &Collection) -> Self {
        match (&collection.writer, collection.kind) {
            (Writer::Clients, Kind::Stream) => Self::Streams,
            (Writer::Clients, _) => Self::Tables,
            _ => Self::Derived(collection.id),
        }
    }
}

/// What an `UPDATE` or `DELETE` did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    /// The rows that it changed.
    pub changed: u64,
    /// The rows on which its expressions failed. They stay as they were, and are dead letters.
    pub failed: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        self.changed += more.changed;
        self.failed += more.failed;
    }
}

#[derive(Default)]
struct Times {
    /// The tick of the checkpoint that the store started from.
    restored: Timestamp,
    /// A tick that is known to have committed, however far behind it the store is.
    newest: Timestamp,
    complete: BTreeMap<Feed, Timestamp>,
    finished: Timestamp,
    swept: Timestamp,
    horizon: Timestamp,
    pins: BTreeMap<Timestamp, usize>,
    /// By tick and write.
    counts: BTreeMap<(Timestamp, Timestamp), Counts>,
    dropped: BTreeMap<CollectionId, Timestamp>,
}

/// All shards of one process.
pub struct Store {
    window: Duration,
    shards: RwLock<BTreeMap<ShardId, Arc<RwLock<Shard>>>>,
    /// The shards that have history to forget.
    aging: Mutex<BTreeMap<ShardId, Arc<RwLock<Shard>>>>,
    times: Mutex<Times>,
    subscriptions: RwLock<Vec<(CollectionId, Weak<Subscription>)>>,
    bytes: AtomicUsize,
}

impl Store {
    /// An empty store as of the tick `restored`, which can be read up to `window` behind its newest tick.
    pub fn new(window: Duration, restored: Timestamp) -> Arc<Self> {
        Arc::new(Self {
            window,
            shards: RwLock::default(),
            aging: Mutex::default(),
            times: Mutex::new(Times { restored, horizon: restored, ..Times::default() }),
            subscriptions: RwLock::default(),
            bytes: AtomicUsize::new(0),
        })
    }

    /// Adds a shard from a checkpoint, and builds its index.
    pub fn restore(&self, image: Image) -> Result<()> {
        let (id, shard) = ((image.collection.id, image.shard), Shard::restore(image)?);
        self.bytes.fetch_add(shard.size_in_bytes(), Relaxed);
        self.shards.write().insert(id, Arc::new(RwLock::new(shard)));
        Ok(())
    }

    /// The shards of `catalog` that have changed since the last call. No tick may be under way.
    pub fn images(&self, catalog: &Catalog) -> Vec<Image> {
        let shards = self.shards.read();
        let living = shards.iter().filter(|((id, _), _)| catalog.by_id(*id).is_some());
        living.filter_map(|((_, number), shard)| shard.write().image(*number)).collect()
    }

    /// The rows of a shard that live at this moment, which may lie within a tick.
    pub fn living(&self, collection: CollectionId, shard: usize) -> Result<Vec<Slice>> {
        self.shard(collection, shard).map_or(Ok(Vec::new()), |shard| shard.read().scan(Timestamp::MAX))
    }

    /// The memory that all rows and indexes take.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The same, for each collection.
    pub fn sizes(&self) -> BTreeMap<CollectionId, usize> {
        let mut sizes = BTreeMap::new();
        for ((id, _), shard) in self.shards.read().clone() {
            *sizes.entry(id).or_default() += shard.read().size_in_bytes();
        }
        sizes
    }

    /// Learns that `tick` has committed. Nobody will read far behind it, so catching up keeps no old versions.
    pub fn expect(&self, tick: Timestamp) {
        self.times.lock().newest = tick;
    }

    /// Keeps `tick` readable for as long as the snapshot lives.
    pub fn pin(self: &Arc<Self>, tick: Timestamp) -> Result<Snapshot> {
        let mut times = self.times.lock();
        if tick < times.horizon {
            bail!(
                Unavailable,
                "tick {tick} is too old to read; versions are kept for {:?} (setting read.window)",
                self.window
            );
        }
        *times.pins.entry(tick).or_default() += 1;
        Ok(Snapshot { store: self.clone(), tick })
    }

    /// The time up to which a collection has all its changes.
    pub fn complete(&self, collection: &Collection) -> Timestamp {
        self.times.lock().complete.get(&Feed::of(collection)).copied().unwrap_or_default()
    }

    /// The time up to which every dataflow is done.
    pub fn finished(&self) -> Timestamp {
        self.times.lock().finished
    }

    /// Starts to gather a collection's changes. It gets all ticks that commit from now on.
    pub fn follow(&self, collection: CollectionId, bytes_max: usize) -> Arc<Subscription> {
        let subscription = Arc::new(Subscription::new(bytes_max));
        let mut subscriptions = self.subscriptions.write();
        subscriptions.retain(|(_, subscription)| subscription.strong_count() > 0);
        subscriptions.push((collection, Arc::downgrade(&subscription)));
        subscription
    }

    pub fn is_followed(&self, collection: CollectionId) -> bool {
        self.subscriptions.read().iter().any(|(id, subscription)| *id == collection && subscription.strong_count() > 0)
    }

    pub fn publish(&self, tick: Timestamp, batch: &Batch) {
        let subscriptions = self.subscriptions.read();
        let interested = subscriptions.iter().filter(|(id, _)| *id == batch.target.collection);
        interested
            .filter_map(|(_, subscription)| subscription.upgrade())
            .for_each(|subscription| subscription.push(tick, batch));
    }

    pub fn shard(&self, collection: CollectionId, shard: usize) -> Option<Arc<RwLock<Shard>>> {
        self.shards.read().get(&(collection, shard)).cloned()
    }

    /// Changes a shard, which comes into being on its first write.
    pub fn write<T>(
        &self,
        collection: &Arc<Collection>,
        number: usize,
        change: impl FnOnce(&mut Shard) -> Result<T>,
    ) -> Result<T> {
        let shard = self.shard(collection.id, number).unwrap_or_else(|| {
            let shard = Arc::new(RwLock::new(Shard::new(collection.clone())));
            self.shards.write().insert((collection.id, number), shard.clone());
            shard
        });
        let horizon = self.times.lock().horizon;
        let mut locked = shard.write();
        locked.trim_history(horizon);
        let before = locked.size_in_bytes();
        let result = locked.follow(collection).and_then(|()| change(&mut locked));
        self.bytes.fetch_add(locked.size_in_bytes().wrapping_sub(before), Relaxed);
        drop(locked);
        self.aging.lock().insert((collection.id, number), shard);
        result
    }

    pub fn count(&self, tick: Timestamp, write: Timestamp, more: Counts) {
        *self.times.lock().counts.entry((tick, write)).or_default() += more;
    }

    /// Frees a collection once nobody can read it as of a time before `tick`.
    pub fn drop_collection(&self, collection: CollectionId, tick: Timestamp) {
        self.times.lock().dropped.insert(collection, tick);
    }

    /// Learns that a view which has been dropped has all the changes that it will ever have.
    pub fn close(&self, view: CollectionId) {
        let mut times = self.times.lock();
        times.complete.insert(Feed::Derived(view), Timestamp::MAX);
        // If it has been swept already, this has it swept again.
        let finished = times.finished;
        times.dropped.entry(view).or_insert(finished.step(1));
    }

    /// Learns that a feed is complete up to `time`, and says whether that is news.
    pub fn advance(&self, feed: Feed, time: Timestamp) -> bool {
        let mut times = self.times.lock();
        let complete = times.complete.entry(feed).or_default();
        time > std::mem::replace(complete, time.max(*complete))
    }

    /// Learns that every dataflow is done up to `time`, and says whether that is news.
    pub fn finish(&self, time: Timestamp) -> bool {
        let mut times = self.times.lock();
        if time <= times.finished {
            return false;
        }
        times.finished = time;
        if time.since(times.swept) >= SWEEP_INTERVAL {
            let pinned = times.pins.keys().next().copied().unwrap_or(Timestamp::MAX);
            let horizon = (time.max(times.newest) - self.window).min(time).min(pinned).max(times.horizon);
            (times.swept, times.horizon) = (time, horizon);
            times.counts.extract_if(..(horizon, Timestamp::MIN), |_, _| true).for_each(drop);
            let dropped: Vec<_> = times.dropped.extract_if(.., |_, tick| *tick <= horizon).map(|(id, _)| id).collect();
            dropped.iter().for_each(|&id| _ = times.complete.remove(&Feed::Derived(id)));
            drop(times);
            for id in dropped {
                for (_, shard) in self.shards.write().extract_if((id, 0)..=(id, usize::MAX), |_, _| true) {
                    self.bytes.fetch_sub(shard.read().size_in_bytes(), Relaxed);
                }
            }
            // A shard that is busy forgets for itself.
            self.aging.lock().retain(|_, shard| shard.try_write().is_none_or(|mut shard| shard.trim_history(horizon)));
        }
        true
    }
}

/// What a snapshot has of one shard.
pub struct ShardRows {
    /// The shard's number.
    pub number: usize,
    /// Rows in id order that still lived when they were taken, so that an index made earlier has them.
    living: Vec<Slice>,
    others: Vec<Slice>,
}

impl ShardRows {
    /// Keeps of each slice what `narrow` gives.
    pub fn narrow(&mut self, narrow: impl Fn(&Slice) -> Result<Slice>) -> Result<()> {
        self.living.iter_mut().chain(&mut self.others).try_for_each(|slice| narrow(slice).map(|kept| *slice = kept))
    }
}

/// The store as of one tick.
pub struct Snapshot {
    store: Arc<Store>,
    tick: Timestamp,
}

impl Snapshot {
    /// The tick.
    pub fn tick(&self) -> Timestamp {
        self.tick
    }

    /// The rows of a collection that is complete up to the tick: those with `keys`, or else all.
    pub fn read(&self, collection: &Collection, keys: Option<&RecordBatch>) -> Result<Vec<Slice>> {
        let shards = self.shards(collection, keys)?.into_iter();
        Ok(shards.flat_map(|shard| shard.living.into_iter().chain(shard.others)).collect())
    }

    /// The same, shard by shard.
    pub fn shards(&self, collection: &Collection, keys: Option<&RecordBatch>) -> Result<Vec<ShardRows>> {
        let count = usize::from(collection.shards);
        let mut wanted = keys.map(Keys::of_all).transpose()?.map(|keys| keys.scatter(count));
        let mut shards = Vec::new();
        for number in 0..count {
            let Some(shard) = self.store.shard(collection.id, number) else { continue };
            let (living, others) = match keys.zip(wanted.as_mut().map(|wanted| std::mem::take(&mut wanted[number]))) {
                None => shard.read().scan_live_and_removed(self.tick)?,
                Some((_, rows)) if rows.is_empty() => continue,
                Some((keys, rows)) => {
                    let keys = Keys::of_all(&take_record_batch(keys, &UInt32Array::from(rows))?)?;
                    (Vec::new(), shard.read().look_up(self.tick, &keys)?)
                }
            };
            shards.push(ShardRows { number, living, others });
        }
        Ok(shards)
    }

    /// What an `UPDATE` or `DELETE` of this tick did here, once its table is complete; unless a checkpoint had it.
    pub fn counts(&self, write: Timestamp) -> Option<Counts> {
        let times = self.store.times.lock();
        (self.tick > times.restored).then(|| times.counts.get(&(self.tick, write)).copied().unwrap_or_default())
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let mut times = self.store.times.lock();
        let last = |_: &Timestamp, pins: &mut usize| {
            *pins -= 1;
            *pins == 0
        };
        times.pins.extract_if(self.tick..=self.tick, last).for_each(drop);
    }
}
