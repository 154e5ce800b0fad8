//! Puts scalar subqueries in the one form that DataFusion turns into a join: an aggregate, correlated only by equalities.
//!
//! One that is correlated otherwise is computed for all of its *domain*, the distinct values of the outer columns that it reads.
//! The outer row then selects its own rows by equality. One that is no aggregate gives its count with its value.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::r#struct;
use datafusion::functions_aggregate::expr_fn::{count, min};
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, Operator, Projection, SkipType,
    Sort, Subquery, ident, lit,
};

use super::columns::named;
use super::distinct_on::nth_rows;
use crate::function::{markers, only_value};
use crate::walk::{
    for_each_node_expr, for_each_part, for_each_plan_node, rewrite_expr, rewrite_named_exprs, rewrite_plan,
};

/// Rewrites the scalar subqueries of a plan whose types have not been coerced yet.
pub(crate) fn rewrite_all(plan: LogicalPlan, is_view: bool) -> Result<LogicalPlan> {
    rewrite_plan(plan, &mut |node| rewrite(node, is_view))
}

/// Rewrites the scalar subqueries of one node.
fn rewrite(node: LogicalPlan, is_view: bool) -> Result<Transformed<LogicalPlan>> {
    let outer = match &node {
        LogicalPlan::Projection(projection) => Some(projection.input.clone()),
        LogicalPlan::Filter(filter) => Some(filter.input.clone()),
        LogicalPlan::Aggregate(_) | LogicalPlan::Sort(_) | LogicalPlan::Window(_) => return move_below(node, is_view),
        _ => None,
    };
    let mut rewrite = |part| match part {
        Expr::ScalarSubquery(subquery) => as_aggregate(subquery, outer.as_ref(), is_view).map(Transformed::yes),
        other => Ok(Transformed::no(other)),
    };
    rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut rewrite))
}

/// Computes the subqueries of a node in a projection of its input, as only there can they become joins.
fn move_below(node: LogicalPlan, is_view: bool) -> Result<Transformed<LogicalPlan>> {
    let mut moved = Vec::new();
    let mut take = |part| match &part {
        Expr::ScalarSubquery(subquery) if is_view || !subquery.outer_ref_columns.is_empty() => {
            let name = format!("subquery {}", moved.len() + 1);
            moved.push(part.alias(&name));
            Ok(Transformed::yes(ident(name)))
        }
        _ => Ok(Transformed::no(part)),
    };
    let node = rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut take))?.data;
    if moved.is_empty() {
        return Ok(Transformed::no(node));
    }
    let columns_of = |plan: &LogicalPlan| plan.schema().columns().into_iter().map(Expr::Column);
    let input = node.inputs()[0];
    let below = Projection::try_new(columns_of(input).chain(moved).collect(), Arc::new(input.clone()))?;
    let below = rewrite(LogicalPlan::Projection(below), is_view)?.data;
    let above = Projection::try_new(
        columns_of(&node).collect(),
        Arc::new(node.with_new_exprs(node.expressions(), vec![below])?),
    )?;
    Ok(Transformed::yes(LogicalPlan::Projection(above)))
}

/// Rewrites a scalar subquery in an expression over `outer`. A one-off query can run an uncorrelated one as it is.
fn as_aggregate(subquery: Subquery, outer: Option<&Arc<LogicalPlan>>, is_view: bool) -> Result<Expr> {
    let is_correlated = !subquery.outer_ref_columns.is_empty();
    let mut plan = subquery.subquery.clone();
    if plan.schema().fields().len() != 1 || !(is_correlated || is_view) {
        return Ok(Expr::ScalarSubquery(subquery));
    }
    if let Some(outer) = outer
        && let Some(domain) = Domain::of(&subquery.outer_ref_columns, outer)?
        && let Some(by_equality) = domain.correlate_by_equality(&plan)?
    {
        plan = Arc::new(by_equality);
    }
    if plan.max_rows().is_some_and(|rows| rows <= 1) || (is_correlated && ends_in_aggregate(&plan)) {
        return Ok(Expr::ScalarSubquery(Subquery { subquery: plan, ..subquery }));
    }
    // The count is checked outside, as rows that no outer row selects must not fail.
    let value = Expr::Column(plan.schema().columns().swap_remove(0));
    let totals = [count(lit(1_i64)).alias("rows of subquery"), min(value).alias("value of subquery")];
    let plan = LogicalPlanBuilder::new_from_arc(plan).aggregate(Vec::<Expr>::new(), totals)?;
    let plan =
        plan.project([r#struct(vec![ident("rows of subquery"), ident("value of subquery")]).alias("subquery")])?;
    Ok(only_value::function()
        .call(vec![Expr::ScalarSubquery(Subquery { subquery: Arc::new(plan.build()?), ..subquery })]))
}

fn ends_in_aggregate(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => ends_in_aggregate(plan.inputs()[0]),
        other => matches!(other, LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.is_empty()),
    }
}

fn is_correlated(plan: &LogicalPlan) -> bool {
    !plan.all_out_ref_exprs().is_empty()
}

/// Whether a condition is one that DataFusion can make the key of a join, or reads no outer column.
fn is_plain(condition: &Expr) -> bool {
    let is_key = |inner: &Expr, outer: &Expr| matches!(inner, Expr::Column(_)) && !outer.any_column_refs();
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if is_key(left, right) || is_key(right, left) =>
        {
            true
        }
        _ => !condition.contains_outer(),
    }
}

/// Whether a chain of nodes has a correlation that DataFusion cannot make a join of.
fn needs_domain(plan: &LogicalPlan) -> bool {
    let is_needed = match plan {
        LogicalPlan::Filter(filter) => !split_conjunction(&filter.predicate).into_iter().all(is_plain),
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) => is_correlated(plan),
        _ => plan.contains_outer_reference(),
    };
    is_needed || matches!(plan.inputs()[..], [input] if needs_domain(input))
}

/// The input of joins that has all of some columns with all their values. Its rows are far fewer than those of the joins.
pub(super) fn source_of<'a>(columns: &[&Column], plan: &'a Arc<LogicalPlan>) -> &'a Arc<LogicalPlan> {
    let inputs = match &**plan {
        LogicalPlan::Filter(filter) if matches!(*filter.input, LogicalPlan::Join(_)) => vec![&filter.input],
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => vec![&join.left, &join.right],
        LogicalPlan::Join(join) if join.join_type == JoinType::Left => vec![&join.left],
        _ => Vec::new(),
    };
    let source = inputs.into_iter().find(|input| columns.iter().all(|column| input.schema().has_column(column)));
    source.map_or(plan, |source| source_of(columns, source))
}

/// Whether a plan gives the same rows if it is run twice.
pub(super) fn is_repeatable(plan: &LogicalPlan) -> Result<bool> {
    let is_clock = |part: &Expr| matches!(part, Expr::ScalarFunction(call) if call.name() == markers::NOW);
    let mut is_repeatable = true;
    for_each_plan_node(plan, &mut |node| {
        for_each_node_expr(node, &mut |expr| {
            for_each_part(expr, &mut |part| is_repeatable &= !part.is_volatile_node() || is_clock(part))
        });
        if let LogicalPlan::Limit(limit) = node {
            is_repeatable &= sort_below(&limit.input).is_some();
        }
    })?;
    Ok(is_repeatable)
}

fn sort_below(plan: &LogicalPlan) -> Option<&Sort> {
    match plan {
        LogicalPlan::Sort(sort) => Some(sort),
        LogicalPlan::Projection(projection) => sort_below(&projection.input),
        _ => None,
    }
}

struct Domain<'a> {
    /// The subquery's references to outer columns.
    references: &'a [Expr],
    /// The domain's column for each.
    columns: Vec<Expr>,
    rows: LogicalPlan,
}

impl<'a> Domain<'a> {
    fn of(references: &'a [Expr], outer: &Arc<LogicalPlan>) -> Result<Option<Self>> {
        let column = |reference: &'a Expr| match reference {
            Expr::OuterReferenceColumn(_, column) if outer.schema().has_column(column) => Some(column),
            _ => None,
        };
        let Some(read) = references.iter().map(column).collect::<Option<Vec<_>>>().filter(|read| !read.is_empty())
        else {
            return Ok(None);
        };
        let source = source_of(&read, outer);
        if is_correlated(source) || !is_repeatable(source)? {
            return Ok(None);
        }
        let names: Vec<_> = read.iter().map(|column| format!("outer {column}")).collect();
        let values = read.iter().zip(&names).map(|(&column, name)| Expr::Column(column.clone()).alias(name));
        let rows = LogicalPlanBuilder::new_from_arc(source.clone()).project(values)?.distinct()?.build()?;
        Ok(Some(Self { references, columns: names.iter().map(ident).collect(), rows }))
    }

    /// The same plan with only equalities as its correlation, if it has others and they can be replaced.
    fn correlate_by_equality(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if !needs_domain(plan) {
            return Ok(None);
        }
        let Some(for_all) = self.for_all_values(plan)? else {
            let [input] = plan.inputs()[..] else { return Ok(None) };
            let input = self.correlate_by_equality(input)?;
            return input.map(|input| plan.with_new_exprs(plan.expressions(), vec![input])).transpose();
        };
        let own: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
        let (mut keys, mut conditions) = (Vec::new(), Vec::new());
        for (column, reference) in self.columns.iter().zip(self.references) {
            let Expr::OuterReferenceColumn(field, outer) = reference else { continue };
            // In a list, NULL equals NULL. Adding zero turns -0.0 into 0.0.
            let zero = field.data_type().is_floating().then(|| ScalarValue::new_zero(field.data_type())).transpose()?;
            let key = |value: &Expr| {
                make_array(vec![zero.iter().fold(value.clone(), |value, zero| value + lit(zero.clone()))])
            };
            let name = format!("key of {outer}");
            conditions.push(ident(&name).eq(key(reference)));
            keys.push(key(column).alias(name));
        }
        let keyed = for_all.project(own.iter().cloned().chain(keys))?;
        keyed.filter(conjunction(conditions).unwrap_or(lit(true)))?.project(own)?.build().map(Some)
    }

    /// The rows of a plan for each value of the domain, with that value, if each of its nodes has such a form.
    fn for_all_values(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlanBuilder>> {
        if !is_correlated(plan) {
            return LogicalPlanBuilder::from(plan.clone()).cross_join(self.rows.clone()).map(Some);
        }
        if let LogicalPlan::Limit(limit) = plan {
            return self.one_row_each(limit);
        }
        let [input] = plan.inputs()[..] else { return Ok(None) };
        let Some(rows) = self.for_all_values(input)? else { return Ok(None) };
        match plan {
            LogicalPlan::Filter(filter) => rows.filter(self.read(&filter.predicate)?).map(Some),
            LogicalPlan::Projection(projection) => self.project(rows, projection.expr.clone(), plan).map(Some),
            LogicalPlan::SubqueryAlias(_) => {
                self.project(rows, input.schema().columns().into_iter().map(Expr::Column).collect(), plan).map(Some)
            }
            LogicalPlan::Distinct(Distinct::All(_)) => rows.distinct().map(Some),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => Ok(Some(rows)),
            _ => Ok(None),
        }
    }

    /// The same for `LIMIT 1`, with any `OFFSET`.
    fn one_row_each(&self, limit: &Limit) -> Result<Option<LogicalPlanBuilder>> {
        let (SkipType::Literal(skip), FetchType::Literal(Some(1))) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return Ok(None);
        };
        // A projection above the sort drops the columns that are only sorted by.
        let (values, sorted) = match &*limit.input {
            LogicalPlan::Projection(top) if matches!(*top.input, LogicalPlan::Sort(_)) => {
                (top.expr.clone(), &top.input)
            }
            other => (other.schema().columns().into_iter().map(Expr::Column).collect(), &limit.input),
        };
        let Some(rows) = self.for_all_values(sorted)? else { return Ok(None) };
        let mut order = if let LogicalPlan::Sort(sort) = &**sorted { sort.expr.clone() } else { Vec::new() };
        for sort in &mut order {
            sort.expr = self.read(&sort.expr)?;
        }
        self.project(nth_rows(rows, self.columns.clone(), order, skip as u64 + 1)?, values, &limit.input).map(Some)
    }

    /// Computes `values` under the names of the columns of `like`, and keeps the domain's columns.
    fn project(&self, rows: LogicalPlanBuilder, values: Vec<Expr>, like: &LogicalPlan) -> Result<LogicalPlanBuilder> {
        let values = values.iter().map(|value| self.read(value)).collect::<Result<_>>()?;
        rows.project([named(values, like.schema()), self.columns.clone()].concat())
    }

    /// Makes an expression read the domain in place of the outer row.
    fn read(&self, expr: &Expr) -> Result<Expr> {
        let replaced = rewrite_expr(expr.clone(), &mut |part| {
            Ok(match self.references.iter().position(|reference| *reference == part) {
                Some(index) => Transformed::yes(self.columns[index].clone()),
                None => Transformed::no(part),
            })
        });
        Ok(replaced?.data)
    }
}
