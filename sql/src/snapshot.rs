//! How a query reads collections. The workers implement [`Snapshot`].

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::Expr;
use ticklane_core::{Result, err};
use ticklane_dataflows::node_state::StateScan;
use ticklane_storage::table::{SearchResults, VectorSearch};

/// A read of one collection, with the projection, filter and limit that were pushed down to it.
#[derive(Clone, Debug)]
pub struct Scan {
    /// The table or view.
    pub collection: Arc<Collection>,
    /// The indexes of the columns to return.
    pub columns: Vec<usize>,
    /// If set, only the rows with these keys are read.
    pub keys: Option<RecordBatch>,
    /// If set, only the rows for which this is true are returned.
    pub filter: Option<Expr>,
    /// If set, the scan may stop after this many rows, whichever they are.
    pub limit: Option<usize>,
}

impl Scan {
    /// A scan of all rows and columns.
    pub fn all(collection: Arc<Collection>) -> Self {
        Self { columns: (0..collection.columns.len()).collect(), collection, keys: None, filter: None, limit: None }
    }
}

/// The part of an aggregate that each worker does on its own rows. It gives each group's keys, and then its totals.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartialAggregate {
    /// Each computes columns from those of the one before. The last gives the keys, and then an argument for each function.
    pub(crate) projections: Vec<Vec<Expr>>,
    pub(crate) keys: usize,
    pub(crate) functions: Vec<String>,
}

/// One partition of a scan's rows. Each call starts to read it from the beginning.
pub type ScanPartition = Box<dyn Fn() -> BoxStream<'static, Result<RecordBatch>> + Send + Sync>;

/// All collections as of one tick.
#[async_trait]
pub trait Snapshot: Send + Sync {
    /// Scans a collection, in partitions that can be read in parallel.
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>>;

    /// Whether its rows are in other processes, so that it pays to [aggregate](Self::aggregate) them there.
    fn is_remote(&self) -> bool {
        false
    }

    /// The totals of the rows that `scan` selects. A group may have one in each partition.
    async fn aggregate(&self, scan: Scan, _aggregate: PartialAggregate) -> Result<Vec<ScanPartition>> {
        Err(err!(Internal, "{} cannot be aggregated here", scan.collection))
    }

    /// Finds the nearest neighbours among the rows that `scan` selects.
    async fn search(&self, scan: Scan, _nearest: VectorSearch) -> Result<SearchResults> {
        Err(err!(Internal, "{} cannot be searched here", scan.collection))
    }

    /// The state of a node, as of one tick that is no earlier than the snapshot's. Each partition can be read once.
    async fn node_state(&self, scan: StateScan) -> Result<Vec<ScanPartition>> {
        Err(err!(Internal, "the state of {} cannot be read here", scan.node))
    }
}
