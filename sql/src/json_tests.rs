//! Functions that ask about JSON values, whose types are known only row by row.
//!
//! Each gives NULL if an argument is NULL or JSON's `null`, or is not of a type that the question is about.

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

#[derive(Clone, Copy, Debug)]
enum Test {
    Pair(fn(&Value, &Value) -> Option<bool>),
    Text(fn(&Value) -> Option<&str>),
    Number(fn(&Value) -> Option<f64>),
    Count(fn(&Value) -> Option<i64>),
}

/// The names are part of the log's format.
const TESTS: [(&str, Test); 10] = [
    ("json_equals", Test::Pair(|a, b| Some(equal(a, b)))),
    ("json_less", Test::Pair(|a, b| order(a, b).map(Ordering::is_lt))),
    ("json_less_or_equal", Test::Pair(|a, b| order(a, b).map(Ordering::is_le))),
    ("json_contains", Test::Pair(|list, item| Some(has(list.as_array()?, item)))),
    (
        "json_contains_all",
        Test::Pair(|a, b| a.as_array().zip(b.as_array()).map(|(a, b)| b.iter().all(|it| has(a, it)))),
    ),
    (
        "json_contains_any",
        Test::Pair(|a, b| a.as_array().zip(b.as_array()).map(|(a, b)| b.iter().any(|it| has(a, it)))),
    ),
    ("json_type", Test::Text(type_of)),
    ("json_string", Test::Text(Value::as_str)),
    ("json_number", Test::Number(Value::as_f64)),
    ("json_array_length", Test::Count(|list| Some(list.as_array()?.len() as i64))),
];

pub(crate) fn functions() -> impl Iterator<Item = ScalarUDF> {
    TESTS.into_iter().map(|(name, test)| {
        let arguments = vec![DataType::Utf8; if matches!(test, Test::Pair(_)) { 2 } else { 1 }];
        ScalarUDF::new_from_impl(OnJson { name, test, signature: Signature::exact(arguments, Volatility::Immutable) })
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

fn order(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => match (a.as_i128(), b.as_i128()) {
            (Some(a), Some(b)) => Some(a.cmp(&b)),
            _ => a.as_f64()?.partial_cmp(&b.as_f64()?),
        },
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        _ => None,
    }
}

/// Unlike `==`, this takes 1 and 1.0 for the same.
fn equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b)),
        _ => order(a, b).map_or_else(|| a == b, Ordering::is_eq),
    }
}

fn has(list: &[Value], item: &Value) -> bool {
    list.iter().any(|other| equal(other, item))
}

/// The values of one argument. A constant is parsed once, and stands for every row.
fn parsed(argument: &ColumnarValue) -> Result<Vec<Value>> {
    let texts = match argument {
        ColumnarValue::Array(texts) => Cow::Borrowed(texts),
        ColumnarValue::Scalar(text) => Cow::Owned(text.to_array()?),
    };
    let parse = |text: Option<&str>| serde_json::from_str(text.unwrap_or("null"));
    let values = texts.as_string::<i32>().iter().map(parse).collect::<Result<_, _>>();
    values.map_err(|error| exec_datafusion_err!("the text is not valid JSON: {error}"))
}

#[derive(Debug)]
struct OnJson {
    name: &'static str,
    test: Test,
    signature: Signature,
}

impl PartialEq for OnJson {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for OnJson {}

impl Hash for OnJson {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for OnJson {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.test {
            Test::Pair(_) => DataType::Boolean,
            Test::Text(_) => DataType::Utf8,
            Test::Number(_) => DataType::Float64,
            Test::Count(_) => DataType::Int64,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = call.args.iter().map(parsed).collect::<Result<Vec<_>>>()?;
        let rows = |argument: usize| arguments[argument].iter().cycle().take(call.number_rows);
        let answers: ArrayRef = match self.test {
            Test::Pair(test) => {
                let answers = rows(0).zip(rows(1)).map(|(a, b)| test(a, b).filter(|_| !a.is_null() && !b.is_null()));
                Arc::new(BooleanArray::from(Vec::from_iter(answers)))
            }
            Test::Text(test) => Arc::new(rows(0).map(test).collect::<StringArray>()),
            Test::Number(test) => Arc::new(rows(0).map(test).collect::<Float64Array>()),
            Test::Count(test) => Arc::new(rows(0).map(test).collect::<Int64Array>()),
        };
        Ok(ColumnarValue::Array(answers))
    }
}
