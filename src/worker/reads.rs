//! Reads of one process's shards: off the dataflow threads, and waiting only for the frontier of what is read.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Compiler, Program};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_sql::{Piece, Scan};
use ticklane_storage::table::{Counts, Found, Nearest, Slice, Snapshot};
use tokio::time::timeout;

use super::{Changes, Reads, Run};

/// A scan is cut into so many pieces at most, of so many slices at least.
const PIECES_MAX: usize = 64;
const PIECE_SLICES_MIN: usize = 4;

impl Run {
    /// Waits until a collection has all its changes up to `tick`, and gives the time up to which it has.
    async fn complete(&self, collection: &Collection, tick: Timestamp) -> Result<Timestamp> {
        self.until(|_| Some(self.store.complete(collection)).filter(|&complete| complete >= tick)).await
    }

    async fn complete_in_time(&self, collection: &Collection, tick: Timestamp) -> Result<()> {
        let patience = self.settings.read_timeout;
        let Ok(complete) = timeout(patience, self.complete(collection, tick)).await else {
            bail!(
                Unavailable,
                "{collection} did not catch up within {patience:?}; `ticklane status` says who holds time"
            )
        };
        complete.map(drop)
    }

    pub fn pin(self: Arc<Self>, tick: Timestamp) -> Result<Pinned> {
        Ok(Pinned { snapshot: self.store.pin(tick)?, run: self })
    }

    /// As [`Workers::follow`](super::Workers::follow), for this process's shards.
    pub async fn follow(
        self: Arc<Self>,
        collection: Arc<Collection>,
        tick: Timestamp,
    ) -> Result<BoxStream<'static, Result<Changes>>> {
        self.complete_in_time(&collection, tick).await?;
        let follower = self.store.follow(collection.id, self.settings.tail_bytes_max);
        let changes = stream::try_unfold(Timestamp::MIN, move |seen| {
            let (run, collection, follower) = (self.clone(), collection.clone(), follower.clone());
            async move {
                let (fed, catalog) = run.progress.lock().fed.clone();
                if seen >= fed && catalog.by_id(collection.id).is_none() {
                    bail!(NotFound, "{collection} has been dropped");
                }
                let complete = run.complete(&collection, seen.step(1)).await?;
                Ok(Some((Changes { complete, ticks: follower.take(complete)? }, complete)))
            }
        });
        Ok(changes.boxed())
    }
}

/// One process's shards as of one tick.
pub struct Pinned {
    run: Arc<Run>,
    snapshot: Snapshot,
}

/// What a scan wants of each slice.
pub(super) struct Selection {
    pub columns: Vec<usize>,
    /// A condition, and the only columns that it is given.
    filter: Option<(Program, Vec<usize>)>,
}

impl Selection {
    pub fn new(scan: Scan, compiler: &dyn Compiler) -> Result<Self> {
        let Some(mut filter) = scan.filter else { return Ok(Self { columns: scan.columns, filter: None }) };
        let mut used = Vec::new();
        filter.visit_columns(&mut |column| {
            if !used.contains(column) {
                used.push(*column);
            }
            *column = used.iter().take_while(|other| *other != column).count();
        });
        let program = compiler.compile(&filter, &Arc::new(scan.collection.schema().project(&used)?))?;
        Ok(Self { columns: scan.columns, filter: Some((program, used)) })
    }

    /// The rows that pass the filter. None is copied.
    pub fn narrow(&self, slice: &Slice) -> Result<Slice> {
        let Some((filter, used)) = &self.filter else { return Ok(slice.clone()) };
        let verdicts = filter(&slice.read(Some(used))?)?;
        // A filter that is just NULL has no type.
        Ok(verdicts
            .as_boolean_opt()
            .map_or_else(|| slice.only(&BooleanArray::new_null(verdicts.len())), |verdicts| slice.only(verdicts)))
    }

    fn read(&self, slice: &Slice) -> Result<Option<RecordBatch>> {
        let Some((filter, used)) = &self.filter else { return slice.read(Some(&self.columns)).map(Some) };
        let verdicts = filter(&slice.read(Some(used))?)?;
        let Some(verdicts) = verdicts.as_boolean_opt().filter(|verdicts| verdicts.true_count() > 0) else {
            return Ok(None);
        };
        Ok(Some(filter_record_batch(&slice.read(Some(&self.columns))?, verdicts)?))
    }
}

#[async_trait]
impl ticklane_sql::Snapshot for Pinned {
    async fn scan(&self, scan: Scan) -> Result<Vec<Piece>> {
        self.run.complete_in_time(&scan.collection, self.snapshot.tick()).await?;
        let slices = self.snapshot.read(&scan.collection, scan.keys.as_ref())?;
        let selection = Arc::new(Selection::new(scan, self.run.sql.as_ref())?);
        let piece = |slices: &[Slice]| {
            let (slices, selection) = (slices.to_vec(), selection.clone());
            Box::new(move || {
                let selection = selection.clone();
                stream::iter(slices.clone().into_iter().filter_map(move |slice| selection.read(&slice).transpose()))
                    .boxed()
            }) as Piece
        };
        Ok(slices.chunks(slices.len().div_ceil(PIECES_MAX).max(PIECE_SLICES_MIN)).map(piece).collect())
    }

    async fn search(&self, scan: Scan, nearest: Nearest) -> Result<Found> {
        self.run.complete_in_time(&scan.collection, self.snapshot.tick()).await?;
        self.run.search(&self.snapshot, scan, nearest).await
    }
}

#[async_trait]
impl Reads for Pinned {
    async fn counts(&self, table: &Collection, write: Timestamp) -> Result<Counts> {
        self.run.complete_in_time(table, self.snapshot.tick()).await?;
        self.snapshot.counts(write).ok_or_else(|| err!(Unavailable, "the workers no longer have it"))
    }
}
