//! Functions that compare and inspect JSON values, whose types are known only row by row.
//!
//! Each returns NULL if an argument is NULL or JSON's `null`, or has a type that the function does not apply to.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use serde_json::Value;

/// What a function computes for one row, by the type of its result.
#[derive(Clone, Copy, Debug)]
enum Kernel {
    Predicate(fn(&Value, &Value) -> Option<bool>),
    Text(fn(&Value) -> Option<&str>),
    Number(fn(&Value) -> Option<f64>),
    Count(fn(&Value) -> Option<i64>),
}

/// The names are part of the log's format.
const FUNCTIONS: [(&str, Kernel); 10] = [
    ("json_equals", Kernel::Predicate(|a, b| Some(equal(a, b)))),
    ("json_less", Kernel::Predicate(|a, b| compare(a, b).map(Ordering::is_lt))),
    ("json_less_or_equal", Kernel::Predicate(|a, b| compare(a, b).map(Ordering::is_le))),
    ("json_contains", Kernel::Predicate(|list, item| Some(contains(list.as_array()?, item)))),
    (
        "json_contains_all",
        Kernel::Predicate(|a, b| a.as_array().zip(b.as_array()).map(|(a, b)| b.iter().all(|item| contains(a, item)))),
    ),
    (
        "json_contains_any",
        Kernel::Predicate(|a, b| a.as_array().zip(b.as_array()).map(|(a, b)| b.iter().any(|item| contains(a, item)))),
    ),
    ("json_type", Kernel::Text(type_of)),
    ("json_string", Kernel::Text(Value::as_str)),
    ("json_number", Kernel::Number(Value::as_f64)),
    ("json_array_length", Kernel::Count(|list| Some(list.as_array()?.len() as i64))),
];

pub(super) fn functions() -> impl Iterator<Item = ScalarUDF> {
    FUNCTIONS.into_iter().map(|(name, kernel)| {
        let arguments = vec![DataType::Utf8; if matches!(kernel, Kernel::Predicate(_)) { 2 } else { 1 }];
        ScalarUDF::new_from_impl(JsonFunction {
            name,
            kernel,
            signature: Signature::exact(arguments, Volatility::Immutable),
        })
    })
}

fn type_of(value: &Value) -> Option<&str> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    })
}

fn compare(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => match (a.as_i128(), b.as_i128()) {
            (Some(a), Some(b)) => Some(a.cmp(&b)),
            _ => a.as_f64()?.partial_cmp(&b.as_f64()?),
        },
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        _ => None,
    }
}

/// Unlike `==`, this treats 1 and 1.0 as equal.
fn equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b)),
        _ => compare(a, b).map_or_else(|| a == b, Ordering::is_eq),
    }
}

fn contains(list: &[Value], item: &Value) -> bool {
    list.iter().any(|other| equal(other, item))
}

/// The values of one argument. A constant is parsed once, and stands for every row.
fn parse_argument(argument: &ColumnarValue) -> Result<Vec<Value>> {
    let texts = match argument {
        ColumnarValue::Array(texts) => Cow::Borrowed(texts),
        ColumnarValue::Scalar(text) => Cow::Owned(text.to_array()?),
    };
    let parse = |text: Option<&str>| serde_json::from_str(text.unwrap_or("null"));
    let values = texts.as_string::<i32>().iter().map(parse).collect::<Result<_, _>>();
    values.map_err(|error| exec_datafusion_err!("the text is not valid JSON: {error}"))
}

#[derive(Debug)]
struct JsonFunction {
    name: &'static str,
    kernel: Kernel,
    signature: Signature,
}

impl PartialEq for JsonFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for JsonFunction {}

impl Hash for JsonFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for JsonFunction {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.kernel {
            Kernel::Predicate(_) => DataType::Boolean,
            Kernel::Text(_) => DataType::Utf8,
            Kernel::Number(_) => DataType::Float64,
            Kernel::Count(_) => DataType::Int64,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = call.args.iter().map(parse_argument).collect::<Result<Vec<_>>>()?;
        let rows = |argument: usize| arguments[argument].iter().cycle().take(call.number_rows);
        let results: ArrayRef = match self.kernel {
            Kernel::Predicate(kernel) => {
                let results = rows(0).zip(rows(1)).map(|(a, b)| kernel(a, b).filter(|_| !a.is_null() && !b.is_null()));
                Arc::new(BooleanArray::from(results.collect::<Vec<_>>()))
            }
            Kernel::Text(kernel) => Arc::new(rows(0).map(kernel).collect::<StringArray>()),
            Kernel::Number(kernel) => Arc::new(rows(0).map(kernel).collect::<Float64Array>()),
            Kernel::Count(kernel) => Arc::new(rows(0).map(kernel).collect::<Int64Array>()),
        };
        Ok(ColumnarValue::Array(results))
    }
}
