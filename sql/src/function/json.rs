//! `->` and `->>`: a member of a JSON object by its name, or an item of an array by its index.
//!
//! The first returns JSON and the second text. A missing member or item is NULL.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringBuilder};
use datafusion::arrow::datatypes::{DataType, FieldRef, Int64Type};
use datafusion::common::{DFSchema, exec_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use ticklane_core::schema::{Column, Type};

pub(super) fn functions() -> [ScalarUDF; 2] {
    [false, true].map(get)
}

fn get(as_text: bool) -> ScalarUDF {
    ScalarUDF::new_from_impl(JsonGet { as_text, signature: Signature::user_defined(Volatility::Immutable) })
}

/// Plans the two operators as calls.
#[derive(Debug)]
pub(crate) struct ArrowOperators;

impl ExprPlanner for ArrowOperators {
    fn plan_binary_op(&self, expr: RawBinaryExpr, _: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        Ok(match expr.op {
            BinaryOperator::Arrow => PlannerResult::Planned(get(false).call(vec![expr.left, expr.right])),
            BinaryOperator::LongArrow => PlannerResult::Planned(get(true).call(vec![expr.left, expr.right])),
            _ => PlannerResult::Original(expr),
        })
    }
}

/// Finds the last member of an object that has this name, without building the others.
struct Member<'a>(&'a str);

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<&'de RawValue>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        #[derive(serde::Deserialize)]
        struct Name<'a>(#[serde(borrow)] std::borrow::Cow<'a, str>);

        let mut found = None;
        while let Some((Name(name), value)) = members.next_entry()? {
            if name == self.0 {
                found = Some(value);
            }
        }
        Ok(found)
    }
}

/// The member or item of `json` that one row of `keys` selects. A negative index counts from the end.
fn select<'a>(json: &'a str, keys: &ArrayRef, row: usize) -> serde_json::Result<Option<&'a RawValue>> {
    match (json.trim_start().as_bytes().first(), keys.as_string_opt::<i32>(), keys.as_primitive_opt::<Int64Type>()) {
        (Some(b'{'), Some(names), _) => {
            serde_json::Deserializer::from_str(json).deserialize_map(Member(names.value(row)))
        }
        (Some(b'['), _, Some(indexes)) => {
            let items = serde_json::from_str::<Vec<&RawValue>>(json)?;
            let index = indexes.value(row);
            let index = usize::try_from(if index < 0 { index + items.len() as i64 } else { index });
            Ok(index.ok().and_then(|index| items.get(index).copied()))
        }
        _ => serde_json::from_str::<&RawValue>(json).map(|_| None),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct JsonGet {
    as_text: bool,
    signature: Signature,
}

impl ScalarUDFImpl for JsonGet {
    fn name(&self) -> &str {
        if self.as_text { "json_get_text" } else { "json_get" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        let is_text = |data_type: &DataType| data_type.is_string() || data_type.is_null();
        match arguments {
            [json, name] if is_text(json) && is_text(name) => Ok(vec![DataType::Utf8, DataType::Utf8]),
            [json, index] if is_text(json) && index.is_integer() => Ok(vec![DataType::Utf8, DataType::Int64]),
            _ => plan_err!("-> and ->> take JSON, and then a name or a number"),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let column = Column::new(self.name(), if self.as_text { Type::Text } else { Type::Json }, true);
        Ok(Column::to_arrow(&[column]).fields()[0].clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let invalid = |error| exec_datafusion_err!("the text is not valid JSON: {error}");
        let mut results = StringBuilder::new();
        for (row, json) in arguments[0].as_string::<i32>().iter().enumerate() {
            let found = json.filter(|_| arguments[1].is_valid(row)).map(|json| select(json, &arguments[1], row));
            match found.transpose().map_err(invalid)?.flatten().map(RawValue::get) {
                Some("null") if self.as_text => results.append_null(),
                Some(text) if self.as_text && text.starts_with('"') => {
                    if text.contains('\\') {
                        results.append_value(serde_json::from_str::<String>(text).map_err(invalid)?);
                    } else {
                        results.append_value(&text[1..text.len() - 1]);
                    }
                }
                other => results.append_option(other),
            }
        }
        Ok(ColumnarValue::Array(Arc::new(results.finish())))
    }
}
