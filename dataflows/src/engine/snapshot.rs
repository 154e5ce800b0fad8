//! Reads the rows of one worker's shards as of a tick, to fill a new view or graph. Cold rows are read a few at a time.

use ticklane_core::batch::{ChangeBatch, Origins};
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::{LazySlice, RowSlice};

use super::containment::BACKLOG_BYTES;
use super::context::WorkerContext;
use crate::operator::Chunk;

pub(super) struct SnapshotReader {
    tick: Timestamp,
    /// The shards may have gone on to later ticks, and so have more columns than there were.
    columns: Option<Vec<usize>>,
    /// Each slice with the number of its shard.
    slices: Box<dyn Iterator<Item = (usize, Result<RowSlice>)>>,
}

impl SnapshotReader {
    pub fn new(worker: &WorkerContext, collection: &Collection, tick: Timestamp) -> Result<Self> {
        let column_count =
            worker.ticks.first_from(tick).and_then(|tick| Some(tick.catalog.by_id(collection.id)?.columns.len()));
        let mut shards = Vec::new();
        for number in worker.placement.own_shards(collection) {
            let Some(shard) = worker.engine.tables.shard(collection.id, number) else { continue };
            shards.push(LazySlice::load_all(shard.scan(tick)?.into_slices()).map(move |slice| (number, slice)));
        }
        let slices = Box::new(shards.into_iter().flatten());
        Ok(Self { tick, columns: column_count.map(|count| (0..count).collect()), slices })
    }

    /// The next rows, and whether they are the last.
    pub fn read(&mut self) -> Result<(Vec<Chunk>, bool)> {
        let (mut chunks, mut bytes) = (Vec::new(), 0);
        while bytes < BACKLOG_BYTES / 2 {
            let Some((shard, slice)) = self.slices.next() else { return Ok((chunks, true)) };
            let slice = slice?;
            bytes += slice.size_in_bytes();
            let origins = Origins::of_snapshot(shard, self.tick, &slice.ids());
            chunks.push(Chunk::new(shard, ChangeBatch::new(slice.read(self.columns.as_deref())?, origins)));
        }
        Ok((chunks, false))
    }
}
