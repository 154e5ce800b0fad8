//! One HNSW index, by usearch. Its keys are row ids, and it holds a copy of each vector.

use std::num::NonZero;
use std::sync::LazyLock;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Index, Metric};
use ticklane_core::{Error, Result, bail, err};
use usearch::{IndexOptions, MetricKind, ScalarKind};

use crate::table::{RowId, SegmentIndex, Slice, Vectors};

const DEFAULT_CONNECTIVITY: usize = 16;
const DEFAULT_EXPANSION: usize = 128;

/// How many threads may search one index at a time. usearch refuses any more than it has made room for.
pub fn searches_at_once() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}

/// All that decides what an index of some rows looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Recipe {
    pub column: usize,
    pub metric: Metric,
    connectivity: usize,
    expansion: usize,
}

impl Recipe {
    /// That of an index, unless it builds nothing.
    pub fn of(index: &Index) -> Option<Self> {
        Some(Self {
            column: index.column,
            metric: index.metric.filter(|_| index.builds_hnsw())?,
            connectivity: index.connectivity().unwrap_or(DEFAULT_CONNECTIVITY),
            expansion: index.expansion().unwrap_or(DEFAULT_EXPANSION),
        })
    }

    fn empty(&self, dimensions: usize, rows: usize) -> Result<usearch::Index> {
        let metric = match self.metric {
            Metric::L2 => MetricKind::L2sq,
            Metric::InnerProduct => MetricKind::IP,
            Metric::Cosine => MetricKind::Cos,
        };
        let index = usearch::Index::new(&IndexOptions {
            dimensions,
            metric,
            quantization: ScalarKind::F32,
            connectivity: self.connectivity,
            expansion_add: self.expansion,
            // It is only a lower bound, and shared by all searches. Each sets its own by how many rows it asks for.
            expansion_search: 1,
            multi: false,
        });
        let index = index.map_err(usearch_error)?;
        index.reserve_capacity_and_threads(rows.max(1), searches_at_once()).map_err(usearch_error)?;
        Ok(index)
    }
}

fn usearch_error(error: impl std::fmt::Display) -> Error {
    err!(Internal, "usearch has failed: {error}")
}

/// An index that no longer changes.
pub struct Hnsw {
    index: usearch::Index,
    bytes: usize,
}

impl Hnsw {
    /// Indexes rows on the calling thread. It gives up once `is_cancelled`.
    pub fn build(recipe: Recipe, dimensions: usize, slices: &[Slice], is_cancelled: impl Fn() -> bool) -> Result<Self> {
        let index = recipe.empty(dimensions, slices.iter().map(Slice::count).sum())?;
        for slice in slices {
            let (vectors, mut rows) = (Vectors::of(slice.batch().column(recipe.column))?, Vec::new());
            slice.visit(|row| rows.extend(vectors.get(row).map(|vector| (slice.id_at(row), vector))));
            for (id, vector) in rows {
                if is_cancelled() {
                    bail!(Unavailable, "the index is no longer wanted");
                }
                index.add(id, vector).map_err(usearch_error)?;
            }
        }
        Ok(Self { bytes: index.serialized_length(), index })
    }

    pub(crate) fn encode(&self) -> Result<Bytes> {
        let mut bytes = vec![0; self.bytes];
        self.index.save_to_buffer(&mut bytes).map_err(usearch_error)?;
        Ok(bytes.into())
    }

    /// usearch trusts what it loads, so `bytes` must have passed their checksum.
    pub(crate) fn decode(recipe: Recipe, bytes: &[u8]) -> Result<Self> {
        let unreadable = |error| err!(Damaged, "it cannot be read: {error}");
        let dimensions = usearch::Index::metadata_from_buffer(bytes).map_err(unreadable)?.dimensions;
        let index = recipe.empty(dimensions as usize, 0)?;
        index.load_from_buffer(bytes).map_err(unreadable)?;
        Ok(Self { bytes: index.serialized_length(), index })
    }

    /// Roughly the memory that it takes.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }
}

impl SegmentIndex for Hnsw {
    fn rows(&self) -> usize {
        self.index.size()
    }

    fn search_ids(&self, query: &[f32], count: usize, admits: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>> {
        Ok(self.index.filtered_search(query, count, admits).map_err(usearch_error)?.keys)
    }
}
