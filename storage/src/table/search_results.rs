//! What a search has found, and how that of shards and processes comes together.
//!
//! Rows that are equally near rank by their place in the store, which does not depend on who owns it.

use std::cmp::Ordering;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::SchemaRef;
use arrow_select::interleave::interleave_record_batch;
use serde::{Deserialize, Serialize};
use ticklane_core::Result;

use super::{Nearest, RowId};

/// Where a row stands among those found. The order is total, and the same on any number of workers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rank {
    /// The number of the query that found it.
    pub query: usize,
    /// How far it is from that.
    pub distance: f32,
    pub(super) shard: usize,
    pub(super) id: RowId,
}

impl Rank {
    fn order(&self, other: &Self) -> Ordering {
        let by_distance = self.query.cmp(&other.query).then(self.distance.total_cmp(&other.distance));
        by_distance.then((self.id, self.shard).cmp(&(other.id, other.shard)))
    }
}

/// A row's rank, and its batch and place there.
pub(super) type Hit = (Rank, (usize, usize));

/// How many of one query's sorted hits are wanted.
fn wanted(hits: &[Hit], nearest: &Nearest) -> usize {
    match hits.get(nearest.count - 1) {
        Some((last, _)) if nearest.keeps_ties => hits.partition_point(|(rank, _)| rank.distance <= last.distance),
        _ => nearest.count.min(hits.len()),
    }
}

/// Rows that a search has found, by query and then nearest first.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Found {
    pub rows: RecordBatch,
    pub ranks: Vec<Rank>,
}

impl Found {
    pub(super) fn gather(batches: &[&RecordBatch], hits: Vec<Hit>, schema: SchemaRef) -> Result<Self> {
        let (ranks, places): (Vec<_>, Vec<_>) = hits.into_iter().unzip();
        let rows = match (places.len(), schema.fields().len()) {
            (0, _) => RecordBatch::new_empty(schema),
            (rows, 0) => RecordBatch::try_new_with_options(
                schema,
                Vec::new(),
                &RecordBatchOptions::new().with_row_count(Some(rows)),
            )?,
            _ => interleave_record_batch(batches, &places)?,
        };
        Ok(Self { rows, ranks })
    }

    /// The nearest among what several have found, less the first `offset` of each query.
    pub fn merge(all: &[Self], nearest: &Nearest, offset: usize, schema: SchemaRef) -> Result<Self> {
        let mut hits = Vec::new();
        for (batch, found) in all.iter().enumerate() {
            hits.extend(found.ranks.iter().enumerate().map(|(row, &rank)| (rank, (batch, row))));
        }
        hits.sort_by(|a, b| a.0.order(&b.0));
        let of_queries = hits.chunk_by(|a, b| a.0.query == b.0.query);
        let kept = of_queries.flat_map(|hits| hits[..wanted(hits, nearest)].iter().skip(offset)).copied().collect();
        Self::gather(&Vec::from_iter(all.iter().map(|found| &found.rows)), kept, schema)
    }
}

/// The nearest rows so far for one query, with some to spare so that they are seldom sorted.
pub(super) struct TopHits<'a> {
    nearest: &'a Nearest,
    hits: Vec<Hit>,
    room: usize,
    /// No row beyond this can be wanted.
    bound: f32,
}

impl<'a> TopHits<'a> {
    pub fn new(nearest: &'a Nearest) -> Self {
        Self { nearest, hits: Vec::new(), room: nearest.count, bound: f32::INFINITY }
    }

    #[inline]
    pub fn offer(&mut self, distance: f32, hit: impl FnOnce() -> Hit) {
        if distance <= self.bound && self.nearest.is_in_range(distance) {
            self.hits.push(hit());
            if self.hits.len() > self.room {
                self.trim();
            }
        }
    }

    pub fn finish(mut self) -> Vec<Hit> {
        self.trim();
        self.hits
    }

    fn trim(&mut self) {
        self.hits.sort_by(|a, b| a.0.order(&b.0));
        self.hits.truncate(wanted(&self.hits, self.nearest));
        self.bound = self.hits.get(self.nearest.count - 1).map_or(f32::INFINITY, |(last, _)| last.distance);
        self.room = 2 * self.hits.len().max(self.nearest.count);
    }
}
