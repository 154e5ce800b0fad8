//! Functions that are only other spellings: `mod(a, b)` of `a % b`, and `hour(t)` and the like of `extract`.
//!
//! Each is replaced as it is planned, and so is never logged.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, internal_err, plan_err};
use datafusion::error::Result;
use datafusion::functions::datetime::date_part;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawScalarExpr};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};

pub(super) const NAMES: [&str; 9] = ["mod", "year", "quarter", "month", "week", "day", "hour", "minute", "second"];

pub(super) fn functions() -> [ScalarUDF; 9] {
    NAMES.map(|name| {
        ScalarUDF::new_from_impl(Spelling { name, signature: Signature::variadic_any(Volatility::Immutable) })
    })
}

#[derive(Debug)]
pub(crate) struct Spellings;

impl ExprPlanner for Spellings {
    fn plan_scalar(&self, call: RawScalarExpr, _: &DFSchema) -> Result<PlannerResult<RawScalarExpr>> {
        let Some(&Spelling { name, .. }) = call.func.inner().downcast_ref() else {
            return Ok(PlannerResult::Original(call));
        };
        let mut arguments = call.args.into_iter();
        match (name, arguments.next(), arguments.next(), arguments.next()) {
            ("mod", Some(dividend), Some(divisor), None) => Ok(PlannerResult::Planned(dividend % divisor)),
            ("mod", ..) => plan_err!("mod takes two numbers"),
            (_, Some(time), None, _) => Ok(PlannerResult::Planned(date_part().call(vec![lit(name), time]))),
            _ => plan_err!("{name} takes one date or time"),
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Spelling {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Spelling {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        // Only a logged call of a program's own function gets here.
        plan_err!("this program has no function {} of its own; run the program that has it", self.name)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("{} has no value of its own", self.name)
    }
}
