//! Turns a correlated plan into one that gives its rows for all of its *domain* at once: the distinct values of the outer
//! columns that it reads. Each row carries its value of the domain, which becomes part of every key, group and partition.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinConstraint, JoinType, NullEquality, plan_err};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, FetchType, Join, LogicalPlan, LogicalPlanBuilder, Projection, SkipType, SortExpr,
    Window, ident, lit,
};

use super::references::{Redirection, is_lateral, not_hidden, outer_columns, redirect, redirect_node};
use crate::rewrite::columns::{columns_of, named, numbered};
use crate::rewrite::distinct_on::numbered_rows;
use crate::rewrite::guards::can_fail;
use crate::rewrite::scalar_subqueries::{is_repeatable, source_of};
use crate::rewrite::zeros::equate_zeros;
use crate::walk::{for_each_node_expr, for_each_part, for_each_plan_node, rewrite_expr};

pub(super) struct Domain {
    /// Each outer column, with its column in `rows`.
    columns: Vec<Redirection>,
    rows: LogicalPlan,
}

fn project(plan: LogicalPlan, values: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(values, Arc::new(plan)).map(LogicalPlan::Projection)
}

fn aggregate(plan: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Aggregate::try_new(Arc::new(plan), keys, calls).map(LogicalPlan::Aggregate)
}

/// The join of two plans with no condition yet.
pub(super) fn join_of(left: LogicalPlan, right: LogicalPlan, join_type: JoinType) -> Result<Join> {
    let (constraint, nulls) = (JoinConstraint::On, NullEquality::NullEqualsNothing);
    Join::try_new(Arc::new(left), Arc::new(right), Vec::new(), None, join_type, constraint, nulls, false)
}

/// `join`, with other inputs.
pub(super) fn with_inputs(join: Join, left: LogicalPlan, right: LogicalPlan) -> Result<Join> {
    let Join { on, filter, null_equality, join_type, .. } = join;
    Ok(Join { on, filter, null_equality, ..join_of(left, right, join_type)? })
}

/// Adds keys to a join, in which NULL equals NULL.
fn match_on(mut join: Join, left: Vec<Expr>, right: Vec<Expr>) -> Result<Join> {
    for (mut left, mut right) in left.into_iter().zip(right) {
        equate_zeros(&mut left, join.left.schema())?;
        equate_zeros(&mut right, join.right.schema())?;
        // In a list, NULL equals NULL.
        join.on.push((make_array(vec![left]), make_array(vec![right])));
    }
    if join.on.is_empty() {
        join.filter.get_or_insert(lit(true));
    }
    Ok(join)
}

fn can_fail_anywhere(plan: &LogicalPlan) -> Result<bool> {
    let mut is_found = false;
    for_each_plan_node(plan, &mut |node| {
        let schema = merge_schema(&node.inputs());
        for_each_node_expr(node, &mut |expr| is_found |= can_fail(expr, &schema));
    })?;
    Ok(is_found)
}

/// The input of joins that has some columns, below only those joins that have no condition by which to drop its rows.
fn exact_source<'a>(columns: &[Column], plan: &'a Arc<LogicalPlan>) -> &'a Arc<LogicalPlan> {
    let LogicalPlan::Join(join) = &**plan else { return plan };
    let inputs = match join.join_type {
        JoinType::Inner if join.on.is_empty() && join.filter.is_none() => vec![&join.left, &join.right],
        JoinType::Left => vec![&join.left],
        _ => Vec::new(),
    };
    let source = inputs.into_iter().find(|input| columns.iter().all(|column| input.schema().has_column(column)));
    source.map_or(plan, |source| exact_source(columns, source))
}

fn refuse<T>(what: &str) -> Result<T> {
    plan_err!("{what} cannot read a column of an outer query; compute it for all values of that column, and join it")
}

impl Domain {
    /// The values of some columns of `outer`, for `subquery`. No other domain of the statement has this `number`.
    pub fn of(read: Vec<Column>, outer: &Arc<LogicalPlan>, subquery: &LogicalPlan, number: usize) -> Result<Self> {
        if read.is_empty() {
            return Ok(Self { columns: Vec::new(), rows: LogicalPlanBuilder::empty(true).build()? });
        }
        if let Some(column) = read.iter().find(|column| !outer.schema().has_column(column)) {
            return plan_err!(
                "a subquery cannot read {column} there; add that column to the GROUP BY, or to the SELECT DISTINCT list"
            );
        }
        // Values that no outer row has do no harm, unless the subquery can fail on them.
        let source = if can_fail_anywhere(subquery)? {
            exact_source(&read, outer)
        } else {
            source_of(&read.iter().collect::<Vec<_>>(), outer)
        };
        if !is_repeatable(source)? {
            return plan_err!(
                "this subquery cannot be correlated with rows from random() or from a LIMIT with no ORDER BY; put those in a \
                 table first"
            );
        }
        let values = read.iter().map(|column| Expr::Column(column.clone()).alias(format!("outer {number} {column}")));
        let rows = LogicalPlanBuilder::new_from_arc(source.clone()).project(values)?.distinct()?.build()?;
        Ok(Self { columns: read.into_iter().zip(rows.schema().fields().iter().cloned()).collect(), rows })
    }

    pub fn columns(&self) -> Vec<Expr> {
        columns_of(&self.rows)
    }

    /// Makes an expression over the outer rows read the domain.
    pub fn read(&self, expr: Expr) -> Result<Expr> {
        let replaced = rewrite_expr(expr, &mut |part| {
            Ok(match self.columns.iter().find(|(column, _)| part.try_as_col() == Some(column)) {
                Some((_, field)) => Transformed::yes(ident(field.name())),
                None => Transformed::no(part),
            })
        });
        Ok(replaced?.data)
    }

    /// Makes a join of the outer rows with rows for all values match each outer row with its own.
    pub fn match_outer_rows(&self, join: Join) -> Result<LogicalPlan> {
        let outer = self.columns.iter().map(|(column, _)| Expr::Column(column.clone())).collect();
        match_on(join, outer, self.columns()).map(LogicalPlan::Join)
    }

    /// The rows of a plan for each value of the domain. They have its columns, and then those of the domain.
    pub fn for_all_values(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        if self.columns.is_empty() {
            return Ok(plan.clone());
        }
        if outer_columns(plan).is_empty() {
            return join_of(plan.clone(), self.rows.clone(), JoinType::Inner).map(LogicalPlan::Join);
        }
        let rows = self.of_node(redirect_node(plan.clone(), &self.columns, true)?)?;
        self.project(rows, columns_of(plan))
    }

    /// The same in any order of columns, and perhaps with more, for a node whose own expressions read the domain already.
    fn of_node(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let rows_of = |input: &LogicalPlan| self.for_all_values(input).map(LogicalPlanBuilder::from);
        match node {
            LogicalPlan::Subquery(lateral) => self.for_all_values(&lateral.subquery),
            LogicalPlan::Filter(filter) => rows_of(&filter.input)?.filter(filter.predicate)?.build(),
            LogicalPlan::Projection(projection) => {
                self.project(self.for_all_values(&projection.input)?, named(projection.expr, &projection.schema))
            }
            LogicalPlan::SubqueryAlias(alias) => {
                self.project(self.for_all_values(&alias.input)?, named(columns_of(&alias.input), &alias.schema))
            }
            LogicalPlan::Distinct(Distinct::All(input)) => rows_of(&input)?.distinct()?.build(),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.for_all_values(&sort.input),
            LogicalPlan::Limit(limit) => match (limit.get_skip_type()?, limit.get_fetch_type()?) {
                (SkipType::Literal(skip), FetchType::Literal(fetch)) => self.limit(&limit.input, skip, fetch),
                _ => plan_err!("in a correlated subquery, LIMIT and OFFSET must be plain numbers"),
            },
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate),
            LogicalPlan::Window(window) => self.window(window),
            LogicalPlan::Unnest(unnest) => {
                rows_of(&unnest.input)?.unnest_columns_with_options(unnest.exec_columns, unnest.options)?.build()
            }
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Union(union) => {
                let branches = union.inputs.iter().map(|input| Ok((self.for_all_values(input)?, columns_of(input))));
                self.union(branches.collect::<Result<_>>()?, &LogicalPlan::Union(union))
            }
            LogicalPlan::Values(values) => {
                let branches = values.values.iter().map(|row| (self.rows.clone(), row.clone()));
                self.union(branches.collect(), &LogicalPlan::Values(values))
            }
            LogicalPlan::RecursiveQuery(_) => refuse("a WITH RECURSIVE"),
            LogicalPlan::AsOfJoin(_) => refuse("an ASOF JOIN"),
            _ => refuse("this part of a subquery"),
        }
    }

    /// Computes `values`, and keeps the domain's columns.
    fn project(&self, rows: LogicalPlan, values: Vec<Expr>) -> Result<LogicalPlan> {
        project(rows, [values, self.columns()].concat())
    }

    /// Aggregates the rows for each value of the domain that has any.
    pub fn totals(&self, rows: LogicalPlan, calls: Vec<Expr>) -> Result<LogicalPlan> {
        aggregate(rows, self.columns(), calls)
    }

    /// Renames the domain's columns in `rows`, to join them with other rows that have those. Also returns the new names.
    fn with_other_names(&self, rows: LogicalPlan) -> Result<(LogicalPlan, Vec<Expr>)> {
        let name = |(_, field): &Redirection| format!("other {}", field.name());
        let mut values = columns_of(&rows);
        values.retain(|value| !self.columns().contains(value));
        values.extend(self.columns.iter().map(|column| ident(column.1.name()).alias(name(column))));
        Ok((project(rows, values)?, self.columns.iter().map(name).map(ident).collect()))
    }

    /// Keeps some rows of a sorted plan for each value.
    fn limit(&self, plan: &LogicalPlan, skip: usize, fetch: Option<usize>) -> Result<LogicalPlan> {
        let order = match redirect_node(plan.clone(), &self.columns, true)? {
            // A projection above the sort drops the columns that are only sorted by.
            LogicalPlan::Projection(top) => {
                return self.project(self.limit(&top.input, skip, fetch)?, named(top.expr, &top.schema));
            }
            LogicalPlan::Sort(sort) => sort.expr,
            _ => Vec::new(),
        };
        let order = order.into_iter().map(|sort| SortExpr { expr: sort.expr.unalias(), ..sort }).collect();
        let (rows, number) = numbered_rows(self.for_all_values(plan)?.into(), self.columns(), order)?;
        let mut is_kept = number.clone().gt(lit(skip as u64));
        if let Some(fetch) = fetch {
            is_kept = is_kept.and(number.lt_eq(lit(skip.saturating_add(fetch) as u64)));
        }
        rows.filter(is_kept)?.build()
    }

    fn aggregate(&self, plan: Aggregate) -> Result<LogicalPlan> {
        if let [Expr::GroupingSet(_)] = plan.group_expr[..] {
            return refuse("a query with ROLLUP, CUBE or GROUPING SETS");
        }
        let mut defaults = Vec::new();
        for (call, field) in plan.aggr_expr.iter().zip(&plan.schema.fields()[plan.group_expr.len()..]) {
            let mut read = Vec::new();
            for_each_part(call, &mut |part| read.extend(part.try_as_col().cloned().map(Expr::Column)));
            if !read.is_empty() && read.iter().all(|column| self.columns().contains(column)) {
                return plan_err!("an aggregate of only outer columns belongs to the outer query; compute it there");
            }
            let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else {
                return refuse("this aggregate");
            };
            defaults.push(call.func.default_value(field.data_type())?);
        }
        let is_one_group = plan.group_expr.is_empty();
        let keys = [plan.group_expr, self.columns()].concat();
        let groups = aggregate(self.for_all_values(&plan.input)?, keys, plan.aggr_expr)?;
        if !is_one_group {
            return Ok(groups);
        }
        // A value with no rows has a result too, such as a count of 0.
        let (groups, others) = self.with_other_names(groups)?;
        let all = match_on(join_of(self.rows.clone(), groups, JoinType::Left)?, self.columns(), others)?;
        let results = plan.schema.columns().into_iter().map(Expr::Column).zip(defaults);
        let results = results.map(|(value, or)| if or.is_null() { value } else { coalesce(vec![value, lit(or)]) });
        self.project(LogicalPlan::Join(all), named(results.collect(), &plan.schema))
    }

    fn window(&self, plan: Window) -> Result<LogicalPlan> {
        let for_each_value = |expr: &Expr| match expr.clone().unalias_nested().data {
            Expr::WindowFunction(mut call) => {
                call.params.partition_by.extend(self.columns());
                Expr::WindowFunction(call).alias(expr.qualified_name().1)
            }
            other => other,
        };
        let calls = plan.window_expr.iter().map(for_each_value).collect();
        Window::try_new(calls, Arc::new(self.for_all_values(&plan.input)?)).map(LogicalPlan::Window)
    }

    fn join(&self, join: Join) -> Result<LogicalPlan> {
        use JoinType as J;
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        let keeps_left = matches!(join.join_type, J::Inner | J::Left | J::LeftSemi | J::LeftAnti);
        let keeps_right = matches!(join.join_type, J::Inner | J::Right | J::RightSemi | J::RightAnti);
        if is_lateral(&join) {
            // It stays lateral, and finds the domain's columns in its left side.
            let right = redirect(right, &not_hidden(&self.columns, &[&left]))?;
            return with_inputs(join, self.for_all_values(&left)?, right).map(LogicalPlan::Join);
        }
        if keeps_left && outer_columns(&right).is_empty() {
            return with_inputs(join, self.for_all_values(&left)?, right).map(LogicalPlan::Join);
        }
        if keeps_right && outer_columns(&left).is_empty() {
            return with_inputs(join, left, self.for_all_values(&right)?).map(LogicalPlan::Join);
        }
        let own = join.schema.columns().into_iter().map(Expr::Column);
        let (left, right) = (self.for_all_values(&left)?, self.for_all_values(&right)?);
        if keeps_right {
            let (left, others) = self.with_other_names(left)?;
            return match_on(with_inputs(join, left, right)?, others, self.columns()).map(LogicalPlan::Join);
        }
        let (right, others) = self.with_other_names(right)?;
        let joined = LogicalPlan::Join(match_on(with_inputs(join, left, right)?, self.columns(), others.clone())?);
        if keeps_left {
            return Ok(joined);
        }
        let of_either = self.columns().into_iter().zip(others).map(|(left, right)| coalesce(vec![left, right]));
        project(joined, own.chain(named(of_either.collect(), self.rows.schema())).collect())
    }

    /// The `UNION ALL` of some values of each plan, under the names of the columns of `like`.
    fn union(&self, branches: Vec<(LogicalPlan, Vec<Expr>)>, like: &LogicalPlan) -> Result<LogicalPlan> {
        let names = numbered(like.schema().fields().len());
        let mut all: Option<LogicalPlanBuilder> = None;
        for (rows, values) in branches {
            let values =
                values.into_iter().zip(&names).map(|(value, name)| value.unalias().alias(name.qualified_name().1));
            let branch = self.project(rows, values.collect())?;
            all = Some(match all {
                Some(earlier) => earlier.union(branch)?,
                None => branch.into(),
            });
        }
        let Some(all) = all else { return refuse("an empty list of rows") };
        self.project(all.build()?, named(names, like.schema()))
    }
}
