//! Turns `ORDER BY distance LIMIT k` into a search, so that workers use indexes and send only the nearest rows.
//!
//! It runs after the optimizer, and replaces only the scan. The sort stays, so the result is the same
//! unless an index misses a row.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr, TableScan};
use futures::stream::{self, StreamExt};
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, Metric};
use ticklane_storage::table::{SearchResults, VectorSearch, Vectors};

use super::table::Table;
use crate::function::vectors::{as_vectors, metric_of};
use crate::snapshot::{Scan, ScanPartition, Snapshot};
use crate::walk::{rewrite_expr, rewrite_plan};

pub(super) fn push_down(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    rewrite_plan(plan, &mut |mut plan| {
        if let LogicalPlan::Sort(Sort { expr, input, fetch: Some(count) }) = &mut plan
            && let Some(order) = expr.first()
            && let Some(searching) = with_search(input, order, *count)
        {
            *input = Arc::new(searching);
            return Ok(Transformed::yes(plan));
        }
        Ok(Transformed::no(plan))
    })
}

/// The plan with a search in place of its scan, if it only projects one scan and `order` is by distance.
fn with_search(plan: &LogicalPlan, order: &SortExpr, count: usize) -> Option<LogicalPlan> {
    let mut rewritten = plan.clone();
    let (input, outputs) = match &mut rewritten {
        LogicalPlan::TableScan(scan) => return scan_as_search(scan, order, count).map(LogicalPlan::TableScan),
        LogicalPlan::Projection(projection) => (&mut projection.input, projection.expr.clone()),
        LogicalPlan::SubqueryAlias(alias) => {
            let outputs = alias.input.schema().columns().into_iter().map(Expr::Column).collect();
            (&mut alias.input, outputs)
        }
        _ => return None,
    };
    let over_input = rewrite_expr(order.expr.clone(), &mut |expr| match &expr {
        Expr::Column(column) => Ok(Transformed::yes(outputs[plan.schema().index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(expr)),
    });
    *input = Arc::new(with_search(input, &order.with_expr(over_input.ok()?.data), count)?);
    Some(rewritten)
}

fn scan_as_search(scan: &TableScan, order: &SortExpr, count: usize) -> Option<TableScan> {
    if scan.fetch.is_some() {
        return None;
    }
    let table = Table::of(scan)?;
    let nearest = nearest(&table.collection, order, count)?;
    let snapshot = Some(Arc::new(SearchSnapshot { inner: table.snapshot.clone()?, nearest }) as _);
    let table = Table { collection: table.collection.clone(), snapshot, access: table.access };
    Some(TableScan { source: provider_as_source(Arc::new(table)), ..scan.clone() })
}

/// The search for the first `count` rows, if `order` puts the rows nearest to a constant vector first.
fn nearest(collection: &Collection, order: &SortExpr, count: usize) -> Option<VectorSearch> {
    let key = order.expr.clone().unalias_nested().data;
    let (distance, is_ascending) = match &key {
        Expr::Negative(distance) => (distance.as_ref(), !order.asc),
        distance => (distance, order.asc),
    };
    let Expr::ScalarFunction(call) = distance else { return None };
    let metric = metric_of(&call.func).filter(|&metric| is_ascending != (metric == Metric::InnerProduct))?;
    let ([Expr::Column(column), Expr::Literal(query, _)] | [Expr::Literal(query, _), Expr::Column(column)]) =
        &call.args[..]
    else {
        return None;
    };
    let column = collection.schema().index_of(&column.name).ok()?;
    let query = as_vectors(&query.to_array().ok()?, &collection.columns[column].data_type).ok()?;
    let mut nearest = VectorSearch::new(column, metric, Vectors::of(&query).ok()?.get(0)?.to_vec(), count);
    nearest.keeps_ties = true;
    nearest.nulls_first = order.nulls_first;
    nearest.check(collection).is_ok().then_some(nearest)
}

/// A snapshot whose scans return only the rows that a search finds.
struct SearchSnapshot {
    inner: Arc<dyn Snapshot>,
    nearest: VectorSearch,
}

#[async_trait]
impl Snapshot for SearchSnapshot {
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>> {
        let SearchResults { rows, .. } = self.inner.search(scan, self.nearest.clone()).await?;
        Ok(vec![Box::new(move || stream::iter([Ok(rows.clone())]).boxed())])
    }
}
