//! Marks that carry through DataFusion's planner what it has no word for: a `now()` that moves, the edges of a
//! session, and a table that is only looked up. None is ever evaluated.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{internal_err, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use ticklane_core::schema::Type;

use crate::scan::{Table, Usage};

pub(super) const NOW: &str = "now";
pub(super) const SESSION_START: &str = "session_start";
pub(super) const SESSION_END: &str = "session_end";

/// Whether a user's function of this name would be taken for a mark.
pub(crate) fn is_reserved(name: &str) -> bool {
    [SESSION_START, SESSION_END].contains(&name)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Mark {
    name: String,
    /// With none, it has the type of its first argument.
    kind: Option<DataType>,
    signature: Signature,
}

impl ScalarUDFImpl for Mark {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(self.kind.as_ref().or(arguments.first()).cloned().unwrap_or(DataType::Null))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("{} has no value of its own", self.name)
    }
}

/// A mark is volatile while DataFusion plans, so that it is neither folded nor moved about.
fn mark(name: &str, kind: Option<DataType>, volatility: Volatility) -> ScalarUDF {
    let signature = if kind.is_some() { Signature::nullary(volatility) } else { Signature::any(2, volatility) };
    ScalarUDF::new_from_impl(Mark { name: name.to_owned(), kind, signature })
}

/// What a function is in a view. One that reads the clock must not be fixed at the time of `CREATE`.
pub(crate) fn in_view(function: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    let kind = match function.name() {
        NOW => Type::TimestampTz,
        "current_date" => Type::Date,
        "current_time" => Type::Time,
        _ => return function.clone(),
    };
    Arc::new(mark(function.name(), Some(kind.to_arrow()), Volatility::Volatile))
}

/// The start and end of the session of the row with this time.
pub(crate) fn session(time: &Expr, gap: i64) -> [Expr; 2] {
    [SESSION_START, SESSION_END].map(|name| mark(name, None, Volatility::Volatile).call(vec![time.clone(), lit(gap)]))
}

pub(crate) fn look_up(input: LogicalPlan) -> Result<LogicalPlan> {
    if let LogicalPlan::TableScan(mut scan) = input
        && let Some(table) = Table::of(&scan)
    {
        let table = Table { collection: table.collection.clone(), snapshot: None, usage: Usage::LookUp };
        scan.source = provider_as_source(Arc::new(table));
        return Ok(LogicalPlan::TableScan(scan));
    }
    plan_err!("lookup takes the name of a table or view")
}

/// Readies an expression to be logged. Its marks go along, and are taken out of the logged form.
pub(super) fn settled(expr: &Expr) -> Result<Expr> {
    let settle = |expr| {
        Ok(Transformed::yes(match expr {
            Expr::Between(range) => {
                let within = range.expr.clone().gt_eq(*range.low).and(range.expr.lt_eq(*range.high));
                if range.negated { !within } else { within }
            }
            Expr::ScalarFunction(call) => match (call.name(), &call.args[..]) {
                (name @ (NOW | SESSION_START | SESSION_END), arguments) => {
                    mark(name, None, Volatility::Immutable).call(arguments.to_vec())
                }
                _ => Expr::ScalarFunction(call),
            },
            other => other,
        }))
    };
    Ok(expr.clone().transform_up(settle)?.data)
}
