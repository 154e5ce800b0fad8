//! Flushing, and what has been flushed and indexed.
//!
//! A flush is a checkpoint, of all collections, and the segments are those of the last one. A flush is known by a
//! tick alone, so any proxy can ask any coordinator whether it is complete.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use ticklane_core::catalog::{Catalog, Collection, Index, Kind};
use ticklane_core::schema::Type;
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_storage::checkpoint::ShardFiles;
use ticklane_storage::vectors::Recipe;
use tokio::time::Instant;

use super::Proxy;
use crate::coordinator::{ask, persist};

/// A flushed segment.
#[derive(Clone, Debug)]
pub struct Segment {
    /// It fits 53 bits. A segment that is merged or written again gives way to one with another id.
    pub id: u64,
    pub shard: usize,
    /// The tick of the checkpoint that wrote it.
    pub flushed: Timestamp,
    /// Its rows that lived at the last checkpoint.
    pub rows: usize,
    pub bytes: u64,
    /// Its path in the store.
    pub file: String,
    /// The columns that it has an index for.
    pub indexed: Vec<usize>,
    /// The columns that it is still to get one for.
    pub pending: Vec<usize>,
}

/// How far an index has come. It is complete when both are equal.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexProgress {
    /// The rows of flushed segments.
    pub rows: usize,
    /// Those of them whose segment has its index in the store, or needs none.
    pub indexed_rows: usize,
}

fn describe(catalog: &Catalog, files: &ShardFiles) -> Vec<Segment> {
    let recipes: Vec<_> = catalog.indexes(files.collection).filter_map(Recipe::of).collect();
    let segments = files.segments.iter().map(|segment| {
        let (mut indexed, mut pending) = (Vec::new(), Vec::new());
        for recipe in recipes.iter().filter(|_| segment.is_worth_indexing()) {
            let has_it = files.indexes.iter().any(|index| (index.recipe, index.segment) == (*recipe, segment.id));
            if has_it { &mut indexed } else { &mut pending }.push(recipe.column);
        }
        let (file, bytes, flushed) = (segment.file.name.clone(), segment.file.bytes, segment.file.stamp().tick);
        Segment { id: segment.id, shard: files.shard, flushed, rows: segment.living, bytes, file, indexed, pending }
    });
    segments.collect()
}

impl Proxy {
    /// Asks for a flush of every write that has been acknowledged, and gives the tick that it is known by.
    pub async fn start_flush(&self) -> Result<Timestamp> {
        let tick = self.newest(true).await?.tick;
        self.is_flushed(tick).await.map(|_| tick)
    }

    /// Whether the flush of `tick` is complete. One that a failure has cut short is started again.
    pub async fn is_flushed(&self, tick: Timestamp) -> Result<bool> {
        persist(self.read_deadline(), || ask(self.coordinator.flush(tick, false))).await
    }

    /// Starts a flush, and waits until it is complete.
    pub async fn flush(&self) -> Result<Timestamp> {
        let (tick, patience) = (self.newest(true).await?.tick, self.settings.flush_timeout);
        let attempt = || async {
            let is_flushed = ask(self.coordinator.flush(tick, true)).await?;
            is_flushed
                .then_some(tick)
                .ok_or_else(|| err!(Unavailable, "it is still under way; `ticklane status` says why"))
        };
        let flushed = persist(Instant::now() + patience, attempt).await;
        flushed.map_err(|error| {
            error.at(format_args!("no flush was complete within {patience:?} (setting flush.timeout)"))
        })
    }

    /// A collection's flushed segments, by shard and then oldest rows first.
    pub async fn segments(&self, collection: &Collection) -> Result<Vec<Segment>> {
        let catalog = self.newest(false).await?.catalog;
        let mut shards = persist(self.read_deadline(), || ask(self.coordinator.segments(collection.id))).await?;
        shards.sort_by_key(|files| files.shard);
        Ok(shards.iter().flat_map(|files| describe(&catalog, files)).collect())
    }

    /// How far an index has come with the segments that were flushed up to `before`.
    pub async fn index_progress(
        &self,
        collection: &Collection,
        index: &Index,
        before: Timestamp,
    ) -> Result<IndexProgress> {
        let mut progress = IndexProgress::default();
        for segment in self.segments(collection).await?.iter().filter(|segment| segment.flushed <= before) {
            progress.rows += segment.rows;
            progress.indexed_rows += if segment.pending.contains(&index.column) { 0 } else { segment.rows };
        }
        Ok(progress)
    }

    /// What `SHOW SEGMENTS` gives.
    pub async fn show_segments(&self, collection: &Collection) -> Result<RecordBatch> {
        if collection.kind == Kind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so it has no segments");
        }
        let segments = self.segments(collection).await?;
        let numbers =
            |of: fn(&Segment) -> u64| Arc::new(Int64Array::from_iter_values(segments.iter().map(|one| of(one) as i64)));
        let names = |of: fn(&Segment) -> &[usize]| {
            let listed = |one| {
                let names = of(one).iter().filter_map(|&number| collection.columns.get(number));
                Some(Vec::from_iter(names.map(|column| column.name.as_str())).join(" ")).filter(|text| !text.is_empty())
            };
            Arc::new(StringArray::from_iter(segments.iter().map(listed)))
        };
        let times =
            TimestampMicrosecondArray::from_iter_values(segments.iter().map(|one| one.flushed.millis() as i64 * 1000));
        let columns: [(_, ArrayRef); 8] = [
            ("id", numbers(|one| one.id)),
            ("shard", Arc::new(Int32Array::from_iter_values(segments.iter().map(|one| one.shard as i32)))),
            ("rows", numbers(|one| one.rows as u64)),
            ("bytes", numbers(|one| one.bytes)),
            ("flushed_at", Arc::new(times.with_data_type(Type::TimestampTz.to_arrow()))),
            ("indexed", names(|one| &one.indexed)),
            ("pending", names(|one| &one.pending)),
            ("file", Arc::new(StringArray::from_iter_values(segments.iter().map(|one| &one.file)))),
        ];
        Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true)))?)
    }
}
