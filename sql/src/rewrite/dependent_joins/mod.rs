//! Turns correlated subqueries and `LATERAL` into joins, whatever their shape, as in Neumann and Kemper's "Unnesting Arbitrary
//! Queries".
//!
//! Outer queries go first, so a subquery only ever reads the input of the node that has it. It is computed for all of its
//! `domain`, and each outer row is joined with the result for its own values. That reads the outer rows twice, so it is used
//! only where DataFusion's own rules fail.

mod domain;
mod hazards;
pub(super) mod references;

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_aggregate::expr_fn::{count, max, min};
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison, SetQuantifier, in_subquery_tuple_values};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, FetchType, Filter, Join, LogicalPlan, Projection, binary_expr, ident, lit, when};

use self::domain::{Domain, join_of, with_inputs};
pub(crate) use self::hazards::is_needed;
use self::references::{for_each_subquery, is_lateral, outer_columns, set_plan, subquery_of};
use super::columns::columns_of;
use crate::function::only_value;
use crate::walk::{
    for_each_node_expr, for_each_part, for_each_plan_node, rewrite_expr, rewrite_exprs_unchecked, rewrite_inputs,
};

/// Each level of subqueries copies the domains of those around it, and plans are rewritten recursively.
const NODES_MAX: usize = 10_000;
const DEPTH_MAX: usize = 250;

/// Whether the optimizer has left no subquery that cannot be run, and no reference to a column that it has lost.
pub(crate) fn is_complete(plan: &LogicalPlan, is_view: bool) -> Result<bool> {
    let mut is_complete = true;
    for_each_plan_node(plan, &mut |node| {
        let inputs = node.inputs();
        is_complete &= !inputs.iter().any(|input| matches!(input, LogicalPlan::Subquery(_)));
        let mut check = |part: &Expr| {
            is_complete &= match part {
                Expr::Column(column) => inputs.is_empty() || inputs.iter().any(|it| it.schema().has_column(column)),
                Expr::ScalarSubquery(_) => !is_view && !matches!(node, LogicalPlan::Values(_)),
                _ => !matches!(part, Expr::OuterReferenceColumn(..)) && subquery_of(part).is_none(),
            }
        };
        for_each_node_expr(node, &mut |expr| for_each_part(expr, &mut check));
    })?;
    Ok(is_complete)
}

/// The same plan with no correlation, and with no scalar subquery. Its types must not have been coerced yet.
pub(crate) fn decorrelate(plan: LogicalPlan) -> Result<LogicalPlan> {
    check_size(&plan)?;
    Decorrelation { subqueries: 0 }.rewrite(plan)
}

fn check_size(plan: &LogicalPlan) -> Result<()> {
    fn fits(plan: &LogicalPlan, depth: usize, nodes: &mut usize) -> bool {
        *nodes += 1;
        let mut is_within = depth <= DEPTH_MAX && *nodes <= NODES_MAX;
        for_each_subquery(plan, &mut |subquery| is_within = is_within && fits(&subquery.subquery, depth + 1, nodes));
        is_within && plan.inputs().into_iter().all(|input| fits(input, depth + 1, nodes))
    }
    if !fits(plan, 0, &mut 0) {
        return plan_err!(
            "the statement is nested too deeply to turn its correlated subqueries into joins; write some as joins"
        );
    }
    Ok(())
}

/// Whether a subquery gives at most one row for an outer row.
fn has_one_row_at_most(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Limit(limit) => matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(0 | 1)))),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_) => {
            has_one_row_at_most(plan.inputs()[0])
        }
        other => matches!(other, LogicalPlan::EmptyRelation(_)),
    }
}

/// The columns of its node's input that a subquery reads, or that it is compared with.
fn columns_read(expr: &Expr, subquery: &LogicalPlan) -> Vec<Column> {
    let mut columns = outer_columns(subquery);
    for_each_part(expr, &mut |part| columns.extend(part.try_as_col().cloned()));
    columns.sort();
    columns.dedup();
    columns
}

/// An aggregate of a condition, and a function of its result, in the column `name`, that is `ANY` of that condition.
fn any(condition: Expr, name: &str) -> Result<(Expr, Expr)> {
    let truth = when(condition.clone(), lit(2)).when(condition.is_null(), lit(1)).otherwise(lit(0))?;
    let mut result = when(ident(name).eq(lit(2)), lit(true));
    Ok((
        max(truth).alias(name),
        result.when(ident(name).eq(lit(1)), lit(ScalarValue::Boolean(None))).otherwise(lit(false))?,
    ))
}

struct Decorrelation {
    /// How many it has come to, which makes the names of their columns unique.
    subqueries: usize,
}

impl Decorrelation {
    /// Rewrites a plan that reads no outer column. It keeps its own columns.
    fn rewrite(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let columns = columns_of(&plan);
        let node = match plan {
            LogicalPlan::Join(join) if is_lateral(&join) => self.lateral_join(join)?,
            other => rewrite_inputs(other, &mut |input| self.rewrite(input))?,
        };
        let node = self.replace_subqueries(node)?;
        if columns_of(&node) == columns {
            return Ok(node);
        }
        Projection::try_new(columns, Arc::new(node)).map(LogicalPlan::Projection)
    }

    fn domain(&mut self, read: Vec<Column>, outer: &Arc<LogicalPlan>, subquery: &LogicalPlan) -> Result<Domain> {
        self.subqueries += 1;
        Domain::of(read, outer, subquery, self.subqueries)
    }

    fn for_all_values(&mut self, domain: &Domain, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let rows = domain.for_all_values(plan)?;
        check_size(&rows)?;
        self.rewrite(rows)
    }

    fn lateral_join(&mut self, join: Join) -> Result<LogicalPlan> {
        let left = Arc::new(self.rewrite(LogicalPlan::clone(&join.left))?);
        let domain = self.domain(outer_columns(&join.right), &left, &join.right)?;
        let right = self.for_all_values(&domain, &join.right)?;
        let joined = domain.match_outer_rows(with_inputs(join, Arc::unwrap_or_clone(left), right)?)?;
        check_size(&joined).map(|()| joined)
    }

    /// Replaces the subqueries of a node with columns that its inputs gain.
    fn replace_subqueries(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        let mut has_any = false;
        for_each_subquery(&node, &mut |_| has_any = true);
        let node = match node {
            _ if !has_any => return Ok(node),
            LogicalPlan::Join(mut join) if join.join_type == JoinType::Inner => {
                let condition = join.filter.take().unwrap_or(lit(true));
                LogicalPlan::Filter(Filter::try_new(condition, Arc::new(LogicalPlan::Join(join)))?)
            }
            other => other,
        };
        let takes_predicates = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Projection(_));
        let mut inputs: Vec<_> = node.inputs().into_iter().cloned().map(Arc::new).collect();
        let mut replace = |part: Expr| {
            let Some(subquery) = subquery_of(&part).map(|it| it.subquery.clone()) else {
                return Ok(Transformed::no(part));
            };
            let read = columns_read(&part, &subquery);
            let has_all = |input: &LogicalPlan| read.iter().all(|column| input.schema().has_column(column));
            let input = match &mut inputs[..] {
                [left, _] if has_all(left) => left,
                [_, right] if has_all(right) => right,
                [_, _] => {
                    return plan_err!(
                        "a subquery in the ON of an outer join can read only one side; use LEFT JOIN LATERAL"
                    );
                }
                [only] => only,
                _ => return plan_err!("VALUES cannot have a subquery here; write each row as a SELECT"),
            };
            let is_predicate = !matches!(part, Expr::ScalarSubquery(_));
            let value = if is_predicate && outer_columns(&subquery).is_empty() {
                self.uncorrelated_predicate(part, &subquery, (!takes_predicates).then_some(input))
            } else {
                self.join_subquery(part, &subquery, read, input)
            };
            value.map(Transformed::yes)
        };
        let node = rewrite_exprs_unchecked(node, &mut |expr| rewrite_expr(expr, &mut replace))?;
        let mut inputs = inputs.into_iter().map(Arc::unwrap_or_clone);
        rewrite_inputs(node, &mut |old| Ok(inputs.next().unwrap_or(old)))?.recompute_schema()
    }

    /// Leaves it to DataFusion, which can plan it in a filter or a projection. So it may have to become a column of an `input`.
    fn uncorrelated_predicate(
        &mut self,
        mut predicate: Expr,
        subquery: &LogicalPlan,
        input: Option<&mut Arc<LogicalPlan>>,
    ) -> Result<Expr> {
        set_plan(&mut predicate, self.rewrite(subquery.clone())?);
        let Some(input) = input else { return Ok(predicate) };
        self.subqueries += 1;
        let name = format!("result {}", self.subqueries);
        let values = [columns_of(input), vec![predicate.alias(&name)]].concat();
        *input = Arc::new(LogicalPlan::Projection(Projection::try_new(values, input.clone())?));
        Ok(ident(name))
    }

    /// Joins `input` with at most one row of a subquery's totals, and returns the value of `expr` in terms of those.
    fn join_subquery(
        &mut self,
        expr: Expr,
        subquery: &LogicalPlan,
        read: Vec<Column>,
        input: &mut Arc<LogicalPlan>,
    ) -> Result<Expr> {
        let domain = self.domain(read, input, subquery)?;
        let (name, count_name) = (format!("result {}", self.subqueries), format!("rows {}", self.subqueries));
        let rows = self.for_all_values(&domain, subquery)?;
        let own = columns_of(subquery);
        let first = own.first().cloned().unwrap_or_default();
        let row_count = count(lit(1_i64)).alias(&count_name);
        let negate = |negated: bool, value: Expr| if negated { !value } else { value };
        let (totals, value) = match expr {
            Expr::Exists(Exists { negated, .. }) => {
                (domain.totals(rows, vec![row_count])?, negate(negated, ident(count_name).is_not_null()))
            }
            Expr::InSubquery(InSubquery { expr, negated, .. }) => {
                let values = in_subquery_tuple_values(&expr, subquery)?.map_or(vec![*expr.clone()], |all| all.to_vec());
                let equalities = values.into_iter().zip(own).map(|(value, other)| Ok(domain.read(value)?.eq(other)));
                let (total, value) =
                    any(conjunction(equalities.collect::<Result<Vec<_>>>()?).unwrap_or(lit(true)), &name)?;
                (domain.totals(rows, vec![total])?, negate(negated, value))
            }
            Expr::SetComparison(SetComparison { expr, op, quantifier, .. }) => {
                let is_all = quantifier == SetQuantifier::All;
                let (total, value) = any(negate(is_all, binary_expr(domain.read(*expr)?, op, first)), &name)?;
                (domain.totals(rows, vec![total])?, negate(is_all, value))
            }
            _ if has_one_row_at_most(subquery) => {
                let values = [vec![first.alias(&name)], domain.columns()].concat();
                (LogicalPlan::Projection(Projection::try_new(values, Arc::new(rows))?), ident(name))
            }
            _ => {
                let totals = domain.totals(rows, vec![row_count, min(first).alias(&name)])?;
                (totals, only_value::function().call(vec![r#struct(vec![ident(count_name), ident(name)])]))
            }
        };
        *input = Arc::new(domain.match_outer_rows(join_of(LogicalPlan::clone(input), totals, JoinType::Left)?)?);
        check_size(input).map(|()| value)
    }
}
