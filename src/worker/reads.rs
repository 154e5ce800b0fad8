//! Reads of one process's shards. They run off the dataflow threads, and wait only for the frontier of what they read.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_connectors::blocking;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_dataflows::node_state::StateScan;
use ticklane_sql::{MemoryPool, PartialAggregate, Reservation, Rows, Scan, ScanPartition};
use ticklane_storage::Slices;
use ticklane_storage::table::{LazySlice, MutationCounts, SearchResults, Snapshot, VectorSearch};
use tokio::time::timeout;

use super::api::{ChangeStream, TickChanges, WorkersSnapshot};
use super::generation::{GenerationProgress, GenerationState};
use super::selection::Selection;

const SCAN_PARTITIONS_MAX: usize = 64;
const SLICES_PER_PARTITION_MIN: usize = 4;
/// What a scan holds of a file that it is reading: its pages, and the batches on their way.
const SCAN_BYTES: usize = 4 << 20;
/// The same for a look-up by key.
const LOOK_UP_BYTES: usize = 256 << 10;

impl GenerationState {
    /// Pins this process's tables as of `tick`.
    pub fn snapshot(self: Arc<Self>, tick: Timestamp) -> Result<LocalSnapshot> {
        Ok(LocalSnapshot { tables: self.tables.pin(tick)?, generation: self })
    }

    /// Like [`Workers::subscribe`](super::Workers::subscribe), for this process's shards.
    pub async fn subscribe(self: Arc<Self>, collection: Arc<Collection>, tick: Timestamp) -> Result<ChangeStream> {
        self.wait_until_readable(&collection, tick).await?;
        let subscription = self.tables.subscribe(collection.id, self.settings.tail_bytes_max);
        let changes = stream::try_unfold(Timestamp::MIN, move |seen| {
            let generation = self.clone();
            let collection = collection.clone();
            let subscription = subscription.clone();
            async move {
                generation.check_not_dropped(&collection, seen)?;
                let complete = generation.wait_until_complete(&collection, seen.step(1)).await?;
                Ok(Some((TickChanges { complete, ticks: subscription.take(complete)? }, complete)))
            }
        });
        Ok(changes.boxed())
    }

    /// Fails if the collection has been dropped, once a subscriber has `seen` every tick that was fed.
    fn check_not_dropped(&self, collection: &Collection, seen: Timestamp) -> Result<()> {
        let progress = self.progress.lock();
        if seen >= progress.fed_tick && progress.catalog.by_id(collection.id).is_none() {
            if let Some(failed) = progress.catalog.failed_view(collection.id) {
                return Err(failed.error());
            }
            bail!(NotFound, "{collection} has been dropped");
        }
        Ok(())
    }

    /// Waits until a collection has all its changes up to `tick`, and returns the time up to which it has.
    async fn wait_until_complete(&self, collection: &Collection, tick: Timestamp) -> Result<Timestamp> {
        let complete_or_abandoned = |progress: &mut GenerationProgress| {
            let complete = self.tables.complete_up_to(collection);
            if complete >= tick {
                return Some(Ok(complete));
            }
            // A query starts over, and then finds the cause in the catalog.
            let ended = || Err(err!(Unavailable, "{collection} has failed or been dropped; SHOW VIEWS says which"));
            progress.abandoned_views.contains(&collection.id).then(ended)
        };
        self.until(complete_or_abandoned).await?
    }

    /// The same, for as long as a read may wait.
    async fn wait_until_readable(&self, collection: &Collection, tick: Timestamp) -> Result<()> {
        let time_max = self.settings.read_timeout;
        let Ok(complete) = timeout(time_max, self.wait_until_complete(collection, tick)).await else {
            let hold = self.progress.lock().in_place.blocked_on();
            let cause = hold.map_or("`ticklane status` says what holds back ticks".to_owned(), |(cause, _)| cause);
            bail!(Unavailable, "{collection} did not catch up within {time_max:?}; {cause}")
        };
        complete.map(drop)
    }
}

/// One process's shards as of one tick.
pub struct LocalSnapshot {
    generation: Arc<GenerationState>,
    tables: Snapshot,
}

impl LocalSnapshot {
    /// The totals of this process's rows of a scan.
    pub async fn add_up(&self, scan: Scan, aggregate: &PartialAggregate) -> Result<Rows> {
        let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
        let partitions = ticklane_sql::Snapshot::scan(self, scan).await?;
        self.generation.sql.aggregate(schema, partitions, aggregate).await
    }
}

#[async_trait]
impl ticklane_sql::Snapshot for LocalSnapshot {
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>> {
        self.generation.wait_until_readable(&scan.collection, self.tables.tick()).await?;
        let mut slices = self.tables.read(&scan.collection, scan.keys.as_ref())?;
        let file_bytes = if scan.keys.is_some() { LOOK_UP_BYTES } else { SCAN_BYTES };
        let selection = Selection::new(scan, self.generation.sql.as_ref())?;
        slices.retain(|slice| slice.may_match(&selection.bounds));
        let reader = Arc::new(SliceReader { selection, pool: self.generation.sql.memory_pool().clone(), file_bytes });
        let slices_per_partition = slices.len().div_ceil(SCAN_PARTITIONS_MAX).max(SLICES_PER_PARTITION_MIN);
        Ok(slices.chunks(slices_per_partition).map(|slices| scan_partition(slices.to_vec(), reader.clone())).collect())
    }

    async fn search(&self, scan: Scan, nearest: VectorSearch) -> Result<SearchResults> {
        self.generation.wait_until_readable(&scan.collection, self.tables.tick()).await?;
        self.generation.search(&self.tables, scan, nearest).await
    }

    async fn node_state(&self, scan: StateScan) -> Result<Vec<ScanPartition>> {
        let hold = self.generation.hold_ticks(self.tables.tick()).await?;
        self.generation.read_node_state(hold.tick, scan).await
    }
}

#[async_trait]
impl WorkersSnapshot for LocalSnapshot {
    async fn mutation_counts(&self, table: &Collection, write: Timestamp) -> Result<MutationCounts> {
        self.generation.wait_until_readable(table, self.tables.tick()).await?;
        self.tables.counts(write).ok_or_else(|| err!(Unavailable, "the workers no longer have it"))
    }
}

fn scan_partition(slices: Vec<LazySlice>, reader: Arc<SliceReader>) -> ScanPartition {
    Box::new(move || {
        let reader = reader.clone();
        stream::iter(slices.clone()).flat_map(move |slice| reader.clone().read(&slice)).boxed()
    })
}

struct SliceReader {
    selection: Selection,
    pool: Arc<MemoryPool>,
    /// What each file that it has open counts for in the pool.
    file_bytes: usize,
}

impl SliceReader {
    /// Files are read on blocking threads, a batch at a time.
    fn read(self: Arc<Self>, slice: &LazySlice) -> BoxStream<'static, Result<RecordBatch>> {
        if let Some(slice) = slice.in_memory() {
            return stream::iter(self.selection.read(slice).transpose()).boxed();
        }
        // It does not wait, as a query may need all its inputs open at once.
        let mut reservation = self.pool.request().reservation(Duration::ZERO);
        if let Err(error) = reservation.try_grow(self.file_bytes) {
            return stream::iter([Err(error)]).boxed();
        }
        let slices = slice.load(Some(&self.selection.read_columns));
        let next = move |(mut slices, reservation): (Slices, Reservation)| {
            let reader = self.clone();
            blocking(move || {
                let Some(slice) = slices.next().transpose()? else { return Ok(None) };
                Ok(Some((reader.selection.read(&slice)?, (slices, reservation))))
            })
        };
        stream::try_unfold((slices, reservation), next).try_filter_map(async |batch| Ok(batch)).boxed()
    }
}
