//! The results of a vector search, and how those of several shards and processes are merged.
//!
//! Rows at equal distance are ranked by row id and shard, which do not depend on the worker that owns them.

use std::cmp::Ordering;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::SchemaRef;
use arrow_select::interleave::interleave_record_batch;
use serde::{Deserialize, Serialize};
use ticklane_core::Result;

use super::search_request::VectorSearch;
use crate::slice::RowId;

/// A row's sort key among the results. The order is total, and the same on any number of workers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct HitRank {
    /// The index of the query that found the row.
    pub query: usize,
    /// The row's distance from that query.
    pub distance: f32,
    /// The row's shard, which breaks ties after `id`.
    pub(super) shard: usize,
    /// The row's id in its shard, which breaks ties.
    pub(super) id: RowId,
}

impl HitRank {
    fn total_cmp(&self, other: &Self) -> Ordering {
        let by_distance = self.query.cmp(&other.query).then(self.distance.total_cmp(&other.distance));
        by_distance.then((self.id, self.shard).cmp(&(other.id, other.shard)))
    }
}

/// A row that has been found, and where it is in a list of batches.
#[derive(Clone, Copy)]
pub(super) struct Hit {
    pub rank: HitRank,
    pub batch: usize,
    pub row: usize,
}

/// How many of one query's sorted hits are returned.
fn kept_count(hits: &[Hit], request: &VectorSearch) -> usize {
    match hits.get(request.count - 1) {
        Some(last) if request.keeps_ties => hits.partition_point(|hit| hit.rank.distance <= last.rank.distance),
        _ => request.count.min(hits.len()),
    }
}

/// The rows that a search has found, ordered by query and then by distance.
#[derive(Clone, Debug)]
pub struct SearchResults {
    /// The rows.
    pub rows: RecordBatch,
    /// The rank of each row.
    pub ranks: Vec<HitRank>,
}

impl SearchResults {
    /// Copies the rows of `hits` out of `batches`.
    pub(super) fn gather(batches: &[&RecordBatch], hits: &[Hit], schema: SchemaRef) -> Result<Self> {
        let ranks = hits.iter().map(|hit| hit.rank).collect();
        let rows = if hits.is_empty() {
            RecordBatch::new_empty(schema)
        } else if schema.fields().is_empty() {
            let options = RecordBatchOptions::new().with_row_count(Some(hits.len()));
            RecordBatch::try_new_with_options(schema, Vec::new(), &options)?
        } else {
            let positions: Vec<_> = hits.iter().map(|hit| (hit.batch, hit.row)).collect();
            interleave_record_batch(batches, &positions)?
        };
        Ok(Self { rows, ranks })
    }

    /// Merges partial results into the nearest rows overall, and skips the first `offset` of each query.
    pub fn merge(all: &[Self], request: &VectorSearch, offset: usize, schema: SchemaRef) -> Result<Self> {
        let mut hits = Vec::new();
        for (batch, results) in all.iter().enumerate() {
            hits.extend(results.ranks.iter().enumerate().map(|(row, &rank)| Hit { rank, batch, row }));
        }
        hits.sort_by(|a, b| a.rank.total_cmp(&b.rank));
        let mut kept = Vec::new();
        for of_query in hits.chunk_by(|a, b| a.rank.query == b.rank.query) {
            kept.extend(of_query[..kept_count(of_query, request)].iter().skip(offset));
        }
        let batches: Vec<_> = all.iter().map(|results| &results.rows).collect();
        Self::gather(&batches, &kept, schema)
    }
}

/// The nearest rows so far for one query. It keeps some to spare, so that it seldom has to sort.
pub(super) struct TopHits<'a> {
    request: &'a VectorSearch,
    hits: Vec<Hit>,
    /// How many hits it holds before it sorts and trims them.
    room: usize,
    /// No row beyond this distance can be among the results.
    bound: f32,
}

impl<'a> TopHits<'a> {
    pub fn new(request: &'a VectorSearch) -> Self {
        Self { request, hits: Vec::new(), room: request.count, bound: f32::INFINITY }
    }

    #[inline]
    pub fn offer(&mut self, distance: f32, hit: impl FnOnce() -> Hit) {
        if distance <= self.bound && self.request.is_in_range(distance) {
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
        self.hits.sort_by(|a, b| a.rank.total_cmp(&b.rank));
        self.hits.truncate(kept_count(&self.hits, self.request));
        self.bound = self.hits.get(self.request.count - 1).map_or(f32::INFINITY, |last| last.rank.distance);
        self.room = 2 * self.hits.len().max(self.request.count);
    }
}
