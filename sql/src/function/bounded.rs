//! Bounds the functions that can make a value of any size from small arguments. Each is refused before it allocates.
//!
//! The bound on a value is no setting, as every replay of a view or an `UPDATE` must fail on the same rows. What a query
//! makes for all rows of a batch also counts as its memory.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{ScalarValue, exec_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{ScalarFunction, WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature,
};
use datafusion::optimizer::AnalyzerRule;

use super::growth::{Growth, replaced_bytes};
use super::{concat, window_aggregates, window_values, windows};
use crate::memory::operator;
use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

const VALUE_BYTES_MAX: usize = 64 << 20;
/// The most that all calls in a logged expression may make for one row, and for a batch of several.
const ROW_BYTES_MAX: usize = 256 << 20;
pub(crate) const BATCH_BYTES_MAX: usize = 16 << 20;
/// The most that the lists of hopping windows of one batch may take. One row's list is always far smaller.
const WINDOW_LISTS_BYTES_MAX: usize = 1 << 20;
/// Matches are counted only if the results of a replacement could take more than this, as that runs it twice more.
const UNMEASURED_BYTES_MAX: f64 = (32 << 20) as f64;
/// A constant of up to this size is always computed during planning.
const SMALL_CONSTANT_BYTES_MAX: usize = 4 << 10;

tokio::task_local! {
    /// How many more bytes of large constants the planner may compute.
    static FOLDABLE_BYTES: Cell<usize>;
    /// How many more bytes the calls in a logged expression may make.
    static LOGGED_BYTES: Cell<usize>;
}

/// Evaluates a logged expression. Its callers halve a batch that fails, and so can be held to small batches.
pub(crate) fn with_logged_limit<T>(rows: usize, evaluate: impl FnOnce() -> T) -> T {
    LOGGED_BYTES.sync_scope(Cell::new(if rows > 1 { BATCH_BYTES_MAX } else { ROW_BYTES_MAX }), evaluate)
}

/// Takes `bytes` from what is left, if that is enough.
fn take(left: &Cell<usize>, bytes: usize) -> bool {
    left.get().checked_sub(bytes).map(|rest| left.set(rest)).is_some()
}

/// Runs a planner that computes at most `bytes_max` of large constants. It copies them freely, and nothing counts that.
pub(crate) fn with_folding_limit<T>(bytes_max: usize, plan: impl FnOnce() -> T) -> T {
    FOLDABLE_BYTES.sync_scope(Cell::new(bytes_max), plan)
}

/// Puts the calls of a plan within bounds. It runs after type coercion, which does not know the replacement of `||`.
#[derive(Debug)]
pub(crate) struct BoundCalls;

impl AnalyzerRule for BoundCalls {
    fn name(&self) -> &str {
        "bound_calls"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_plan(plan, &mut |node| rewrite_named_exprs(node, &mut bound_calls))
    }
}

/// Puts the calls of an expression within bounds. Its types must have been coerced.
pub(crate) fn bound_calls(expr: Expr) -> Result<Transformed<Expr>> {
    rewrite_expr(expr, &mut |part| {
        Ok(match part {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::StringConcat, right }) => {
                Transformed::yes(bounded(concat::function()).call(vec![*left, *right]))
            }
            Expr::ScalarFunction(ScalarFunction { func, args }) if is_growing(&func) => {
                Transformed::yes(Expr::ScalarFunction(ScalarFunction::new_udf(bounded(func), args)))
            }
            Expr::WindowFunction(window) => count_results(window),
            other => Transformed::no(other),
        })
    })
}

fn count_results(mut window: Box<WindowFunction>) -> Transformed<Expr> {
    use WindowFunctionDefinition::{AggregateUDF, WindowUDF};
    let counted = match &window.fun {
        AggregateUDF(function) => window_aggregates::counted(function, &window.params).map(AggregateUDF),
        WindowUDF(function) => window_values::counted(function).map(WindowUDF),
    };
    let Some(counted) = counted else { return Transformed::no(Expr::WindowFunction(window)) };
    window.fun = counted;
    Transformed::yes(Expr::WindowFunction(window))
}

/// Whether a function can make a value of any size.
pub(crate) fn is_growing(function: &ScalarUDF) -> bool {
    Growth::of(function.name()).is_some()
}

/// Fails if the function `name` would make too large a value of these constants.
pub(crate) fn check_constants(name: &str, arguments: &[Expr]) -> Result<()> {
    let arguments: Vec<_> = arguments.iter().filter_map(Expr::as_literal).cloned().map(ColumnarValue::Scalar).collect();
    match Growth::of(name) {
        Some(growth) if total(&growth.result_bytes(&arguments, 1)?) > VALUE_BYTES_MAX => {
            exec_err!("{name} would make a value of over {} MiB", VALUE_BYTES_MAX >> 20)
        }
        _ => Ok(()),
    }
}

/// A function within bounds, for a logged expression.
pub(crate) fn for_logged(function: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    if function.name() != windows::STARTS {
        return bounded(function.clone());
    }
    Arc::new(ScalarUDF::new_from_impl(Bounded { function: function.clone(), growth: Growth::HoppingWindows }))
}

/// `function`, within bounds if it needs them.
fn bounded(function: Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    match Growth::of(function.name()) {
        Some(growth) if !function.inner().is::<Bounded>() => {
            Arc::new(ScalarUDF::new_from_impl(Bounded { function, growth }))
        }
        _ => function,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded {
    function: Arc<ScalarUDF>,
    growth: Growth,
}

impl Bounded {
    /// Roughly the size of each row's result.
    fn result_bytes(&self, call: &ScalarFunctionArgs) -> Result<Vec<f64>> {
        let sizes = self.growth.result_bytes(&call.args, call.number_rows)?;
        let (Growth::Replace, [text, _, replacement, ..]) = (self.growth, &call.args[..]) else { return Ok(sizes) };
        let text_sizes = Growth::Concat.result_bytes(&call.args[..1], call.number_rows)?;
        if total(&sizes) as f64 <= UNMEASURED_BYTES_MAX {
            // That bound is far above the usual result, which is about as long as the text.
            return Ok(text_sizes);
        }
        let replace_with = |text: &str| {
            let mut call = call.clone();
            call.args[2] = ColumnarValue::Scalar(ScalarValue::from(text).cast_to(&replacement.data_type())?);
            self.function.invoke_with_args(call)
        };
        let trials = [replace_with("")?, replace_with("x")?];
        let measured = replaced_bytes([text, replacement], &trials, self.name() != "replace", call.number_rows)?;
        // No row counts for less here than above, so one that passes in a batch also passes alone.
        Ok((0..call.number_rows).map(|row| measured[row].min(sizes[row]).max(text_sizes[row])).collect())
    }
}

/// The sum of some sizes, of which those of NULL results are NaN.
fn total(sizes: &[f64]) -> usize {
    sizes.iter().map(|bytes| bytes.max(0.0)).sum::<f64>() as usize
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn aliases(&self) -> &[String] {
        self.function.aliases()
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        self.function.schema_name(arguments)
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.function.return_type(arguments)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.function.return_field_from_args(arguments)
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.function.coerce_types(arguments)
    }

    fn is_strict(&self) -> bool {
        self.function.inner().is_strict()
    }

    fn should_evaluate_const(&self, arguments: &[&ScalarValue]) -> bool {
        let arguments: Vec<_> = arguments.iter().map(|&value| ColumnarValue::Scalar(value.clone())).collect();
        let bytes = self.growth.result_bytes(&arguments, 1).map_or(0, |sizes| total(&sizes));
        bytes <= SMALL_CONSTANT_BYTES_MAX || FOLDABLE_BYTES.try_with(|left| take(left, bytes)).unwrap_or(true)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let sizes = self.result_bytes(&call)?;
        if sizes.iter().any(|&bytes| bytes > VALUE_BYTES_MAX as f64) {
            return exec_err!("{} would make a value of over {} MiB", self.name(), VALUE_BYTES_MAX >> 20);
        }
        let bytes = total(&sizes);
        let has_too_many_windows = self.growth == Growth::HoppingWindows && bytes > WINDOW_LISTS_BYTES_MAX;
        if has_too_many_windows || LOGGED_BYTES.try_with(|left| take(left, bytes)) == Ok(false) {
            return exec_err!("{} and the calls before it would make over {} MiB", self.name(), ROW_BYTES_MAX >> 20);
        }
        if let Some(operator) = operator::current() {
            operator.reserve_column(bytes, call.number_rows)?;
        }
        self.function.invoke_with_args(call)
    }
}
