//! Plans `generate_series` and `range` in `FROM`.
//!
//! A one-off query scans a series of constants. In a view, or of a row's columns, a series is the `UNNEST` of the list that the
//! scalar function of its name gives.

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, NullHandling, TableReference, UnnestOptions, plan_err};
use datafusion::error::Result;
use datafusion::functions_nested::range::{gen_series_udf, range_udf};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlannerContext};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, ident};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, JoinOperator, ObjectName, TableFactor};

use crate::walk::clone_ast;

const COLUMN: &str = "value";

fn series_name(name: &ObjectName) -> Option<String> {
    Some(name.to_string().to_lowercase()).filter(|name| name == "range" || name == "generate_series")
}

/// Lets each series read the tables before it, as if it had `LATERAL`.
pub(super) fn make_lateral(select: &mut ast::Select) {
    use JoinOperator as J;
    for from in &mut select.from {
        let joins = from.joins.iter_mut().filter(|join| {
            matches!(join.join_operator, J::Join(_) | J::Inner(_) | J::Left(_) | J::LeftOuter(_) | J::CrossJoin(_))
        });
        for factor in joins.map(|join| &mut join.relation).chain([&mut from.relation]) {
            if let TableFactor::Table { name, alias, args: Some(call), with_ordinality: false, .. } = factor
                && series_name(name).is_some()
            {
                let (name, args, alias) = (name.clone(), std::mem::take(&mut call.args), alias.take());
                *factor = TableFactor::Function { lateral: true, name, args, with_ordinality: false, alias };
            }
        }
    }
}

/// The plan of a relation, if it is a series.
pub(super) fn plan(
    relation: &TableFactor,
    is_view: bool,
    cx: &mut dyn RelationPlannerContext,
) -> Result<Option<PlannedRelation>> {
    let (TableFactor::Table { name, alias, args: Some(ast::TableFunctionArgs { args, .. }), .. }
    | TableFactor::Function { name, alias, args, .. }) = relation
    else {
        return Ok(None);
    };
    let Some(name) = series_name(name) else { return Ok(None) };
    let positional = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(clone_ast(expr)),
        _ => None,
    };
    let Some(given) =
        args.iter().map(positional).collect::<Option<Vec<_>>>().filter(|all| (1..=3).contains(&all.len()))
    else {
        return plan_err!("{name} is written as {name}(stop), or {name}(start, stop[, step])");
    };
    let arguments = given.iter().map(|argument| cx.sql_to_expr(clone_ast(argument), &DFSchema::empty()));
    let arguments = arguments.collect::<Result<Vec<_>>>()?;
    let plan = if arguments.iter().any(Expr::contains_outer) {
        items(&name, LogicalPlanBuilder::empty(true), typed(arguments)?)?
    } else if is_view {
        // This checks the arguments. They then come from a row, so that the list is not computed here, and logged.
        cx.context_provider().get_table_function_source(&name, arguments.clone())?;
        let row = LogicalPlanBuilder::values(vec![typed(arguments)?])?;
        let columns = row.schema().columns().into_iter().map(Expr::Column).collect();
        items(&name, row, columns)?
    } else {
        scan_of_call(&name, given, cx)?
    };
    Ok(Some(PlannedRelation::new(plan, clone_ast(alias))))
}

/// Casts the arguments to the types of a series of integers, or of timestamps.
fn typed(arguments: Vec<Expr>) -> Result<Vec<Expr>> {
    let interval = DataType::Interval(IntervalUnit::MonthDayNano);
    let (value, step) = match arguments[0].get_type(&DFSchema::empty())? {
        DataType::Timestamp(_, zone) => (DataType::Timestamp(TimeUnit::Microsecond, zone), interval),
        DataType::Date32 => (DataType::Timestamp(TimeUnit::Microsecond, None), interval),
        other if other.is_integer() || other.is_null() => (DataType::Int64, DataType::Int64),
        _ => return plan_err!("a series is of integers, dates or timestamps"),
    };
    Ok(arguments.into_iter().zip([value.clone(), value, step]).map(|(argument, to)| cast(argument, to)).collect())
}

/// The series of some arguments over one `row`.
fn items(name: &str, row: LogicalPlanBuilder, arguments: Vec<Expr>) -> Result<LogicalPlan> {
    let data_type = arguments[0].get_type(row.schema())?;
    let function = if name == "range" { range_udf() } else { gen_series_udf() };
    let options = UnnestOptions::new().with_null_handling(NullHandling::Drop);
    let mut rows =
        row.project([function.call(arguments).alias(COLUMN)])?.unnest_column_with_options(COLUMN, options)?;
    // The list has nanoseconds.
    if data_type.is_temporal() {
        rows = rows.project([cast(ident(COLUMN), data_type).alias(COLUMN)])?;
    }
    rows.alias(TableReference::bare(format!("{name}()")))?.build()
}

/// The scan is named after the whole call, because DataFusion takes scans of one name to give the same rows.
pub(super) fn scan_of_call(
    name: &str,
    arguments: Vec<ast::Expr>,
    cx: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let texts: Vec<_> = arguments.iter().map(ToString::to_string).collect();
    let call = TableReference::bare(format!("{name}({})", texts.join(", ")));
    let arguments = arguments.into_iter().map(|argument| cx.sql_to_expr(argument, &DFSchema::empty()));
    let arguments = arguments.collect::<Result<_>>()?;
    let source = cx.context_provider().get_table_function_source(name, arguments)?;
    LogicalPlanBuilder::scan(call, source, None)?.alias(TableReference::bare(format!("{name}()")))?.build()
}
