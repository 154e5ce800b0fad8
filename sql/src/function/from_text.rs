//! Casts of text to lists, structs, maps and vectors. They read it as JSON, as `INSERT` does.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListBuilder, StringBuilder, new_null_array};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{ScalarValue, exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use serde_json::value::RawValue;
use ticklane_core::schema::{Column, Type, convert, excerpt};

use crate::error::to_datafusion;

/// No user's function can have these names, as they would need quotes.
pub(crate) const NAME: &str = "cast text";
pub(crate) const JSON_ITEMS: &str = "cast JSON array";

pub(super) fn functions() -> [ScalarUDF; 2] {
    [NAME, JSON_ITEMS].map(function)
}

fn function(name: &'static str) -> ScalarUDF {
    ScalarUDF::new_from_impl(FromText { name, signature: Signature::any(3, Volatility::Immutable) })
}

/// The target of a cast to this type. Arrow has the same type for `JSON[]` and `TEXT[]`, so the first is marked.
pub(crate) fn cast_target(to: &Type) -> FieldRef {
    let is_json_list = matches!(to, Type::Array(item) if **item == Type::Json);
    let marks: HashMap<_, _> = is_json_list.then(|| (JSON_ITEMS.to_owned(), String::new())).into_iter().collect();
    Arc::new(Field::new("", to.to_arrow(), true).with_metadata(marks))
}

/// Casts text to a [`cast_target`]. If it `is_lenient`, text that does not fit gives NULL.
pub(crate) fn call(text: Expr, to: &FieldRef, is_lenient: bool) -> Result<Expr> {
    let name = if to.metadata().contains_key(JSON_ITEMS) { JSON_ITEMS } else { NAME };
    Ok(function(name).call(vec![text, lit(ScalarValue::try_new_null(to.data_type())?), lit(is_lenient)]))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FromText {
    name: &'static str,
    signature: Signature,
}

fn invalid(text: &str, to: &Type) -> DataFusionError {
    let (start, ellipsis) = excerpt(text);
    exec_datafusion_err!("{start:?}{ellipsis} is not a valid {to}, written as JSON")
}

/// The items of JSON arrays, each as JSON.
fn json_items(texts: &ArrayRef) -> Result<ArrayRef> {
    let mut lists = ListBuilder::new(StringBuilder::new());
    for text in texts.as_string::<i32>() {
        let text = text.unwrap_or("null");
        let items: Option<Vec<&RawValue>> =
            serde_json::from_str(text).map_err(|_| invalid(text, &Type::Array(Box::new(Type::Json))))?;
        lists.append_option(items.map(|items| items.into_iter().map(|item| Some(item.get()))));
    }
    Ok(Arc::new(lists.finish()))
}

impl FromText {
    fn parse(&self, texts: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        let values = if self.name == JSON_ITEMS {
            json_items(texts)?
        } else {
            let column = Column::new("value", Type::from_arrow(to).map_err(to_datafusion)?, true);
            convert(texts, &column).map_err(|failure| match failure.row {
                Some(row) => invalid(texts.as_string::<i32>().value(row), &column.data_type),
                None => to_datafusion(failure.error),
            })?
        };
        Ok(datafusion::arrow::compute::cast(&values, to)?)
    }
}

impl ScalarUDFImpl for FromText {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.get(1).cloned().unwrap_or(DataType::Null))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [texts, like, ColumnarValue::Scalar(ScalarValue::Boolean(Some(is_lenient)))] = &call.args[..] else {
            return internal_err!("a cast takes text, a type and a flag");
        };
        let (texts, to) = (texts.cast_to(&DataType::Utf8, None)?.to_array(call.number_rows)?, like.data_type());
        let values = match self.parse(&texts, &to) {
            Err(_) if *is_lenient => {
                let value = |row| self.parse(&texts.slice(row, 1), &to).unwrap_or_else(|_| new_null_array(&to, 1));
                let values: Vec<_> = (0..texts.len()).map(value).collect();
                concat(&values.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?
            }
            values => values?,
        };
        Ok(ColumnarValue::Array(values))
    }
}
