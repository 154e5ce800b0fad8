//! Window functions that are planned as a scalar function of another. Each keeps its name.
//!
//! A rank is a `BIGINT`, where DataFusion's is unsigned. `string_agg` in a sliding frame joins the items of `array_agg`, as only
//! that can lose rows.

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_nested::expr_fn::array_to_string;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawWindowExpr};
use datafusion::logical_expr::{Expr, WindowFunctionDefinition, cast, lit};

#[derive(Debug)]
pub(crate) struct WindowResults;

impl ExprPlanner for WindowResults {
    fn plan_window(&self, call: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        let separator = match (call.func_def.name(), &call.args[..]) {
            ("row_number" | "rank" | "dense_rank" | "ntile", _) => None,
            ("string_agg", [_, Expr::Literal(separator, _)]) if !call.window_frame.start_bound.is_unbounded() => {
                Some(lit(separator.try_as_str().flatten().unwrap_or_default()))
            }
            _ => return Ok(PlannerResult::Original(call)),
        };
        let RawWindowExpr { func_def, args, partition_by, order_by, window_frame, filter, null_treatment, distinct } =
            call;
        let params =
            WindowFunctionParams { args, partition_by, order_by, window_frame, filter, null_treatment, distinct };
        let mut call = WindowFunction { fun: func_def, params };
        let name = Expr::from(call.clone()).schema_name().to_string();
        let Some(separator) = separator else {
            return Ok(PlannerResult::Planned(cast(call.into(), DataType::Int64).alias(name)));
        };
        let (value, params) = (call.params.args.swap_remove(0), &mut call.params);
        let is_listed = params.filter.take().into_iter().fold(value.clone().is_not_null(), |all, own| all.and(*own));
        (params.args, params.filter) = (vec![value], Some(Box::new(is_listed)));
        call.fun = WindowFunctionDefinition::AggregateUDF(array_agg_udaf());
        Ok(PlannerResult::Planned(array_to_string(call.into(), separator).alias(name)))
    }
}
