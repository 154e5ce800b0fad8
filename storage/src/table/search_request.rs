//! A nearest-neighbour search, as a proxy sends it to the workers.

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Collection, Metric};
use ticklane_core::schema::{Type, quote};
use ticklane_core::{Result, bail, err};

const ROWS_PER_QUERY_MAX: usize = 16_384;
const ROWS_PER_SEARCH_MAX: usize = 1 << 20;

/// A search for the rows that are nearest to each of some query vectors.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VectorSearch {
    /// The index of a vector column.
    pub column: usize,
    /// How distance is measured.
    pub metric: Metric,
    /// The query vectors, concatenated.
    pub queries: Vec<f32>,
    /// How many rows to return for each query.
    pub count: usize,
    /// How many candidates an HNSW index keeps. A higher number gives better recall, and takes longer.
    pub ef: Option<usize>,
    /// The outer bound: only rows that score better than this are returned.
    pub radius: Option<f32>,
    /// The inner bound: only rows that score no better than this are returned.
    pub range_filter: Option<f32>,
    /// Whether to return every row that an `ORDER BY` could choose: also those that tie with the last, and those whose
    /// vector is NULL.
    pub keeps_ties: bool,
    /// Whether rows whose vector is NULL then count as the nearest, rather than the farthest.
    pub nulls_first: bool,
}

impl VectorSearch {
    /// The `count` nearest rows to each query.
    pub fn new(column: usize, metric: Metric, queries: Vec<f32>, count: usize) -> Self {
        Self {
            column,
            metric,
            queries,
            count,
            ef: None,
            radius: None,
            range_filter: None,
            keeps_ties: false,
            nulls_first: false,
        }
    }

    /// Validates the search against a collection, and returns the number of queries.
    pub fn check(&self, collection: &Collection) -> Result<usize> {
        let column = collection.columns.get(self.column).ok_or_else(|| err!(Invalid, "there is no such column"))?;
        let name = quote(&column.name);
        let data_type = &column.data_type;
        let &Type::Vector(size) = data_type else {
            bail!(Invalid, "column {name} is {data_type}; only vectors can be searched")
        };
        if !self.queries.len().is_multiple_of(size.into()) || !self.queries.iter().all(|number| number.is_finite()) {
            bail!(Invalid, "column {name} is {data_type}, so each query must have {size} finite numbers");
        }
        if !(1..=ROWS_PER_QUERY_MAX).contains(&self.count) || self.ef.is_some_and(|ef| ef > 2 * ROWS_PER_QUERY_MAX) {
            bail!(Invalid, "limit plus offset must be from 1 to {ROWS_PER_QUERY_MAX}, and ef at most twice that");
        }
        let queries = self.queries.len() / usize::from(size);
        if queries.saturating_mul(self.count) > ROWS_PER_SEARCH_MAX {
            bail!(Invalid, "one search gives at most {ROWS_PER_SEARCH_MAX} rows; send fewer queries at once");
        }
        if let Some((outer, inner)) = self.radius.zip(self.range_filter)
            && self.score(outer) <= self.score(inner)
        {
            bail!(Invalid, "no {} score lies between radius {outer} and range_filter {inner}; swap them", self.metric);
        }
        Ok(queries)
    }

    /// Turns a [distance](super::DistanceFn::distance) into a score, or back. A score is L2 squared, the
    /// inner product or the cosine.
    #[inline]
    pub fn score(&self, distance: f32) -> f32 {
        if self.metric == Metric::L2 { distance } else { 0.0 - distance }
    }

    #[inline]
    pub(super) fn is_in_range(&self, distance: f32) -> bool {
        self.radius.is_none_or(|outer| distance < self.score(outer))
            && self.range_filter.is_none_or(|inner| distance >= self.score(inner))
    }
}
