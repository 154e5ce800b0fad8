//! Collections as DataFusion's tables. A filter that fixes the key becomes a look-up, and scans nothing.
//!
//! Columns, limits, and the filters that our own expressions can spell are left to the workers.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DFSchema, internal_datafusion_err};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result as DfResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt};
use ticklane_core::catalog::Collection;
use ticklane_core::expr as logged;

use crate::expr::to_logged;
use crate::keys::split_keys;
use crate::{Piece, Scan, Snapshot, external};

/// What a plan does with a collection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Usage {
    /// It reads the rows of one tick.
    Scan,
    /// It is a view's, and follows the changes.
    Follow,
    /// It is a view's, and changes matter only to the rows that come later.
    LookUp,
}

pub(crate) struct Table {
    pub collection: Arc<Collection>,
    pub snapshot: Option<Arc<dyn Snapshot>>,
    pub usage: Usage,
}

impl Table {
    /// The collection that a scan reads, unless it reads something else.
    pub fn of(scan: &TableScan) -> Option<Arc<Self>> {
        let provider: Arc<dyn std::any::Any + Send + Sync> = source_as_provider(&scan.source).ok()?;
        provider.downcast().ok()
    }

    /// A filter in the form that workers can run, if it has one.
    fn for_workers(&self, filter: &Expr) -> Option<logged::Expr> {
        to_logged(&unnormalize_col(filter.clone()), &DFSchema::try_from(self.schema()).ok()?).ok()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.collection, f)
    }
}

#[async_trait]
impl TableProvider for Table {
    fn schema(&self) -> SchemaRef {
        self.collection.schema().clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.for_workers(filter) {
            _ if self.usage != Usage::Scan => TableProviderFilterPushDown::Unsupported,
            Some(_) => TableProviderFilterPushDown::Exact,
            None => TableProviderFilterPushDown::Inexact,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let columns = columns.map_or_else(|| (0..self.collection.columns.len()).collect(), <[usize]>::to_vec);
        let schema = Arc::new(self.schema().project(&columns)?);
        let (keys, rest) = split_keys(&self.collection, filters.iter().collect()).unzip();
        let conditions = rest.unwrap_or_else(|| filters.iter().collect());
        let filter = all_of(conditions.into_iter().filter_map(|filter| self.for_workers(filter)).collect());
        let snapshot = self.snapshot.as_ref().ok_or_else(|| internal_datafusion_err!("a scan has no snapshot"))?;
        let scan = Scan { collection: self.collection.clone(), columns, keys, filter, limit };
        let pieces: Arc<[Piece]> = snapshot.scan(scan).await.map_err(external)?.into();

        let count = pieces.len().clamp(1, session.config().target_partitions());
        let share = |first| Arc::new(Share { schema: schema.clone(), pieces: pieces.clone(), first, step: count }) as _;
        Ok(Arc::new(StreamingTableExec::try_new(
            schema.clone(),
            (0..count).map(share).collect(),
            None,
            [],
            false,
            limit,
        )?))
    }
}

/// Joins conditions as a balanced tree, so that many make no deep one.
fn all_of(mut conditions: Vec<logged::Expr>) -> Option<logged::Expr> {
    if conditions.len() <= 1 {
        return conditions.pop();
    }
    let right = Box::new(all_of(conditions.split_off(conditions.len() / 2))?);
    Some(logged::Expr::Binary { left: Box::new(all_of(conditions)?), operator: "AND".to_owned(), right })
}

/// Every `step`th piece of a scan.
struct Share {
    schema: SchemaRef,
    pieces: Arc<[Piece]>,
    first: usize,
    step: usize,
}

impl fmt::Debug for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "share {} of {}", self.first, self.step)
    }
}

impl PartitionStream for Share {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let pieces = self.pieces.clone();
        let batches = futures::stream::iter((self.first..pieces.len()).step_by(self.step))
            .flat_map(move |piece| pieces[piece]().map_err(external));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

/// The scan that is all of a plan, if it only picks columns of the rows with given keys.
pub(crate) fn as_look_up(plan: &LogicalPlan) -> Option<Scan> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let LogicalPlan::Filter(filter) = projection.input.as_ref() else { return None };
    let LogicalPlan::TableScan(scan) = filter.input.as_ref() else { return None };
    let collection = Table::of(scan)?.collection.clone();
    let (keys, _) =
        split_keys(&collection, split_conjunction(&filter.predicate)).filter(|(_, rest)| rest.is_empty())?;
    let number = |expr: &Expr| collection.schema().index_of(&expr.clone().unalias().try_as_col()?.name).ok();
    let columns = projection.expr.iter().map(number).collect::<Option<_>>()?;
    Some(Scan { columns, keys: Some(keys), ..Scan::all(collection) })
}
