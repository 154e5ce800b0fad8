//! Checks values against a column, and converts them where nothing that matters is lost.
//!
//! Text converts to any type (nested ones from JSON). Otherwise only like converts to like: a
//! number never becomes a date, and a fraction never becomes an integer.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_array::{Array, ArrayRef, BinaryArray, RecordBatch, RecordBatchOptions, StructArray, new_null_array};
use arrow_cast::display::array_value_to_string;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use serde::de::IgnoredAny;

use super::salvage::first_failure;
use super::{Column, Type, quote};
use crate::{Error, Result, bail, err};

const SHOWN_CHARS_MAX: usize = 60;
/// As deep as `serde_json` reads.
const JSON_DEPTH_MAX: usize = 127;

/// A value that its column cannot hold.
#[derive(Debug)]
pub struct Misfit {
    /// The row it stands in, counted from 0, unless no row of its kind could fit.
    pub row: Option<usize>,
    /// Why, with the column's name.
    pub error: Error,
}

impl From<Error> for Misfit {
    fn from(error: Error) -> Self {
        Self { row: None, error }
    }
}

#[doc(hidden)]
impl From<Misfit> for Error {
    fn from(misfit: Misfit) -> Self {
        match misfit.row {
            Some(row) => misfit.error.at(format_args!("row {}", row + 1)),
            None => misfit.error,
        }
    }
}

/// The column that `name` means: the exact match, or else the only one that differs just in case.
pub fn find_column(columns: &[Column], name: &str) -> Result<usize> {
    if let Some(exact) = columns.iter().position(|column| column.name == name) {
        return Ok(exact);
    }
    let mut alike = (0..columns.len()).filter(|&i| columns[i].name.to_lowercase() == name.to_lowercase());
    if let (Some(only), None) = (alike.next(), alike.next()) {
        return Ok(only);
    }
    let known: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
    bail!(Invalid, "there is no column {}; the columns are {}", quote(name), known.join(", "))
}

/// Arranges `rows` as `columns`, whose Arrow form is `schema`, matching them by name.
///
/// A column that `rows` lacks takes what `missing` gives for its number, or else NULL.
pub fn conform(
    rows: &RecordBatch,
    columns: &[Column],
    schema: &SchemaRef,
    mut missing: impl FnMut(usize) -> Result<Option<ArrayRef>>,
) -> Result<RecordBatch, Misfit> {
    let mut given = vec![None; columns.len()];
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        if given[find_column(columns, field.name())?].replace(values.clone()).is_some() {
            bail!(Invalid, "column {} is given twice", quote(field.name()));
        }
    }
    let mut arrays = Vec::with_capacity(columns.len());
    for (number, (column, given)) in columns.iter().zip(given).enumerate() {
        let values = match given.map_or_else(|| missing(number), |values| Ok(Some(values)))? {
            Some(values) => convert(&values, column)?,
            None if column.nullable => new_null_array(&column.kind.to_arrow(), rows.num_rows()),
            None => bail!(Invalid, "column {} is missing, and it is NOT NULL with no default", quote(&column.name)),
        };
        arrays.push(values);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), arrays, &options).map_err(Error::from)?)
}

/// Converts values to a column's type, or names the first one that does not fit.
pub fn convert(values: &ArrayRef, column: &Column) -> Result<ArrayRef, Misfit> {
    let (name, kind) = (quote(&column.name), &column.kind);
    if !kind.accepts(values.data_type()) {
        let given =
            Type::from_arrow(values.data_type()).map_or_else(|_| values.data_type().to_string(), |t| t.to_string());
        bail!(Invalid, "column {name} is {kind}, but the values given are {given}");
    }
    let converted = cast(values, kind).map_err(|whole| {
        let row = first_failure(values.len(), |rows| cast(&values.slice(rows.start, rows.len()), kind).is_err());
        if values.is_empty() {
            return whole.at(format_args!("column {name}")).into();
        }
        let value = array_value_to_string(values, row).unwrap_or_default();
        let shown: String = value.chars().take(SHOWN_CHARS_MAX).collect();
        let cut = if shown.len() < value.len() { "…" } else { "" };
        let why = match kind {
            Type::Vector(size) => format!(" (it takes {size} finite numbers)"),
            Type::Json => check_json(&value).err().map_or_else(String::new, |error| format!(" ({error})")),
            _ => String::new(),
        };
        Misfit { row: Some(row), error: err!(Invalid, "column {name}: {shown:?}{cut} is not a valid {kind}{why}") }
    })?;
    if !column.nullable && converted.null_count() > 0 {
        let row = (0..converted.len()).find(|&row| converted.is_null(row));
        return Err(Misfit { row, error: err!(Invalid, "column {name} is NOT NULL, but the value is NULL") });
    }
    Ok(converted)
}

impl Type {
    /// Whether values of an Arrow type may be converted to this type, value permitting.
    pub fn accepts(&self, from: &DataType) -> bool {
        use DataType as D;
        match (from, self) {
            (D::Null, _) => true,
            (D::Dictionary(_, values), _) => self.accepts(values),
            (D::List(item) | D::LargeList(item) | D::FixedSizeList(item, _), _) => match self {
                Self::Vector(_) => Self::Float32.accepts(item.data_type()),
                Self::Array(kind) => kind.accepts(item.data_type()),
                _ => false,
            },
            (D::Struct(given), Self::Struct(fields)) => given
                .iter()
                .all(|field| fields.iter().any(|(name, kind)| name == field.name() && kind.accepts(field.data_type()))),
            (D::Map(..), Self::Map(key, value)) => {
                matches!(Self::from_arrow(from), Ok(Self::Map(k, v)) if key.accepts(&k.to_arrow()) && value.accepts(&v.to_arrow()))
            }
            (D::Timestamp(..) | D::Date32 | D::Date64, Self::Timestamp | Self::TimestampTz | Self::Date) => true,
            (_, Self::Text) => !from.is_nested(),
            _ if from.is_string() => true,
            _ if from.is_numeric() => self.to_arrow().is_numeric(),
            _ => Self::from_arrow(from).as_ref() == Ok(self),
        }
    }
}

fn cast(values: &ArrayRef, kind: &Type) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let (from, to) = (values.data_type(), kind.to_arrow());
    let result = match (from, kind) {
        _ if *from == to => values.clone(),
        (DataType::Dictionary(_, plain), _) => return cast(&cast_with_options(values, plain, &strict)?, kind),
        _ if from.is_string() && to.is_nested() => {
            from_json(&cast_with_options(values, &DataType::Utf8, &strict)?, &to)?
        }
        (_, Type::Bytes) if from.is_string() => from_escaped(&cast_with_options(values, &DataType::Utf8, &strict)?)?,
        (DataType::Struct(_), Type::Struct(fields)) => cast_struct(values.as_struct(), fields, &to)?,
        _ => cast_with_options(values, &to, &strict)?,
    };
    let whole_numbers = to.is_integer() && from.is_numeric() && !from.is_integer();
    if whole_numbers && &cast_with_options(&result, from, &strict)? != values {
        bail!(Invalid, "a fraction is not an integer");
    }
    check(&result, kind)?;
    Ok(result)
}

/// Matches fields by name; those that are left out become NULL.
fn cast_struct(values: &StructArray, fields: &[(String, Type)], to: &DataType) -> Result<ArrayRef> {
    let DataType::Struct(arrow_fields) = to else { bail!(Internal, "{to} is not a struct") };
    let child = |(name, kind): &(String, Type)| match values.column_by_name(name) {
        Some(child) => cast(child, kind),
        None => Ok(new_null_array(&kind.to_arrow(), values.len())),
    };
    let children = fields.iter().map(child).collect::<Result<_>>()?;
    Ok(Arc::new(StructArray::try_new(arrow_fields.clone(), children, values.nulls().cloned())?))
}

/// Text is its own bytes, unless it is `\x` and hex digits, as bytes are printed.
fn from_escaped(texts: &ArrayRef) -> Result<ArrayRef> {
    let byte =
        |pair: &[u8]| Some((char::from(pair[0]).to_digit(16)? * 16 + char::from(*pair.get(1)?).to_digit(16)?) as u8);
    let bytes = |text: &str| match text.strip_prefix("\\x") {
        Some(hex) => {
            hex.as_bytes().chunks(2).map(byte).collect::<Option<_>>().ok_or_else(|| err!(Invalid, "it is not hex"))
        }
        None => Ok(text.as_bytes().to_vec()),
    };
    let values = texts.as_string::<i32>().iter().map(|text| text.map(bytes).transpose());
    Ok(Arc::new(values.collect::<Result<BinaryArray>>()?))
}

fn from_json(texts: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    // The JSON reader has no fixed-size lists, so a vector is read as a list first.
    let read_as = match to {
        DataType::FixedSizeList(item, _) => DataType::List(item.clone()),
        other => other.clone(),
    };
    let schema = Arc::new(Schema::new(vec![Field::new("v", read_as, true)]));
    let reader = arrow_json::ReaderBuilder::new(schema).with_strict_mode(true).with_coerce_primitive(true);
    let mut decoder = reader.with_batch_size(texts.len() + 1).build_decoder()?;
    for text in texts.as_string::<i32>() {
        let text = text.unwrap_or("null");
        check_json(text)?; // so that it cannot reach beyond its own value
        for piece in ["{\"v\":", text, "}"] {
            decoder.decode(piece.as_bytes())?;
        }
    }
    let Some(rows) = decoder.flush()? else { return Ok(new_null_array(to, 0)) };
    Ok(cast_with_options(rows.column(0), to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn check_json(text: &str) -> Result<()> {
    serde_json::from_str::<IgnoredAny>(text).map_err(|error| err!(Invalid, "{error}"))?;
    // Skipping a value works at any depth, but reading it does not. Few have enough brackets to be in doubt.
    if text.bytes().filter(|byte| b"[{".contains(byte)).nth(JSON_DEPTH_MAX).is_some()
        && serde_json::from_str::<serde_json::Value>(text)
            .is_err_and(|error| error.to_string().starts_with("recursion"))
    {
        bail!(Invalid, "it is nested over {JSON_DEPTH_MAX} deep");
    }
    Ok(())
}

/// Checks what a type promises beyond its Arrow form.
fn check(values: &ArrayRef, kind: &Type) -> Result<()> {
    match kind {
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

    fn error(values: impl Array + 'static, kind: Type) -> String {
        let values: ArrayRef = Arc::new(values);
        Error::from(convert(&values, &Column::new("c", kind, false)).unwrap_err()).to_string()
    }

    #[test]
    fn a_misfit_is_named_with_its_row_and_column() {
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
