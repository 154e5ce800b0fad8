//! Collections as DataFusion's tables. A filter that fixes the key becomes a look-up, and scans nothing.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result as DfResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::StreamExt;
use ticklane_dataflows::catalog::Collection;

use crate::keys::split_keys;
use crate::{Piece, Scan, Snapshot, external};

pub(crate) struct Table {
    pub collection: Arc<Collection>,
    pub snapshot: Option<Arc<dyn Snapshot>>,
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
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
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
        let keys = split_keys(&self.collection, filters.iter().collect()).map(|(keys, _)| keys);
        let snapshot = self.snapshot.as_ref().ok_or_else(|| internal_datafusion_err!("a scan has no snapshot"))?;
        let pieces: Arc<[Piece]> =
            snapshot.scan(Scan { collection: self.collection.clone(), columns, keys }).await.map_err(external)?.into();

        let count = pieces.len().div_ceil(4).clamp(1, session.config().target_partitions());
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
            .map(move |piece| pieces[piece]().map_err(external));
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

/// The scan that is all of a plan, if it only picks columns of the rows with given keys.
pub(crate) fn as_look_up(plan: &LogicalPlan) -> Option<Scan> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let LogicalPlan::Filter(filter) = projection.input.as_ref() else { return None };
    let LogicalPlan::TableScan(scan) = filter.input.as_ref() else { return None };
    let provider: Arc<dyn std::any::Any + Send + Sync> = source_as_provider(&scan.source).ok()?;
    let collection = provider.downcast_ref::<Table>()?.collection.clone();
    let (keys, _) =
        split_keys(&collection, split_conjunction(&filter.predicate)).filter(|(_, rest)| rest.is_empty())?;
    let number = |expr: &Expr| collection.schema().index_of(&expr.clone().unalias().try_as_col()?.name).ok();
    Some(Scan { columns: projection.expr.iter().map(number).collect::<Option<_>>()?, keys: Some(keys), collection })
}
