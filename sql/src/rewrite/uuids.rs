//! Gives `UUID` its meaning. To DataFusion it is text with a mark, so a cast to it, and text beside it, would stay as they are.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, Projection, TryCast};
use ticklane_core::schema::is_uuid;

use crate::function::uuid;

/// Functions that return one of their arguments.
const CHOOSING_FUNCTIONS: [&str; 5] = ["coalesce", "nvl", "nullif", "greatest", "least"];

/// Corrects one node of an expression whose types have not been coerced yet.
pub(super) fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let mut gives_uuid = false;
    let is_changed = match &mut expr {
        Expr::Cast(Cast { expr: value, field }) if is_uuid(field) => {
            return Ok(Transformed::yes(uuid::cast(std::mem::take(value), false)));
        }
        Expr::TryCast(TryCast { expr: value, field }) if is_uuid(field) => {
            return Ok(Transformed::yes(uuid::cast(std::mem::take(value), true)));
        }
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom,
            right,
        }) => match_compared(vec![left, right], schema),
        Expr::Between(range) => match_uuids(vec![&mut range.expr, &mut range.low, &mut range.high], schema),
        Expr::InList(list) => match_compared(list.list.iter_mut().chain([&mut *list.expr]).collect(), schema),
        Expr::InSubquery(InSubquery { expr: value, subquery, .. })
        | Expr::SetComparison(SetComparison { expr: value, subquery, .. }) => {
            let listed = &mut subquery.subquery;
            if is_uuid_column(listed, 0) {
                make_uuid(value, schema)
            } else {
                has_uuid_type(value, schema) && make_uuid_column(listed, 0)?
            }
        }
        // This is also what `= ANY` and `<> ALL` of a list are planned as.
        Expr::ScalarFunction(call) if matches!(call.name(), "array_has" | "array_position") => match &mut call.args[..]
        {
            [Expr::ScalarFunction(list), value, ..] if list.name() == "make_array" => {
                match_uuids(list.args.iter_mut().chain([value]).collect(), schema)
            }
            _ => false,
        },
        Expr::WindowFunction(call) if matches!(call.fun.name(), "lag" | "lead") => match &mut call.params.args[..] {
            [value, _, default] => has_uuid_type(value, schema) && make_uuid(default, schema),
            _ => false,
        },
        Expr::Case(case) => {
            let (mut tests, mut results): (Vec<_>, Vec<_>) =
                case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
            tests.extend(case.expr.as_deref_mut());
            results.extend(case.else_expr.as_deref_mut());
            gives_uuid = results.iter().any(|result| has_uuid_type(result, schema));
            match_uuids(tests, schema)
        }
        Expr::ScalarFunction(call) if CHOOSING_FUNCTIONS.contains(&call.name()) => {
            gives_uuid = call.args.iter().any(|argument| has_uuid_type(argument, schema));
            match_uuids(call.args.iter_mut().collect(), schema)
        }
        _ => false,
    };
    Ok(if gives_uuid {
        Transformed::yes(uuid::cast(expr, false))
    } else {
        Transformed::new_transformed(expr, is_changed)
    })
}

/// Casts the columns that a union or a join by name pairs with UUIDs.
pub(super) fn match_inputs(mut node: LogicalPlan) -> Result<LogicalPlan> {
    match &mut node {
        LogicalPlan::Union(union) => {
            for column in 0..union.schema.fields().len() {
                if union.inputs.iter().any(|input| is_uuid_column(input, column)) {
                    union.inputs.iter_mut().try_for_each(|input| make_uuid_column(input, column).map(drop))?;
                }
            }
        }
        LogicalPlan::Join(join) => {
            join.on.iter_mut().for_each(|(left, right)| match_sides([left, right], [&join.left, &join.right]));
        }
        LogicalPlan::AsOfJoin(join) => {
            let times = [&mut join.match_condition.left, &mut join.match_condition.right];
            for values in join.on.iter_mut().map(|(left, right)| [left, right]).chain([times]) {
                match_sides(values, [&join.left, &join.right]);
            }
        }
        _ => {}
    }
    Ok(node)
}

fn match_sides([left, right]: [&mut Expr; 2], sides: [&LogicalPlan; 2]) {
    match (has_uuid_type(left, sides[0].schema()), has_uuid_type(right, sides[1].schema())) {
        (true, false) => *right = uuid::cast(std::mem::take(right), false),
        (false, true) => *left = uuid::cast(std::mem::take(left), false),
        _ => {}
    }
}

fn is_uuid_column(plan: &LogicalPlan, column: usize) -> bool {
    plan.schema().fields().get(column).is_some_and(|field| is_uuid(field))
}

/// Returns whether the column needed a cast.
fn make_uuid_column(plan: &mut Arc<LogicalPlan>, column: usize) -> Result<bool> {
    let mut values: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
    let Some(value) = values.get_mut(column).filter(|_| !is_uuid_column(plan, column)) else { return Ok(false) };
    let (qualifier, name) = value.qualified_name();
    *value = uuid::cast(std::mem::take(value), false).alias_qualified(qualifier, name);
    *plan = Arc::new(LogicalPlan::Projection(Projection::try_new(values, plan.clone())?));
    Ok(true)
}

fn has_uuid_type(expr: &Expr, schema: &DFSchema) -> bool {
    // These are all that can have the type. Finding that of any other would take time for its whole tree.
    let may_have_it = match expr {
        Expr::ScalarFunction(call) => uuid::is_cast(&call.func),
        other => matches!(other, Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_)),
    };
    may_have_it && expr.to_field(schema).is_ok_and(|(_, field)| is_uuid(&field))
}

/// If one operand is a UUID, casts the others. Returns whether it has cast any.
fn match_uuids(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let mut is_changed = false;
    if operands.iter().any(|operand| has_uuid_type(operand, schema)) {
        for operand in operands {
            is_changed |= make_uuid(operand, schema);
        }
    }
    is_changed
}

/// The same for values that are compared. Tuples are matched field by field.
fn match_compared(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    if !operands.iter().all(|operand| matches!(operand, Expr::ScalarFunction(call) if call.name() == "struct")) {
        return match_uuids(operands, schema);
    }
    let mut by_position: Vec<Vec<&mut Expr>> = Vec::new();
    for operand in operands {
        let Expr::ScalarFunction(tuple) = operand else { continue };
        by_position.resize_with(by_position.len().max(tuple.args.len()), Vec::new);
        by_position.iter_mut().zip(&mut tuple.args).for_each(|(fields, field)| fields.push(field));
    }
    by_position.into_iter().fold(false, |is_changed, fields| match_uuids(fields, schema) | is_changed)
}

fn make_uuid(operand: &mut Expr, schema: &DFSchema) -> bool {
    let needs_cast = !has_uuid_type(operand, schema);
    if needs_cast {
        *operand = uuid::cast(std::mem::take(operand), false);
    }
    needs_cast
}
