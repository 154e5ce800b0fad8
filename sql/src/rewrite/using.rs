//! Makes the column of `USING` or `NATURAL` stand for the side that an outer join preserves, or for either in a full join.
//!
//! Of the columns that `USING` pairs, DataFusion gives a bare name the first, and `*` the one whose table's name sorts first.
//! Where that is the wrong one, the join gets a *merged* column, whose qualifier sorts before the name of any table.

use std::sync::Arc;

use datafusion::common::{
    Column, DFSchema, JoinConstraint, JoinType, NullEquality, ScalarValue, TableReference, plan_err,
};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Ident, JoinOperator, TableAlias, TableFactor, TableWithJoins,
};

use super::faults::Fault;
use crate::parse::normalize;
use crate::walk::for_each_bare_name;

/// Starts the qualifier of a merged column, and is the alias and the operator that [`mark`] adds.
pub(super) const MARK: &str = " ";

/// The constraint of a join that has the columns of both sides.
fn constraint(join: &ast::Join) -> Option<&ast::JoinConstraint> {
    use JoinOperator as J;
    match &join.join_operator {
        J::Join(on) | J::Inner(on) | J::Left(on) | J::LeftOuter(on) | J::Right(on) | J::RightOuter(on) => Some(on),
        J::FullOuter(on) | J::AsOf { constraint: on, .. } => Some(on),
        _ => None,
    }
}

/// Whether a join pairs the columns of this name, if both its sides have one.
pub(super) fn may_pair(join: &ast::Join, name: &str) -> bool {
    match constraint(join) {
        Some(ast::JoinConstraint::Using(names)) => {
            names.iter().filter_map(|it| it.0.last()?.as_ident()).any(|it| normalize(it) == name)
        }
        other => matches!(other, Some(ast::JoinConstraint::Natural)),
    }
}

/// The joins of one `FROM`.
#[derive(Default)]
struct Joins {
    all: usize,
    natural: usize,
    /// The names in each `USING`, end to end.
    using: Vec<String>,
}

/// Marks each join by name for our planner of relations, and the names that it may pair for [`PairedNames`].
pub(crate) fn mark(select: &mut ast::Select) {
    if Fault::UsingColumn.is_restored() {
        return;
    }
    let mut joins = Joins { all: select.from.len().saturating_sub(1), ..Joins::default() };
    for from in &mut select.from {
        mark_joins(from, &mut joins);
    }
    if joins.natural == 0 && joins.using.is_empty() {
        return;
    }
    for_each_bare_name(select, &mut |expr| {
        let ast::Expr::Identifier(ident) = expr else { return };
        let name = normalize(ident);
        let listed = joins.using.iter().filter(|other| **other == name).count();
        if listed + joins.natural > 0 {
            let pairs = if joins.natural == joins.all { joins.all } else { listed };
            let left = Box::new(ast::Expr::Identifier(ident.clone()));
            let right = Box::new(ast::Expr::value(ast::Value::Number(pairs.to_string(), false)));
            *expr = ast::Expr::BinaryOp { left, op: BinaryOperator::Custom(MARK.to_owned()), right };
        }
    });
}

/// Resolves a bare name that [`mark`] has put before the number of joins that pair it.
///
/// DataFusion finds such a name ambiguous in `WHERE`, and in a subquery takes it for a column of the outer query.
#[derive(Debug)]
pub(crate) struct PairedNames;

impl ExprPlanner for PairedNames {
    fn plan_binary_op(&self, expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let (BinaryOperator::Custom(operator), Some(&ScalarValue::Int64(Some(pairs)))) =
            (&expr.op, expr.right.as_literal())
        else {
            return Ok(PlannerResult::Original(expr));
        };
        if operator != MARK {
            return Ok(PlannerResult::Original(expr));
        }
        let (Expr::Column(column) | Expr::OuterReferenceColumn(_, column)) = &expr.left else {
            return Ok(PlannerResult::Planned(expr.left));
        };
        let mut namesakes = schema.columns_with_unqualified_name(&column.name);
        let tables = namesakes.iter().filter(|column| !is_merged(column)).count();
        Ok(PlannerResult::Planned(match tables {
            _ if namesakes.iter().any(|column| column.relation.is_none()) => expr.left,
            0 | 1 => expr.left,
            _ if tables as i64 <= pairs + 1 => Expr::Column(namesakes.swap_remove(0)),
            _ => Expr::Column(Column::new_unqualified(&column.name)),
        }))
    }
}

/// Puts each join by name in brackets.
fn mark_joins(from: &mut TableWithJoins, joins: &mut Joins) {
    let factors = from.joins.iter_mut().map(|join| &mut join.relation).chain([&mut from.relation]);
    for factor in factors {
        if let TableFactor::NestedJoin { table_with_joins, .. } = factor {
            mark_joins(table_with_joins, joins);
        }
    }
    for join in std::mem::take(&mut from.joins) {
        joins.all += 1;
        let is_by_name = match constraint(&join) {
            Some(ast::JoinConstraint::Natural) => {
                joins.natural += 1;
                true
            }
            Some(ast::JoinConstraint::Using(names)) => {
                joins.using.extend(names.iter().filter_map(|name| name.0.last()?.as_ident()).map(normalize));
                true
            }
            _ => false,
        };
        from.joins.push(join);
        if is_by_name {
            let vacant = TableFactor::TableFunction { expr: ast::Expr::value(ast::Value::Null), alias: None };
            let relation = std::mem::replace(&mut from.relation, vacant);
            let table_with_joins = Box::new(TableWithJoins { relation, joins: std::mem::take(&mut from.joins) });
            let alias = TableAlias { explicit: false, name: Ident::new(MARK), columns: Vec::new(), at: None };
            from.relation = TableFactor::NestedJoin { table_with_joins, alias: Some(alias) };
        }
    }
}

/// Removes the alias that [`mark`] gave a join, and returns whether it had one.
pub(crate) fn take_mark(factor: &mut TableFactor) -> bool {
    let TableFactor::NestedJoin { alias, .. } = factor else { return false };
    alias.take_if(|alias| alias.name.value == MARK && alias.name.quote_style.is_none()).is_some()
}

fn is_merged(column: &Column) -> bool {
    column.relation.as_ref().is_some_and(|relation| relation.table().starts_with(MARK))
}

/// Adds the merged columns that a join by name needs.
pub(crate) fn merge_columns(plan: LogicalPlan) -> Result<LogicalPlan> {
    let (on, join_type) = match &plan {
        LogicalPlan::Join(join) if join.filter.is_none() => (&join.on, join.join_type),
        LogicalPlan::AsOfJoin(join) => (&join.on, JoinType::Left),
        LogicalPlan::Join(Join { join_type: JoinType::Inner, .. }) => return Ok(plan),
        _ => return plan_err!("USING and NATURAL cannot pair columns of this type; write the condition with ON"),
    };
    let mut outputs: Vec<_> = plan.schema().columns().into_iter().map(|own| (own.clone(), Expr::Column(own))).collect();
    let mut pairs = Vec::new();
    for (left, right) in on {
        let Expr::Column(key) = left else { continue };
        let value = match join_type {
            JoinType::Right => right.clone(),
            JoinType::Full => coalesce(vec![left.clone(), right.clone()]),
            _ => left.clone(),
        };
        let is_namesake = |column: &Column| column.name == key.name;
        let first = outputs.iter().position(|(column, _)| is_namesake(column)).unwrap_or(0);
        outputs.retain(|(column, _)| !(is_namesake(column) && is_merged(column)));
        let mut namesakes: Vec<_> = outputs.iter().map(|(column, _)| column.clone()).filter(is_namesake).collect();
        let stays_first = value == *left && !is_merged(key);
        if !stays_first || namesakes.iter().min() != Some(key) {
            let table = key.relation.as_ref().map(ToString::to_string).unwrap_or_default();
            let qualifier = TableReference::bare(format!("{MARK}{}", table.trim_matches(['"', ' '])));
            let merged = Column::new(Some(qualifier.clone()), &key.name);
            let value = value.alias_qualified(Some(qualifier), &key.name);
            outputs.insert(first + usize::from(stays_first), (merged.clone(), value));
            namesakes.push(merged);
        }
        pairs.extend(namesakes.into_iter().map(|column| (Expr::Column(column.clone()), Expr::Column(column))));
    }
    let is_unchanged =
        outputs.iter().map(|(_, value)| value.try_as_col().cloned()).eq(plan.schema().columns().into_iter().map(Some));
    let values = outputs.into_iter().map(|(_, value)| value).collect();
    let plan = if is_unchanged { plan } else { LogicalPlan::Projection(Projection::try_new(values, Arc::new(plan))?) };
    // DataFusion learns which columns are paired only from joins. This one has no effect, and `finish` removes it.
    let nothing = Arc::new(LogicalPlanBuilder::empty(false).build()?);
    let (constraint, nulls) = (JoinConstraint::Using, NullEquality::NullEqualsNothing);
    Join::try_new(Arc::new(plan), nothing, pairs, None, JoinType::LeftAnti, constraint, nulls, false)
        .map(LogicalPlan::Join)
}

/// Once names are resolved, makes a join by name an ordinary one. `DISTINCT` would otherwise drop one of its columns.
pub(super) fn finish(node: LogicalPlan) -> LogicalPlan {
    match node {
        other if Fault::UsingColumn.is_restored() => other,
        LogicalPlan::Join(join) if join.join_constraint == JoinConstraint::Using => {
            if join.right.schema().fields().is_empty() {
                return Arc::unwrap_or_clone(join.left);
            }
            LogicalPlan::Join(Join { join_constraint: JoinConstraint::On, ..join })
        }
        LogicalPlan::AsOfJoin(mut join) => {
            join.join_constraint = JoinConstraint::On;
            LogicalPlan::AsOfJoin(join)
        }
        other => other,
    }
}
