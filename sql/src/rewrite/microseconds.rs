//! Keeps timestamps in microseconds, as they are stored.
//!
//! DataFusion converts dates and text to nanoseconds, which reach only from the year 1677 to 2262.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, cast};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::faults::Fault;
use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Narrows the casts that type coercion has added, and coerces again. Only what needs nanoseconds then gets them back.
#[derive(Debug)]
pub(crate) struct Microseconds;

impl AnalyzerRule for Microseconds {
    fn name(&self) -> &str {
        "microseconds"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        if Fault::Nanoseconds.is_restored() {
            return Ok(plan);
        }
        let mut is_changed = false;
        let plan = rewrite_plan(plan, &mut |node| {
            // The types of its columns are fixed.
            if matches!(node, LogicalPlan::Values(_)) {
                return Ok(Transformed::no(node));
            }
            let schema = merge_schema(&node.inputs());
            let node = rewrite_named_exprs(node, &mut |expr| narrow(expr, &schema))?;
            is_changed |= node.transformed;
            Ok(node)
        })?;
        if is_changed { TypeCoercion::new().analyze(plan, options) } else { Ok(plan) }
    }
}

/// Narrows the casts of a coerced expression. If that changes it, it must be coerced again.
pub(crate) fn narrow(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    rewrite_expr(expr, &mut |part| {
        Ok(match part {
            Expr::Cast(Cast { expr: value, ref field })
                if let DataType::Timestamp(TimeUnit::Nanosecond, zone) = field.data_type() =>
            {
                Transformed::yes(cast(*value, DataType::Timestamp(TimeUnit::Microsecond, zone.clone())))
            }
            Expr::ScalarFunction(call) if call.name() == "to_timestamp" => {
                let text = match &call.args[..] {
                    [text] if text.get_type(schema)?.is_string() => Some(text.clone()),
                    _ => None,
                };
                let time = with_unit(Expr::ScalarFunction(call), TimeUnit::Microsecond, schema);
                Transformed::yes(if let Some(text) = text { cast(text, time.get_type(schema)?) } else { time })
            }
            // With its origin in any other unit, its time would be converted too.
            Expr::ScalarFunction(mut call) if call.name() == "date_bin" && call.args.len() == 3 => {
                call.args[2] = with_unit(std::mem::take(&mut call.args[2]), TimeUnit::Nanosecond, schema);
                Transformed::yes(Expr::ScalarFunction(call))
            }
            other => Transformed::no(other),
        })
    })
}

fn with_unit(time: Expr, unit: TimeUnit, schema: &DFSchema) -> Expr {
    match time.get_type(schema) {
        Ok(DataType::Timestamp(own, zone)) if own != unit => cast(time, DataType::Timestamp(unit, zone)),
        _ => time,
    }
}
