//! Converts Arrow arrays to a column's type, where nothing that matters is lost.
//!
//! Text converts to any type (nested ones from JSON). Otherwise only like converts to like: a number never becomes a
//! date, and a fraction never becomes an integer. Text is parsed by Arrow's cast kernel, as in SQL's `CAST`, and by
//! Arrow's JSON reader. This module has no parser of its own.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{
    Array, ArrayRef, BinaryArray, RecordBatch, RecordBatchOptions, StringArray, StructArray, new_null_array,
};
use arrow_cast::display::array_value_to_string;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};
use serde::de::IgnoredAny;

use super::bisect::first_failure;
use super::column::{Column, find_column};
use super::data_type::Type;
use super::text::{excerpt, parse_bytea, quote};
use super::uuid::UuidText;
use crate::{Error, Result, bail, err};

/// The recursion limit of `serde_json`.
const JSON_DEPTH_MAX: usize = 127;

/// A value that its column cannot hold.
#[derive(Debug)]
pub struct ConversionError {
    /// The index of its row, or `None` if no value of its type could fit.
    pub row: Option<usize>,
    /// The cause, with the column's name.
    pub error: Error,
}

impl From<Error> for ConversionError {
    fn from(error: Error) -> Self {
        Self { row: None, error }
    }
}

#[doc(hidden)]
impl From<ConversionError> for Error {
    fn from(ConversionError { row, error }: ConversionError) -> Self {
        match row {
            Some(row) => error.at(format_args!("row {}", row + 1)),
            None => error,
        }
    }
}

/// Arranges `rows` as `columns`, whose Arrow form is `schema`, matching them by name.
///
/// A column that `rows` lacks takes the values that `missing` returns for its index, or else NULL.
pub fn conform(
    rows: &RecordBatch,
    columns: &[Column],
    schema: &SchemaRef,
    mut missing: impl FnMut(usize) -> Result<Option<ArrayRef>>,
) -> Result<RecordBatch, ConversionError> {
    let mut given = vec![None; columns.len()];
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let slot = &mut given[find_column(columns, field.name())?];
        if slot.is_some() {
            bail!(Invalid, "column {} is given twice", quote(field.name()));
        }
        *slot = Some(values.clone());
    }
    let mut arrays = Vec::with_capacity(columns.len());
    for (index, (column, given)) in columns.iter().zip(given).enumerate() {
        let given = if given.is_some() { given } else { missing(index)? };
        let values = match given {
            Some(values) => convert(&values, column)?,
            None if column.nullable => new_null_array(&column.data_type.to_arrow(), rows.num_rows()),
            None => bail!(Invalid, "column {} is missing, and it is NOT NULL with no default", quote(&column.name)),
        };
        arrays.push(values);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), arrays, &options).map_err(Error::from)?)
}

/// Converts values to a column's type, or names the first one that does not fit.
pub fn convert(values: &ArrayRef, column: &Column) -> Result<ArrayRef, ConversionError> {
    let name = quote(&column.name);
    let data_type = &column.data_type;
    if !data_type.accepts(values.data_type()) {
        let given =
            Type::from_arrow(values.data_type()).map_or_else(|_| values.data_type().to_string(), |t| t.to_string());
        bail!(Invalid, "column {name} is {data_type}, but the values given are {given}");
    }
    let converted = cast(values, data_type).map_err(|error| locate_failure(values, column, error))?;
    if !column.nullable && converted.null_count() > 0 {
        let row = (0..converted.len()).find(|&row| converted.is_null(row));
        return Err(ConversionError { row, error: err!(Invalid, "column {name} is NOT NULL, but the value is NULL") });
    }
    Ok(converted)
}

/// Finds the first value that made a cast fail with `error`, and describes it.
fn locate_failure(values: &ArrayRef, column: &Column, error: Error) -> ConversionError {
    let name = quote(&column.name);
    let data_type = &column.data_type;
    if values.is_empty() {
        return error.at(format_args!("column {name}")).into();
    }
    let row = first_failure(values.len(), |rows| cast(&values.slice(rows.start, rows.len()), data_type).is_err());
    let value = array_value_to_string(values, row).unwrap_or_default();
    let detail = match data_type {
        Type::Vector(size) => format!(" (it takes {size} finite numbers)"),
        Type::Json => check_json(&value).err().map_or_else(String::new, |error| format!(" ({error})")),
        _ => String::new(),
    };
    let (start, ellipsis) = excerpt(&value);
    let error = err!(Invalid, "column {name}: {start:?}{ellipsis} is not a valid {data_type}{detail}");
    ConversionError { row: Some(row), error }
}

/// Arrow's cast, failing where it would by default give NULL.
fn strict_cast(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn cast(values: &ArrayRef, data_type: &Type) -> Result<ArrayRef> {
    let from = values.data_type();
    let to = data_type.to_arrow();
    let result = match (from, data_type) {
        (DataType::Dictionary(_, plain), _) => return cast(&strict_cast(values, plain)?, data_type),
        (_, Type::Uuid) => uuids(values)?,
        _ if *from == to => values.clone(),
        _ if from.is_string() && to.is_nested() => nested_from_json(&strict_cast(values, &DataType::Utf8)?, &to)?,
        (_, Type::Bytes) if from.is_string() => bytes_from_text(&strict_cast(values, &DataType::Utf8)?)?,
        (DataType::Struct(_), Type::Struct(fields)) => cast_struct(values.as_struct(), fields, &to)?,
        _ => strict_cast(values, &to)?,
    };
    let may_have_truncated = to.is_integer() && from.is_numeric() && !from.is_integer();
    if may_have_truncated && &strict_cast(&result, from)? != values {
        bail!(Invalid, "a fraction is not an integer");
    }
    check_invariants(&result, data_type)?;
    Ok(result)
}

/// Matches fields by name; those that are left out become NULL.
fn cast_struct(values: &StructArray, fields: &[(String, Type)], to: &DataType) -> Result<ArrayRef> {
    let DataType::Struct(arrow_fields) = to else { bail!(Internal, "{to} is not a struct") };
    let child = |(name, data_type): &(String, Type)| match values.column_by_name(name) {
        Some(child) => cast(child, data_type),
        None => Ok(new_null_array(&data_type.to_arrow(), values.len())),
    };
    let children = fields.iter().map(child).collect::<Result<_>>()?;
    Ok(Arc::new(StructArray::try_new(arrow_fields.clone(), children, values.nulls().cloned())?))
}

fn bytes_from_text(texts: &ArrayRef) -> Result<ArrayRef> {
    let parse = |text| parse_bytea(text).ok_or_else(|| err!(Invalid, "the bytes are not hex"));
    let values = texts.as_string::<i32>().iter().map(|text| text.map(parse).transpose());
    Ok(Arc::new(values.collect::<Result<BinaryArray>>()?))
}

/// Gives UUIDs, as text or as bytes, the spelling that is stored.
fn uuids(values: &ArrayRef) -> Result<ArrayRef> {
    let is_text = values.data_type().is_string();
    let read = |bytes: &[u8]| {
        let uuid =
            if is_text { str::from_utf8(bytes).ok().and_then(UuidText::parse) } else { UuidText::from_bytes(bytes) };
        uuid.ok_or_else(|| err!(Invalid, "a UUID has 32 hex digits"))
    };
    let values = strict_cast(values, &DataType::Binary)?;
    let uuids = values.as_binary::<i32>().iter().map(|bytes| bytes.map(read).transpose());
    Ok(Arc::new(uuids.collect::<Result<StringArray>>()?))
}

fn nested_from_json(texts: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    // The JSON reader has no fixed-size lists, so a vector is read as a list first.
    let read_as = match to {
        DataType::FixedSizeList(item, _) => DataType::List(item.clone()),
        other => other.clone(),
    };
    let values = read_json(texts, &read_as)?;
    // The reader drops the fraction of a number that it reads as an integer.
    let with_floats = integers_as_floats(&read_as);
    let may_have_fraction = |text: &str| text.contains('.') || text.contains("e-") || text.contains("E-");
    if with_floats != read_as
        && texts.as_string::<i32>().iter().flatten().any(may_have_fraction)
        && has_fraction(&read_json(texts, &with_floats)?, &read_as)
    {
        bail!(Invalid, "a fraction is not an integer");
    }
    strict_cast(&values, to)
}

fn integers_as_floats(data_type: &DataType) -> DataType {
    let field = |field: &FieldRef| Arc::new(Field::clone(field).with_data_type(integers_as_floats(field.data_type())));
    match data_type {
        DataType::List(item) => DataType::List(field(item)),
        DataType::Map(entry, is_sorted) => DataType::Map(field(entry), *is_sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field).collect()),
        _ if data_type.is_integer() => DataType::Float64,
        _ => data_type.clone(),
    }
}

/// Whether values that were read with [`integers_as_floats`] have a fraction where `wanted` has an integer.
fn has_fraction(values: &ArrayRef, wanted: &DataType) -> bool {
    match wanted {
        DataType::List(item) => has_fraction(values.as_list::<i32>().values(), item.data_type()),
        DataType::Map(entry, _) => has_fraction(&(Arc::new(values.as_map().entries().clone()) as _), entry.data_type()),
        DataType::Struct(fields) => {
            values.as_struct().columns().iter().zip(fields).any(|(child, field)| has_fraction(child, field.data_type()))
        }
        _ => wanted.is_integer() && values.as_primitive::<Float64Type>().iter().flatten().any(|it| it.fract() != 0.0),
    }
}

fn read_json(texts: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let schema = Arc::new(Schema::new(vec![Field::new("v", to.clone(), true)]));
    let reader = arrow_json::ReaderBuilder::new(schema).with_strict_mode(true).with_coerce_primitive(true);
    let mut decoder = reader.with_batch_size(texts.len() + 1).build_decoder()?;
    for text in texts.as_string::<i32>() {
        let text = text.unwrap_or("null");
        // Invalid JSON could close the wrapping object, and so add rows.
        check_json(text)?;
        for piece in ["{\"v\":", text, "}"] {
            decoder.decode(piece.as_bytes())?;
        }
    }
    let Some(rows) = decoder.flush()? else { return Ok(new_null_array(to, 0)) };
    Ok(rows.column(0).clone())
}

fn check_json(text: &str) -> Result<()> {
    serde_json::from_str::<IgnoredAny>(text).map_err(|error| err!(Invalid, "{error}"))?;
    // Skipping a value works at any depth, but reading it does not. Few values have enough brackets to be too deep.
    let may_be_too_deep = text.bytes().filter(|byte| b"[{".contains(byte)).nth(JSON_DEPTH_MAX).is_some();
    let is_recursion = |error: serde_json::Error| error.to_string().starts_with("recursion");
    if may_be_too_deep && serde_json::from_str::<serde_json::Value>(text).is_err_and(is_recursion) {
        bail!(Invalid, "the JSON is nested over {JSON_DEPTH_MAX} deep");
    }
    Ok(())
}

/// Checks what a type promises beyond its Arrow form.
fn check_invariants(values: &ArrayRef, data_type: &Type) -> Result<()> {
    match data_type {
        Type::Json => values.as_string::<i32>().iter().flatten().try_for_each(check_json),
        Type::Vector(_) => {
            let finite = |floats: &ArrayRef| {
                let numbers = floats.as_primitive::<Float32Type>().values();
                // A fold, unlike `all`, has no early exit and so vectorises.
                floats.null_count() == 0 && numbers.iter().fold(true, |all, number| all & number.is_finite())
            };
            let vectors = values.as_fixed_size_list();
            if !finite(vectors.values()) && !vectors.iter().flatten().all(|vector| finite(&vector)) {
                bail!(Invalid, "a vector holds NULL, NaN or infinity");
            }
            Ok(())
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::{Float64Array, Int64Array, StringArray};

    use super::*;

    fn error(values: impl Array + 'static, data_type: Type) -> String {
        let values: ArrayRef = Arc::new(values);
        Error::from(convert(&values, &Column::new("c", data_type, false)).unwrap_err()).to_string()
    }

    #[test]
    fn a_conversion_error_names_its_row_and_column() {
        let texts = |texts: &[&str]| StringArray::from(texts.to_vec());
        assert_eq!(error(texts(&["1", "2", "x"]), Type::Int32), r#"row 3: column c: "x" is not a valid INT"#);
        assert_eq!(
            error(Float64Array::from(vec![1.0, 1.5]), Type::Int64),
            r#"row 2: column c: "1.5" is not a valid BIGINT"#
        );
        assert_eq!(error(Int64Array::from(vec![300]), Type::Int8), r#"row 1: column c: "300" is not a valid TINYINT"#);
        assert_eq!(
            error(Int64Array::from(vec![Some(1), None]), Type::Int64),
            "row 2: column c is NOT NULL, but the value is NULL"
        );
        assert_eq!(error(Int64Array::from(vec![1]), Type::Date), "column c is DATE, but the values given are BIGINT");
        assert!(error(texts(&["{}", "{"]), Type::Json).starts_with("row 2: "));
        assert!(error(texts(&["[1,2]", "[1]"]), Type::Vector(2)).starts_with("row 2: "));
        assert!(error(texts(&["[1,null]"]), Type::Vector(2)).contains("2 finite numbers"));
    }

    #[test]
    fn text_cannot_add_rows_by_closing_its_json_value() {
        let smuggled = StringArray::from(vec![r#"[1]}{"v":[2]"#]);
        assert!(error(smuggled, Type::Array(Box::new(Type::Int64))).starts_with("row 1: "));
    }
}
