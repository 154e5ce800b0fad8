//! Finds the scans of *work tables*: the rows of the last round of a `WITH RECURSIVE`.

use std::sync::Arc;

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::plan_err;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, TableScan};

use crate::walk::for_each_plan_node;

/// The name of the recursive query whose work table a scan reads, if it is such a scan.
pub(crate) fn work_table_name(scan: &TableScan) -> Option<String> {
    let provider: Arc<dyn std::any::Any + Send + Sync> = source_as_provider(&scan.source).ok()?;
    Some(provider.downcast_ref::<CteWorkTable>()?.name().to_owned())
}

/// Fails if a work table has no recursion. DataFusion overlooks one that only a subquery reads, and plans a plain `UNION`.
pub(super) fn check(plan: &LogicalPlan) -> Result<()> {
    let mut unbound = Vec::new();
    for_each_plan_node(plan, &mut |node| match node {
        LogicalPlan::TableScan(scan) => unbound.extend(work_table_name(scan)),
        LogicalPlan::RecursiveQuery(query) => unbound.retain(|name| *name != query.name),
        _ => {}
    })?;
    match unbound.first() {
        Some(name) => {
            plan_err!("the recursive term of {name} must read {name} in its FROM, and not only in a subquery")
        }
        None => Ok(()),
    }
}
