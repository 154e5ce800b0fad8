//! What DataFusion will make of a plan's expressions, known before it does.
//!
//! Its optimizer writes some operands twice, as in `a BETWEEN b AND c`, and replaces the columns in a filter with their
//! definitions. Nested, either doubles an expression at each level. And a constant is copied for each row of a batch.

use std::collections::HashMap;

use datafusion::logical_expr::{Expr, LogicalPlan};
use ticklane_core::{Result, bail};

use crate::error::from_datafusion;
use crate::sizes::largest_constant;
use crate::walk::{for_each_node_expr, for_each_operand, for_each_plan_node, subquery_depth};

/// An expression may grow to this many terms, beside `GROWTH_MAX` for each that it has.
const TERMS_MAX: usize = 50_000;
const GROWTH_MAX: usize = 8;
/// Projections that read each other are merged into one expression, which is evaluated recursively.
const EXPR_DEPTH_MAX: usize = 2048;
/// Operators are planned recursively, so the stack limits how deep they nest.
const OPERATOR_DEPTH_MAX: usize = 500;
/// Each level of subqueries in expressions doubles the time that planning takes.
const SUBQUERY_DEPTH_MAX: usize = 16;

/// The terms of an expression as it is written, and once it has been expanded.
#[derive(Clone, Copy)]
struct Terms {
    written: usize,
    expanded: usize,
    depth: usize,
}

const COLUMN: Terms = Terms { written: 1, expanded: 1, depth: 0 };

/// Fails if the optimizer would multiply an expression of this plan beyond the limit.
pub(super) fn check_plan(plan: &LogicalPlan) -> Result<()> {
    if subquery_depth(plan) > SUBQUERY_DEPTH_MAX {
        bail!(
            Invalid,
            "the statement is nested too deeply, with over {SUBQUERY_DEPTH_MAX} subqueries in each other's expressions; move \
             some to FROM"
        );
    }
    // The terms of the latest column with each name.
    let mut definitions = HashMap::new();
    let mut outcome = Ok(());
    let mut depth_max = 0;
    let mut check_node = |node: &LogicalPlan| {
        let is_pushed_down = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        for_each_node_expr(node, &mut |expr| {
            let terms = terms(expr, is_pushed_down.then_some(&definitions));
            outcome = outcome.clone().and_then(|()| check(&terms));
        });
        let names = node.schema().fields().iter().map(|field| field.name().clone());
        if let LogicalPlan::Projection(projection) = node {
            let sizes: Vec<_> = projection.expr.iter().map(|expr| terms(expr, Some(&definitions))).collect();
            depth_max = sizes.iter().fold(depth_max, |most, terms| most.max(terms.depth));
            definitions.extend(names.zip(sizes));
        } else if node.inputs().is_empty() || matches!(node, LogicalPlan::Limit(_)) {
            definitions.extend(names.map(|name| (name, COLUMN)));
        }
    };
    for_each_plan_node(plan, &mut check_node).map_err(from_datafusion)?;
    if depth_max > EXPR_DEPTH_MAX {
        bail!(
            Invalid,
            "the statement is nested too deeply: a column is computed in over {EXPR_DEPTH_MAX} steps; keep a part of the result \
             in a table"
        );
    }
    outcome
}

/// The same for an expression by itself.
pub(super) fn check_expr(expr: &Expr) -> Result<()> {
    check(&terms(expr, None))
}

fn check(terms: &Terms) -> Result<()> {
    if terms.expanded > TERMS_MAX + GROWTH_MAX * terms.written {
        bail!(
            Invalid,
            "the statement is nested too deeply: an expression has over {TERMS_MAX} terms once coalesce, BETWEEN and the \
             columns of subqueries are written out; nest fewer of them"
        );
    }
    Ok(())
}

fn terms(expr: &Expr, definitions: Option<&HashMap<String, Terms>>) -> Terms {
    if let Expr::Column(column) = expr {
        let definition = definitions.and_then(|all| all.get(&column.name)).unwrap_or(&COLUMN);
        return Terms { written: 1, ..*definition };
    }
    let doubled_operands = match expr {
        Expr::Between(_) => 1,
        Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") => call.args.len().saturating_sub(1),
        _ => 0,
    };
    let own = usize::from(!matches!(expr, Expr::Alias(_)));
    let mut sum = Terms { written: 1, expanded: own, depth: 0 };
    let mut position = 0;
    for_each_operand(expr, &mut |operand| {
        let Terms { written, expanded, depth } = terms(operand, definitions);
        let copies = if position < doubled_operands { 2 } else { 1 };
        sum.written += written;
        sum.depth = sum.depth.max(own + depth);
        sum.expanded = sum.expanded.saturating_add(expanded.saturating_mul(copies));
        position += 1;
    });
    sum
}

/// Fails if an optimized plan is too deep to be turned into operators. Most projections are merged.
pub(super) fn check_depth(plan: &LogicalPlan) -> Result<()> {
    let mut pending = vec![(plan, 0)];
    while let Some((node, above)) = pending.pop() {
        let depth = above + usize::from(!matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)));
        if depth > OPERATOR_DEPTH_MAX {
            bail!(
                Invalid,
                "the statement is nested too deeply, with over {OPERATOR_DEPTH_MAX} joins, aggregations and the like that read \
                 each other; keep a part of the result in a table"
            );
        }
        pending.extend(node.inputs().into_iter().map(|input| (input, depth)));
    }
    Ok(())
}

/// The most bytes that any operator can make of constants for one row.
pub(super) fn constant_row_bytes(plan: &LogicalPlan) -> Result<usize> {
    let mut most = 0;
    let mut measure = |node: &LogicalPlan| {
        // The constants of these are not copied for each row.
        if !matches!(node, LogicalPlan::Values(_) | LogicalPlan::TableScan(_)) {
            let mut bytes = 0;
            for_each_node_expr(node, &mut |expr| bytes += largest_constant(expr));
            most = most.max(bytes);
        }
    };
    for_each_plan_node(plan, &mut measure).map_err(from_datafusion)?;
    Ok(most)
}
