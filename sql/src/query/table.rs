//! A collection as DataFusion's `TableProvider`. A filter that fixes the key fetches those rows, and scans nothing.
//!
//! Projections, limits, and the filters that have a logged form are pushed down to the workers.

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
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt};
use ticklane_core::catalog::Collection;
use ticklane_core::expr as logged;

use super::keys::split_keys;
use crate::error::to_datafusion;
use crate::expr::{all_of, to_logged};
use crate::function::bounded;
use crate::rewrite::guards;
use crate::snapshot::{Scan, ScanPartition, Snapshot};
use crate::walk::for_each_part;

/// How a plan reads a collection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// A one-off query reads its rows as of one tick.
    Scan,
    /// A view reads its changes.
    Changes,
    /// A view reads it in a lookup join, so a change affects only the rows that arrive later.
    LookupJoin,
}

pub(crate) struct Table {
    pub collection: Arc<Collection>,
    pub snapshot: Option<Arc<dyn Snapshot>>,
    pub access: Access,
}

impl Table {
    /// The provider of a scan, if the scan reads a collection.
    pub fn of(scan: &TableScan) -> Option<Arc<Self>> {
        let provider: Arc<dyn std::any::Any + Send + Sync> = source_as_provider(&scan.source).ok()?;
        provider.downcast().ok()
    }

    fn df_schema(&self) -> Option<DFSchema> {
        DFSchema::try_from(self.schema()).ok()
    }

    fn logged_filter(&self, filter: &Expr) -> Option<logged::Expr> {
        for_workers(&unnormalize_col(filter.clone()), &self.df_schema()?)
    }

    /// What the workers are asked for. It has those of `filters` that they can run.
    pub(super) fn to_scan(&self, columns: Option<&[usize]>, filters: &[Expr], limit: Option<usize>) -> Scan {
        let columns = columns.map_or_else(|| (0..self.collection.columns.len()).collect(), <[usize]>::to_vec);
        let (keys, conditions) = match split_keys(&self.collection, filters.iter().collect()) {
            Some((keys, rest)) => (Some(keys), rest),
            None => (None, filters.iter().collect()),
        };
        let (conditions, unguarded): (Vec<_>, Vec<_>) = conditions
            .into_iter()
            .filter_map(|filter| Some((unnormalize_col(filter.clone()), self.logged_filter(filter)?)))
            .unzip();
        let guarded =
            self.df_schema().and_then(|schema| guards::guarded(&conditions.iter().collect::<Vec<_>>(), &schema));
        let guarded = guarded.and_then(|all| all.iter().map(|filter| self.logged_filter(filter)).collect());
        let filter = all_of(guarded.unwrap_or(unguarded));
        Scan { collection: self.collection.clone(), columns, keys, filter, limit }
    }
}

/// The logged form of an expression, which workers can run, if it has one.
///
/// One that can make large values stays in the query, where they are counted.
pub(super) fn for_workers(expr: &Expr, schema: &DFSchema) -> Option<logged::Expr> {
    let mut can_grow = false;
    for_each_part(expr, &mut |part| {
        can_grow |= matches!(part, Expr::ScalarFunction(call) if bounded::is_growing(&call.func));
    });
    if can_grow { None } else { to_logged(expr, schema).ok() }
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
        // A condition that can fail must not run before one that stays in the query.
        let schema = self.df_schema().filter(|_| filters.iter().any(|filter| self.logged_filter(filter).is_none()));
        let must_wait = |filter: &Expr| {
            schema.as_ref().is_some_and(|schema| guards::can_fail(&unnormalize_col(filter.clone()), schema))
        };
        let support = |filter: &&Expr| match self.logged_filter(filter) {
            _ if self.access != Access::Scan || must_wait(filter) => TableProviderFilterPushDown::Unsupported,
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
        let scan = self.to_scan(columns, filters, limit);
        let schema = Arc::new(self.schema().project(&scan.columns)?);
        let snapshot = self.snapshot.as_ref().ok_or_else(|| internal_datafusion_err!("a scan has no snapshot"))?;
        streaming_plan(session, schema, snapshot.scan(scan).await.map_err(to_datafusion)?, limit, 1)
    }
}

/// The operator that reads the partitions of a scan.
pub(super) fn streaming_plan(
    session: &dyn Session,
    schema: SchemaRef,
    partitions: Vec<ScanPartition>,
    limit: Option<usize>,
    concurrency: usize,
) -> DfResult<Arc<dyn ExecutionPlan>> {
    let partitions: Arc<[ScanPartition]> = partitions.into();
    let count = partitions.len().clamp(1, session.config().target_partitions());
    let stream = |first| {
        Arc::new(ScanStream { schema: schema.clone(), partitions: partitions.clone(), first, step: count, concurrency })
            as _
    };
    let streams = (0..count).map(stream).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, streams, None, [], false, limit)?))
}

/// One of DataFusion's partitions. It reads every `step`th partition of a scan.
struct ScanStream {
    schema: SchemaRef,
    partitions: Arc<[ScanPartition]>,
    first: usize,
    step: usize,
    /// How many of those it reads at once.
    concurrency: usize,
}

impl fmt::Debug for ScanStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "partition {} of {}", self.first, self.step)
    }
}

impl PartitionStream for ScanStream {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let partitions = self.partitions.clone();
        let opened = futures::stream::iter((self.first..partitions.len()).step_by(self.step))
            .map(move |index| partitions[index]().map_err(to_datafusion));
        let batches = match self.concurrency {
            1 => opened.flatten().boxed(),
            concurrency => opened.flatten_unordered(concurrency).boxed(),
        };
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}
