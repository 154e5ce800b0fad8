//! Turns `ORDER BY distance LIMIT k` into a search, so that workers use indexes and send only the nearest rows.
//!
//! It runs after the optimizer, and changes only what a scan gives. The sort stays, and so does the answer,
//! unless an index misses a row.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr, TableScan};
use futures::stream::{self, StreamExt};
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, Metric};
use ticklane_storage::table::{Found, Nearest, Vectors};

use crate::scan::Table;
use crate::vectors::{as_vectors, metric_of};
use crate::{Piece, Scan, Snapshot};

pub(crate) fn push_down(plan: LogicalPlan) -> DfResult<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|plan| {
        let LogicalPlan::Sort(Sort { expr, input, fetch: Some(count) }) = &plan else {
            return Ok(Transformed::no(plan));
        };
        let Some(input) = expr.first().and_then(|order| searching(input, order.clone(), *count)) else {
            return Ok(Transformed::no(plan));
        };
        Ok(Transformed::yes(LogicalPlan::Sort(Sort {
            expr: expr.clone(),
            input: Arc::new(input),
            fetch: Some(*count),
        })))
    });
    Ok(rewritten?.data)
}

/// A plan with a search in place of its scan, if it only computes columns from one and `order` is by nearness.
fn searching(plan: &LogicalPlan, order: SortExpr, count: usize) -> Option<LogicalPlan> {
    let (input, sources) = match plan {
        LogicalPlan::TableScan(scan) => return search(scan, &order, count).map(LogicalPlan::TableScan),
        LogicalPlan::Projection(projection) => (&projection.input, projection.expr.clone()),
        LogicalPlan::SubqueryAlias(alias) => {
            (&alias.input, alias.input.schema().columns().into_iter().map(Expr::Column).collect())
        }
        _ => return None,
    };
    let below = order.expr.clone().transform_up(|expr| match &expr {
        Expr::Column(column) => Ok(Transformed::yes(sources[plan.schema().index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(expr)),
    });
    let input = searching(input, order.with_expr(below.ok()?.data), count)?;
    plan.clone().map_children(|_| Ok(Transformed::yes(input.clone()))).ok().map(|plan| plan.data)
}

fn search(scan: &TableScan, order: &SortExpr, count: usize) -> Option<TableScan> {
    let table = Table::of(scan).filter(|_| scan.fetch.is_none())?;
    let nearest = nearest(&table.collection, order, count)?;
    let snapshot = Some(Arc::new(Searching { rows: table.snapshot.clone()?, nearest }) as _);
    let table = Table { collection: table.collection.clone(), snapshot, usage: table.usage };
    Some(TableScan { source: provider_as_source(Arc::new(table)), ..scan.clone() })
}

/// The search for the first `count` rows, if `order` starts with those nearest to a constant.
fn nearest(collection: &Collection, order: &SortExpr, count: usize) -> Option<Nearest> {
    let key = order.expr.clone().unalias_nested().data;
    let (measure, rises) = match &key {
        Expr::Negative(measure) => (measure.as_ref(), !order.asc),
        measure => (measure, order.asc),
    };
    let Expr::ScalarFunction(call) = measure else { return None };
    let metric = metric_of(&call.func).filter(|&metric| rises != (metric == Metric::InnerProduct))?;
    let ([Expr::Column(column), Expr::Literal(query, _)] | [Expr::Literal(query, _), Expr::Column(column)]) =
        &call.args[..]
    else {
        return None;
    };
    let column = collection.schema().index_of(&column.name).ok()?;
    let query = as_vectors(&query.to_array().ok()?, &collection.columns[column].kind).ok()?;
    let mut nearest = Nearest::new(column, metric, Vectors::of(&query).ok()?.get(0)?.to_vec(), count);
    (nearest.keeps_ties, nearest.nulls_first) = (true, order.nulls_first);
    nearest.check(collection).is_ok().then_some(nearest)
}

/// A snapshot whose scans give only the rows that a search finds.
struct Searching {
    rows: Arc<dyn Snapshot>,
    nearest: Nearest,
}

#[async_trait]
impl Snapshot for Searching {
    async fn scan(&self, scan: Scan) -> Result<Vec<Piece>> {
        let Found { rows, .. } = self.rows.search(scan, self.nearest.clone()).await?;
        Ok(vec![Box::new(move || stream::iter([Ok(rows.clone())]).boxed())])
    }
}
