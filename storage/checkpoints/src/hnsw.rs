//! One HNSW index, on usearch. Its keys are row ids, and it holds a copy of each vector.

use std::num::NonZero;
use std::sync::LazyLock;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Index, Metric};
use ticklane_core::{Error, Result, bail, err};
use ticklane_storage::table::{RowId, RowSlice, SegmentIndex, Vectors};
use usearch::{IndexOptions, MetricKind, ScalarKind};

const DEFAULT_CONNECTIVITY: usize = 16;
const DEFAULT_EXPANSION: usize = 128;

/// How many threads may search one index at a time. usearch rejects any more than it has reserved room for.
pub fn max_concurrent_searches() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}

/// Everything besides the rows that determines an HNSW index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexParams {
    /// The index of the vector column.
    pub column: usize,
    /// How distance is measured.
    pub metric: Metric,
    /// HNSW's `M`: the number of links that each row has in the graph.
    connectivity: usize,
    /// HNSW's `efConstruction`: the number of candidates that are considered when a row is added.
    expansion: usize,
}

impl IndexParams {
    /// The parameters of an index in the catalog, or `None` if its type builds nothing.
    pub fn of(index: &Index) -> Option<Self> {
        Some(Self {
            column: index.column,
            metric: index.metric.filter(|_| index.builds_hnsw())?,
            connectivity: index.connectivity().unwrap_or(DEFAULT_CONNECTIVITY),
            expansion: index.expansion().unwrap_or(DEFAULT_EXPANSION),
        })
    }

    fn new_index(&self, dimensions: usize, rows: usize) -> Result<usearch::Index> {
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
            // This is only a lower bound, and all searches share it. Each sets its own by how many rows it asks for.
            expansion_search: 1,
            multi: false,
        });
        let index = index.map_err(usearch_error)?;
        index.reserve_capacity_and_threads(rows.max(1), max_concurrent_searches()).map_err(usearch_error)?;
        Ok(index)
    }
}

fn usearch_error(error: impl std::fmt::Display) -> Error {
    err!(Internal, "usearch has failed: {error}")
}

/// An immutable HNSW index.
pub struct Hnsw {
    index: usearch::Index,
    bytes: usize,
}

impl Hnsw {
    /// Indexes rows on the calling thread. It fails as soon as `is_cancelled` returns true.
    pub fn build(
        params: IndexParams,
        dimensions: usize,
        slices: &[RowSlice],
        is_cancelled: impl Fn() -> bool,
    ) -> Result<Self> {
        let index = params.new_index(dimensions, slices.iter().map(RowSlice::num_rows).sum())?;
        for slice in slices {
            let vectors = Vectors::of(slice.batch().column(params.column))?;
            let mut rows = Vec::new();
            slice.for_each_row(|row| {
                if let Some(vector) = vectors.get(row) {
                    rows.push((slice.id_at(row), vector));
                }
            });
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
    pub(crate) fn decode(params: IndexParams, bytes: &[u8]) -> Result<Self> {
        let unreadable = |error| err!(Damaged, "the index cannot be read: {error}");
        let dimensions = usearch::Index::metadata_from_buffer(bytes).map_err(unreadable)?.dimensions;
        let index = params.new_index(dimensions as usize, 0)?;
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

    fn search_ids(&self, query: &[f32], count: usize, accepts: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>> {
        Ok(self.index.filtered_search(query, count, accepts).map_err(usearch_error)?.keys)
    }
}
