//! Reads values from PostgreSQL's text and binary forms.
//!
//! A binary value becomes text first. So both forms pass the checks that the text of an `INSERT` does.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::Arc;

use arrow_array::{ArrayRef, ListArray, StringArray};
use arrow_buffer::OffsetBuffer;
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, Field, IntervalUnit};
use ticklane_core::schema::{Column, ConversionError, Type, convert, excerpt, quote};
use ticklane_core::{Error, err};
use ticklane_sql::{PgScalar, PgType};

use super::encode::{
    EPOCH_DAYS, EPOCH_MICROS, NUMERIC_NEGATIVE, date_text, hex, put_quoted, time_text, timestamp_text,
};
use super::failure::{Answer, refuse};
use super::wire::{Fields, utf8};

const DECIMAL_DIGITS_MAX: usize = 38;
/// The most digits of base 10,000 on either side of a `numeric`'s point. It bounds the text that a few bytes can stand for.
const NUMERIC_GROUPS_MAX: i32 = 16;
/// How many times its size on the wire a value can take while it is read. The items of an array take the most.
pub const COPIES: usize = 4;
pub const ARRAY_COPIES: usize = 32;

/// The text form of a value that came in the binary one.
pub fn binary_to_text(bytes: &[u8], pg_type: PgType) -> Answer<String> {
    let mut fields = Fields(bytes);
    let text = if pg_type.is_array { array_text(&mut fields) } else { scalar_text(&mut fields, pg_type.scalar) };
    match text {
        Ok(text) if fields.0.is_empty() => Ok(text),
        Err(failure) if failure.code != super::failure::code::PROTOCOL => Err(failure),
        _ => Err(refuse!(BAD_BINARY, "{} bytes are no binary value of type {}", bytes.len(), pg_type.sql_name())),
    }
}

fn scalar_text(fields: &mut Fields<'_>, scalar: PgScalar) -> Answer<String> {
    Ok(match scalar {
        PgScalar::Bool => (fields.array()? != [0]).to_string(),
        PgScalar::Int2 => (fields.u16()? as i16).to_string(),
        PgScalar::Int4 => fields.i32()?.to_string(),
        PgScalar::Oid => (fields.i32()? as u32).to_string(),
        PgScalar::Int8 => fields.i64()?.to_string(),
        PgScalar::Float4 => format!("{:?}", f32::from_be_bytes(fields.array()?)),
        PgScalar::Float8 => format!("{:?}", f64::from_be_bytes(fields.array()?)),
        PgScalar::Numeric => numeric_text(fields)?,
        PgScalar::Bytea => hex(std::mem::take(&mut fields.0)).map(char::from).collect(),
        PgScalar::Date => date_text(fields.i32()?.saturating_add(EPOCH_DAYS))?,
        PgScalar::Time => time_text(fields.i64()?)?,
        PgScalar::Timestamp | PgScalar::TimestampTz => timestamp_text(fields.i64()?.saturating_add(EPOCH_MICROS))?,
        PgScalar::Interval => format!("{} microseconds {} days {} months", fields.i64()?, fields.i32()?, fields.i32()?),
        PgScalar::Uuid => format!("{:032x}", u128::from_be_bytes(fields.array()?)),
        // Its first byte is a version.
        PgScalar::Jsonb => fields.take(1).and_then(|_| scalar_text(fields, PgScalar::Json))?,
        PgScalar::Text | PgScalar::Varchar | PgScalar::Bpchar | PgScalar::Name | PgScalar::Json => {
            utf8(std::mem::take(&mut fields.0))?.to_owned()
        }
    })
}

fn numeric_text(fields: &mut Fields<'_>) -> Answer<String> {
    let (count, weight, sign, scale) = (fields.u16()?, i32::from(fields.u16()? as i16), fields.u16()?, fields.u16()?);
    let groups = (0..count).map(|_| fields.u16()).collect::<Answer<Vec<_>>>()?;
    let is_too_long = weight >= NUMERIC_GROUPS_MAX || i32::from(scale) > 4 * NUMERIC_GROUPS_MAX;
    if sign & !NUMERIC_NEGATIVE != 0 || is_too_long || groups.iter().any(|&group| group > 9999) {
        return Err(refuse!(BAD_BINARY, "a decimal must be finite, and have at most {DECIMAL_DIGITS_MAX} digits"));
    }
    let digits = |weights: std::ops::RangeInclusive<i32>| {
        weights.rev().fold(String::new(), |mut text, place| {
            let group = usize::try_from(weight - place).ok().and_then(|index| groups.get(index));
            _ = write!(text, "{:04}", group.unwrap_or(&0));
            text
        })
    };
    let (whole, fraction) = (digits(0..=weight), digits(-i32::from(scale.div_ceil(4))..=-1));
    let (sign, point) = (if sign == 0 { "" } else { "-" }, if scale == 0 { "" } else { "." });
    Ok(format!("{sign}{:0>1}{point}{}", whole.trim_start_matches('0'), &fraction[..scale.into()]))
}

fn array_text(fields: &mut Fields<'_>) -> Answer<String> {
    let (dimensions, _has_null, oid) = (fields.i32()?, fields.i32()?, fields.i32()?);
    let count = match dimensions {
        0 => 0,
        1 => (fields.i32()?, fields.i32()?).0,
        _ => return Err(refuse!(UNSUPPORTED, "an array may have one dimension; send a nested list as JSON")),
    };
    let item_type = PgType::from_oid(oid as u32).filter(|item| !item.is_array);
    let mut text = vec![b'{'];
    for index in 0..count {
        let item_type = item_type.ok_or_else(|| refuse!(UNSUPPORTED, "items of the type {oid} are not supported"))?;
        if index > 0 {
            text.push(b',');
        }
        match fields.value()? {
            Some(item) => put_quoted(binary_to_text(item, item_type)?.as_bytes(), b'"', b'\\', &mut text),
            None => text.extend(b"NULL"),
        }
    }
    text.push(b'}');
    utf8(&text).map(str::to_owned)
}

/// The items of an array of one dimension, as in `{1,NULL,"a b"}`.
fn array_items(text: &str) -> Option<Vec<Option<String>>> {
    let inside = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim_start();
    let mut items = Vec::new();
    let mut chars = inside.chars().peekable();
    while chars.peek().is_some() {
        while chars.next_if(|next| next.is_ascii_whitespace()).is_some() {}
        let is_quoted = chars.next_if_eq(&'"').is_some();
        let mut item = String::new();
        while let Some(next) = chars.next_if(|next| if is_quoted { *next != '"' } else { !",{}\"".contains(*next) }) {
            item.push(if next == '\\' { chars.next()? } else { next });
        }
        if is_quoted {
            chars.next()?;
            while chars.next_if(|next| next.is_ascii_whitespace()).is_some() {}
            items.push(Some(item));
        } else {
            let item = Some(item.trim_ascii_end()).filter(|item| !item.is_empty())?;
            items.push((!item.eq_ignore_ascii_case("null")).then(|| item.to_owned()));
        }
        if chars.next().is_some_and(|next| next != ',' || chars.peek().is_none()) {
            return None;
        }
    }
    Some(items)
}

/// Spells a value as Ticklane reads it. As in PostgreSQL, a type with no time zone drops one that it is given.
fn respell<'a>(text: &'a str, data_type: &Type) -> Cow<'a, str> {
    let without_zone = |start: usize| {
        let zone = text.get(start..).and_then(|rest| rest.find(['+', '-']));
        let is_offset = |at: &usize| text[at + 1..].bytes().all(|byte| byte.is_ascii_digit() || byte == b':');
        zone.map(|at| start + at).filter(is_offset).map_or(text, |at| text[..at].trim_end()).into()
    };
    match data_type {
        Type::Date | Type::Timestamp => without_zone("2000-01-01".len()),
        Type::Time => without_zone(1),
        Type::Decimal { .. } => without_exponent(text).map_or(text.into(), Cow::Owned),
        _ => text.into(),
    }
}

fn without_exponent(text: &str) -> Option<String> {
    let (number, exponent) = text.split_once(['e', 'E'])?;
    let (sign, digits) = number.strip_prefix('-').map_or(("", number), |digits| ("-", digits));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let digits =
        Some(format!("{whole}{fraction}")).filter(|it| !it.is_empty() && it.bytes().all(|it| it.is_ascii_digit()))?;
    let point = whole.len() as isize + isize::from(exponent.parse::<i8>().ok()?);
    let zeros = |count: isize| "0".repeat(count.max(0) as usize);
    Some(match digits.split_at_checked(point.max(0) as usize) {
        Some((whole, fraction)) if !fraction.is_empty() => format!("{sign}{whole:0>1}.{}{fraction}", zeros(-point)),
        _ => format!("{sign}{digits}{}", zeros(point - digits.len() as isize)),
    })
}

/// Converts texts to a column's type. A list may be written as PostgreSQL's arrays are, or as JSON.
pub fn to_column(texts: &StringArray, column: &Column) -> Result<ArrayRef, ConversionError> {
    let item_type = match &column.data_type {
        Type::Vector(_) => Some(&Type::Float32),
        Type::Array(item) if !item.to_arrow().is_nested() => Some(&**item),
        _ => None,
    };
    let is_json = || texts.iter().flatten().all(|text| text.trim_start().starts_with('['));
    let Some(item_type) = item_type.filter(|_| !is_json()) else {
        let texts: StringArray = texts.iter().map(|text| Some(respell(text?, &column.data_type))).collect();
        return convert(&(Arc::new(texts) as _), column);
    };
    let (mut items, mut lengths) = (Vec::new(), Vec::new());
    for (row, text) in texts.iter().enumerate() {
        let list = text.map_or(Some(Vec::new()), array_items).ok_or_else(|| {
            let (name, (start, ellipsis)) = (quote(&column.name), excerpt(text.unwrap_or_default()));
            let error = err!(Invalid, "column {name}: {start:?}{ellipsis} is not a valid array of one dimension");
            ConversionError { row: Some(row), error }
        })?;
        lengths.push(list.len());
        items.extend(list);
    }
    let offsets = OffsetBuffer::<i32>::from_lengths(lengths);
    let items = to_column(&items.into(), &Column::new(&column.name, item_type.clone(), true)).map_err(|failed| {
        let row = failed.row.map(|item| offsets.partition_point(|&start| start as usize <= item) - 1);
        ConversionError { row, ..failed }
    })?;
    let field = Arc::new(Field::new_list_field(item_type.to_arrow(), true));
    let lists = ListArray::try_new(field, offsets, items, arrow_array::Array::nulls(texts).cloned());
    convert(&(Arc::new(lists.map_err(Error::from)?) as _), column)
}

/// The narrowest decimal that holds all these numbers.
fn decimal_for<'a>(numbers: impl Iterator<Item = &'a str>) -> Answer<Type> {
    let (mut whole_max, mut scale) = (0, 0);
    for number in numbers {
        let number = without_exponent(number).map_or(Cow::Borrowed(number), Cow::Owned);
        let digits = number.trim().trim_start_matches(['-', '+', '0']);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        (whole_max, scale) = (whole_max.max(whole.len()), scale.max(fraction.len()));
    }
    if whole_max + scale > DECIMAL_DIGITS_MAX {
        return Err(refuse!(BAD_TEXT, "a decimal may have {DECIMAL_DIGITS_MAX} digits"));
    }
    Ok(Type::Decimal { precision: (whole_max + scale).max(1) as u8, scale: scale as i8 })
}

/// A parameter's value, as a column of one row.
pub fn parameter(name: &str, text: Option<&str>, pg_type: PgType) -> Answer<ArrayRef> {
    let texts = StringArray::from(vec![text]);
    let scalar = match pg_type.scalar {
        PgScalar::Bool => Type::Boolean,
        PgScalar::Int2 => Type::Int16,
        PgScalar::Int4 => Type::Int32,
        PgScalar::Int8 | PgScalar::Oid => Type::Int64,
        PgScalar::Float4 => Type::Float32,
        PgScalar::Float8 => Type::Float64,
        PgScalar::Numeric if !pg_type.is_array => decimal_for(text.into_iter())?,
        PgScalar::Numeric => match text.map(array_items) {
            Some(None) => return Ok(Arc::new(texts)),
            items => decimal_for(items.iter().flatten().flatten().flatten().map(String::as_str))?,
        },
        PgScalar::Bytea => Type::Bytes,
        PgScalar::Date => Type::Date,
        PgScalar::Time => Type::Time,
        PgScalar::Timestamp => Type::Timestamp,
        PgScalar::TimestampTz => Type::TimestampTz,
        PgScalar::Uuid => Type::Uuid,
        PgScalar::Interval if !pg_type.is_array => {
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            return Ok(cast_with_options(&texts, &DataType::Interval(IntervalUnit::MonthDayNano), &strict)?);
        }
        _ => Type::Text,
    };
    let data_type = if pg_type.is_array { Type::Array(Box::new(scalar)) } else { scalar };
    to_column(&texts, &Column::new(name, data_type, true)).map_err(|failed| {
        let message = failed.error.to_string();
        refuse!(BAD_TEXT, "{}", message.split_once(": ").map_or(message.as_str(), |(_column, cause)| cause))
    })
}
