//! Keeps a condition that reads no column above an aggregate that has a row even for no input.
//!
//! DataFusion would move it below, as it reads nothing but keys. If it is not true, that row then comes all the same.

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::faults::Fault;

/// DataFusion's rule that pushes filters down, but for that case.
#[derive(Debug, Default)]
pub(crate) struct PushDownFilters(PushDownFilter);

impl OptimizerRule for PushDownFilters {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if must_stay(&plan) && !Fault::ConstantFilter.is_restored() {
            return Ok(Transformed::no(plan));
        }
        self.0.rewrite(plan, config)
    }
}

fn must_stay(mut plan: &LogicalPlan) -> bool {
    let mut has_constant = false;
    // The rule takes adjacent filters as one.
    while let LogicalPlan::Filter(filter) = plan {
        has_constant |= split_conjunction(&filter.predicate).into_iter().any(|part| !part.any_column_refs());
        plan = &filter.input;
    }
    let has_total = |keys: &[Expr]| matches!(keys, [] | [Expr::GroupingSet(_)]);
    has_constant && matches!(plan, LogicalPlan::Aggregate(aggregate) if has_total(&aggregate.group_expr))
}
