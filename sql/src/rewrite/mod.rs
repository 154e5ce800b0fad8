//! Corrects and completes what DataFusion makes of a statement, alike for a query and for a view of it.
//!
//! | when | modules |
//! | --- | --- |
//! | on the syntax tree | `names`, `using` |
//! | on the plan as it is first made | `using`, `literals` |
//! | after type coercion | `microseconds`, `zeros` |
//! | after the optimizer | `guards` |

pub(crate) mod guards;
pub(crate) mod literals;
pub(crate) mod microseconds;
pub(crate) mod names;
pub(crate) mod using;
pub(crate) mod zeros;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::utils::merge_schema;

use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Rewrites a plan that DataFusion has just made of a syntax tree.
pub(crate) fn after_planning(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut has_new_types = false;
    rewrite_plan(plan, &mut |node| {
        let node = using::finish(node);
        let schema = merge_schema(&node.inputs());
        let node =
            rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut |part| literals::correct(part, &schema)))?;
        has_new_types |= node.transformed;
        Ok(Transformed::yes(if has_new_types { node.data.recompute_schema()? } else { node.data }))
    })
}
