//! Splits an aggregate of one collection on remote workers in two: each worker adds up its own rows, and the query adds up
//! their totals. So the rows stay where they are. Totals are exact, and the split never shows in a result.
//!
//! It runs after the optimizer. An aggregate with `DISTINCT`, or with a part that has no logged form, is left whole.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_empty_array};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, Case, Expr, ExprSchemable, LogicalPlan, TableScan, TableScanBuilder, TableType, ident,
};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use ticklane_core::expr::{self as logged, CompiledExpr};
use ticklane_core::{Result, err};

use super::table::{Table, for_workers, streaming_plan};
use crate::error::{from_datafusion, to_datafusion};
use crate::expr::compile;
use crate::function::two_phase::TwoPhase;
use crate::rows::conform;
use crate::snapshot::{PartialAggregate, ScanPartition};
use crate::walk::rewrite_plan;

/// A worker starts only when it is read, and a query has far fewer threads than a large cluster has workers.
const WORKERS_AT_ONCE: usize = 16;

pub(super) fn push_down(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let mut aggregates = 0;
    rewrite_plan(plan, &mut |plan| {
        let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(Transformed::no(plan)) };
        aggregates += 1;
        let merging = merge_totals(aggregate, &format!("totals {aggregates}"));
        Ok(merging.map_or(Transformed::no(plan), Transformed::yes))
    })
}

/// The scan that a plan only projects, with the projections from the scan on.
fn projected_scan(mut plan: &LogicalPlan) -> Option<(&TableScan, Vec<Vec<logged::Expr>>)> {
    let mut projections = Vec::new();
    loop {
        plan = match plan {
            LogicalPlan::TableScan(scan) => return Some((scan, projections)),
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Projection(projection) => {
                projections.insert(0, all_for_workers(&projection.expr, projection.input.schema())?);
                &projection.input
            }
            _ => return None,
        };
    }
}

fn all_for_workers(exprs: &[Expr], schema: &DFSchema) -> Option<Vec<logged::Expr>> {
    exprs.iter().map(|expr| for_workers(expr, schema)).collect()
}

/// An aggregate call that has one argument and no order. Each of those that can be split skips NULL, so a `FILTER` becomes
/// part of the argument.
fn plain_call(call: &Expr) -> Option<(AggregateFunction, Expr)> {
    let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return None };
    let ([argument], [], false) = (&call.params.args[..], &call.params.order_by[..], call.params.distinct) else {
        return None;
    };
    let argument = match call.params.filter.clone() {
        Some(filter) => Expr::Case(Case::new(None, vec![(filter, Box::new(argument.clone()))], None)),
        None => argument.clone(),
    };
    Some((call, argument))
}

/// The same aggregate over the workers' totals, if it can be split.
fn merge_totals(aggregate: &Aggregate, scan_name: &str) -> Option<LogicalPlan> {
    let (scan, mut projections) = projected_scan(&aggregate.input)?;
    let table = Table::of(scan)?;
    let snapshot = table.snapshot.clone().filter(|snapshot| snapshot.is_remote())?;
    let rows = table.to_scan(scan.projection.as_deref(), &scan.filters, None);
    if rows.keys.is_some() || scan.fetch.is_some() || scan.skip.is_some() {
        return None;
    }
    let (keys, input_schema) = (aggregate.group_expr.len(), aggregate.input.schema());
    let mut columns = aggregate.group_expr.clone();
    let mut fields: Vec<_> = aggregate.schema.iter().map(|(table, field)| (table.cloned(), field.clone())).collect();
    let (mut functions, mut merges) = (Vec::new(), Vec::new());
    for (call, (table, field)) in aggregate.aggr_expr.iter().zip(fields.get_mut(keys..)?) {
        let (call, argument) = plain_call(call)?;
        let phases = TwoPhase::of(&call.func, &argument.get_type(input_schema).ok()?)?;
        let total = Expr::Column(Column::new(table.clone(), field.name()));
        merges.push(phases.merge.call(vec![total]).alias(field.name()));
        *field = Arc::new(Field::new(field.name(), phases.total_type, true));
        functions.push(call.func.name().to_owned());
        columns.push(argument);
    }
    projections.push(all_for_workers(&columns, input_schema)?);
    let partial = PartialAggregate { projections, keys, functions };

    let totals_schema = Arc::new(DFSchema::new_with_metadata(fields, aggregate.schema.metadata().clone()).ok()?);
    let schema = numbered(totals_schema.fields().iter().map(|field| Field::clone(field)));
    let named_schema = totals_schema.inner().clone();
    let open = move || {
        let (snapshot, rows, partial, schema) = (snapshot.clone(), rows.clone(), partial.clone(), named_schema.clone());
        async move {
            let partitions = snapshot.aggregate(rows, partial).await?;
            let conform = move |batch| conform(batch, &schema);
            Ok(map_batches(partitions, Arc::new(conform)))
        }
        .boxed()
    };
    let source = Partitions {
        schema,
        output: totals_schema.inner().clone(),
        concurrency: WORKERS_AT_ONCE,
        open: Box::new(open),
    };
    let totals = TableScan { projected_schema: totals_schema.clone(), ..source.into_scan(scan_name).ok()? };
    let groups = totals_schema.columns().into_iter().take(keys).map(Expr::Column).collect();
    let input = Arc::new(LogicalPlan::TableScan(totals));
    Aggregate::try_new_with_schema(input, groups, merges, aggregate.schema.clone()).ok().map(LogicalPlan::Aggregate)
}

/// The plan with which a worker adds up the `partitions` of its scan, whose rows have `schema`.
pub(super) fn worker_plan(
    state: &SessionState,
    mut schema: SchemaRef,
    mut partitions: Vec<ScanPartition>,
    aggregate: &PartialAggregate,
) -> Result<LogicalPlan> {
    for exprs in &aggregate.projections {
        let exprs = exprs.iter().map(|expr| compile(state, expr, &schema)).collect::<Result<Vec<_>>>()?;
        let columns = schema.fields().iter().map(|field| new_empty_array(field.data_type())).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(0));
        let empty = project(&exprs, &RecordBatch::try_new_with_options(schema, columns, &options)?)?;
        schema = empty.schema();
        partitions = map_batches(partitions, Arc::new(move |rows| project(&exprs, &rows)));
    }
    let (keys, arguments) = schema.fields().split_at_checked(aggregate.keys).unwrap_or_default();
    let mut totals = Vec::new();
    for (name, argument) in aggregate.functions.iter().zip(arguments) {
        let phases = state.aggregate_functions().get(name).and_then(|it| TwoPhase::of(it, argument.data_type()));
        let phases =
            phases.ok_or_else(|| err!(Internal, "a worker cannot add up {name} of {}", argument.data_type()))?;
        totals.push(phases.add_up.call(vec![ident(argument.name())]));
    }
    let groups = keys.iter().map(|key| ident(key.name())).collect();
    let partitions: Vec<_> = partitions.into_iter().map(Arc::<ScanPartition>::new).collect();
    let open = move || {
        let share = |open: Arc<ScanPartition>| Box::new(move || open()) as ScanPartition;
        std::future::ready(Ok(partitions.iter().cloned().map(share).collect())).boxed()
    };
    let rows = Partitions { schema: schema.clone(), output: schema, concurrency: 1, open: Box::new(open) };
    let rows = rows.into_scan("rows");
    let totals = rows.and_then(|rows| Aggregate::try_new(Arc::new(LogicalPlan::TableScan(rows)), groups, totals));
    totals.map(LogicalPlan::Aggregate).map_err(from_datafusion)
}

/// A schema whose fields are named by their numbers.
fn numbered(fields: impl Iterator<Item = Field>) -> SchemaRef {
    Arc::new(Schema::new(
        fields.zip(0..).map(|(field, number)| field.with_name(format!("{number}"))).collect::<Vec<_>>(),
    ))
}

fn project(exprs: &[CompiledExpr], rows: &RecordBatch) -> Result<RecordBatch> {
    let columns = exprs.iter().map(|expr| expr(rows)).collect::<Result<Vec<_>>>()?;
    let schema = numbered(columns.iter().map(|column| Field::new("", column.data_type().clone(), true)));
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema, columns, &options)?)
}

type BatchMap = Arc<dyn Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync>;

fn map_batches(partitions: Vec<ScanPartition>, map: BatchMap) -> Vec<ScanPartition> {
    let mapped = |open: ScanPartition| -> ScanPartition {
        let map = map.clone();
        Box::new(move || {
            let map = map.clone();
            open().map(move |batch| map(batch?)).boxed()
        })
    };
    partitions.into_iter().map(mapped).collect()
}

/// A table of the partitions that `open` gives. It is made after the optimizer has run, and so is only ever read whole.
struct Partitions {
    /// Its fields under distinct names, which those of `output` need not have.
    schema: SchemaRef,
    output: SchemaRef,
    /// How many partitions each thread of the query reads at once.
    concurrency: usize,
    open: Box<dyn Fn() -> BoxFuture<'static, Result<Vec<ScanPartition>>> + Send + Sync>,
}

impl Partitions {
    /// No other scan in the plan may have this name: DataFusion takes scans of one name to give the same rows.
    fn into_scan(self, name: &str) -> DfResult<TableScan> {
        TableScanBuilder::new(name, provider_as_source(Arc::new(self))).build()
    }
}

impl fmt::Debug for Partitions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("partitions")
    }
}

#[async_trait]
impl TableProvider for Partitions {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&[usize]>,
        _: &[Expr],
        _: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let partitions = (self.open)().await.map_err(to_datafusion)?;
        streaming_plan(session, self.output.clone(), partitions, None, self.concurrency)
    }
}
