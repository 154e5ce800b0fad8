//! Writes values in PostgreSQL's text and binary forms.

use std::io::Write;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::temporal_conversions::{date32_to_datetime, time64us_to_time, timestamp_us_to_datetime};
use arrow_array::types::{
    Date32Type, Float32Type, Float64Type, Int64Type, IntervalMonthDayNanoType, Time64MicrosecondType,
    TimestampMicrosecondType,
};
use arrow_array::{Array, ArrayRef, ListArray, RecordBatch, StringArray};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{DataType, IntervalUnit, TimeUnit};
use bytes::BufMut;
use ticklane_core::schema::Type;
use ticklane_sql::{PgScalar, PgType};

use super::failure::{Answer, refuse};
use crate::render::cell_texts;

/// PostgreSQL counts from 1 January 2000.
pub const EPOCH_DAYS: i32 = 10_957;
pub const EPOCH_MICROS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;
pub const NUMERIC_NEGATIVE: u16 = 0x4000;

/// A column, in the one Arrow form that its type is written from.
pub struct Encoder {
    scalar: PgScalar,
    /// For an array, which of `values` each row has.
    lists: Option<ListArray>,
    values: ArrayRef,
}

fn cast(values: &dyn Array, to: &DataType) -> Answer<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

impl Encoder {
    pub fn new(column: &ArrayRef, pg_type: PgType) -> Answer<Self> {
        let (mut lists, mut values) = (None, column.clone());
        if pg_type.is_array {
            let item = match column.data_type() {
                DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => item.data_type(),
                _ => &DataType::Utf8,
            };
            let all = cast(column, &DataType::new_list(item.clone(), true))?.as_list::<i32>().clone();
            // A slice of a list column still has the items of the whole.
            let (first, last) = (all.value_offsets()[0], all.value_offsets()[all.len()]);
            values = all.values().slice(first as usize, (last - first) as usize);
            lists = Some(all);
        }
        let form = match pg_type.scalar {
            _ if values.data_type().is_nested() => {
                let texts = cell_texts(&RecordBatch::try_from_iter([("", values)])?)?;
                values = Arc::new(texts.into_iter().flatten().collect::<StringArray>());
                DataType::Utf8
            }
            PgScalar::Bool => DataType::Boolean,
            PgScalar::Int2 | PgScalar::Int4 | PgScalar::Int8 => DataType::Int64,
            PgScalar::Float4 => DataType::Float32,
            PgScalar::Float8 => DataType::Float64,
            PgScalar::Bytea => DataType::Binary,
            PgScalar::Date => DataType::Date32,
            PgScalar::Time => DataType::Time64(TimeUnit::Microsecond),
            PgScalar::Timestamp => Type::Timestamp.to_arrow(),
            PgScalar::TimestampTz => Type::TimestampTz.to_arrow(),
            PgScalar::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
            _ => DataType::Utf8,
        };
        Ok(Self { scalar: pg_type.scalar, lists, values: cast(&values, &form)? })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.lists.as_ref().map_or_else(|| self.values.is_null(row), |lists| lists.is_null(row))
    }

    /// Writes a value after its length, or the length that stands for NULL.
    pub fn put(&self, row: usize, is_binary: bool, out: &mut Vec<u8>) -> Answer<()> {
        with_length(self.is_null(row), out, |out| if is_binary { self.binary(row, out) } else { self.text(row, out) })
    }

    fn items(&self, row: usize) -> Option<std::ops::Range<usize>> {
        let offsets = self.lists.as_ref()?.value_offsets();
        Some((offsets[row] - offsets[0]) as usize..(offsets[row + 1] - offsets[0]) as usize)
    }

    /// Writes a value that is not NULL.
    pub fn text(&self, row: usize, out: &mut Vec<u8>) -> Answer<()> {
        let Some(items) = self.items(row) else { return self.scalar_text(row, out) };
        out.push(b'{');
        let mut text = Vec::new();
        for item in items.clone() {
            if item > items.start {
                out.push(b',');
            }
            if self.values.is_null(item) {
                out.extend(b"NULL");
                continue;
            }
            text.clear();
            self.scalar_text(item, &mut text)?;
            let is_special = |byte: &u8| b"{},\"\\".contains(byte) || *byte <= b' ';
            if text.is_empty() || text.eq_ignore_ascii_case(b"null") || text.iter().any(is_special) {
                put_quoted(&text, b'"', b'\\', out);
            } else {
                out.extend(&text);
            }
        }
        out.push(b'}');
        Ok(())
    }

    fn binary(&self, row: usize, out: &mut Vec<u8>) -> Answer<()> {
        let Some(mut items) = self.items(row) else { return self.scalar_binary(row, out) };
        out.put_i32(i32::from(!items.is_empty()));
        out.put_i32(i32::from(items.clone().any(|item| self.values.is_null(item))));
        out.put_u32(PgType::from(self.scalar).oid());
        if !items.is_empty() {
            out.put_i32(items.len() as i32);
            out.put_i32(1);
        }
        items.try_for_each(|item| with_length(self.values.is_null(item), out, |out| self.scalar_binary(item, out)))
    }

    fn scalar_text(&self, index: usize, out: &mut Vec<u8>) -> Answer<()> {
        let values = &self.values;
        match values.data_type() {
            DataType::Boolean => out.push(if values.as_boolean().value(index) { b't' } else { b'f' }),
            DataType::Int64 => write!(out, "{}", values.as_primitive::<Int64Type>().value(index))?,
            DataType::Float32 => put_float(values.as_primitive::<Float32Type>().value(index), out)?,
            DataType::Float64 => put_float(values.as_primitive::<Float64Type>().value(index), out)?,
            DataType::Binary => out.extend(hex(values.as_binary::<i32>().value(index))),
            DataType::Date32 => out.extend(date_text(values.as_primitive::<Date32Type>().value(index))?.bytes()),
            DataType::Time64(_) => {
                out.extend(time_text(values.as_primitive::<Time64MicrosecondType>().value(index))?.bytes());
            }
            DataType::Timestamp(_, zone) => {
                out.extend(timestamp_text(values.as_primitive::<TimestampMicrosecondType>().value(index))?.bytes());
                out.extend(zone.iter().flat_map(|_| b"+00"));
            }
            DataType::Interval(_) => {
                let value = values.as_primitive::<IntervalMonthDayNanoType>().value(index);
                let micros = (value.nanoseconds / 1000).unsigned_abs();
                let (sign, seconds) = (if value.nanoseconds < 0 { "-" } else { "" }, micros / 1_000_000);
                for (count, unit) in [(value.months, "mons"), (value.days, "days")].into_iter().filter(|it| it.0 != 0) {
                    write!(out, "{count} {unit} ")?;
                }
                write!(out, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
                if !micros.is_multiple_of(1_000_000) {
                    write!(out, ".{:06}", micros % 1_000_000)?;
                }
            }
            _ => out.extend_from_slice(values.as_string::<i32>().value(index).as_bytes()),
        }
        Ok(())
    }

    fn scalar_binary(&self, index: usize, out: &mut Vec<u8>) -> Answer<()> {
        let values = &self.values;
        match (values.data_type(), self.scalar) {
            (DataType::Boolean, _) => out.put_u8(values.as_boolean().value(index).into()),
            (DataType::Int64, scalar) => {
                out.put_int(values.as_primitive::<Int64Type>().value(index), PgType::from(scalar).length() as usize);
            }
            (DataType::Float32, _) => out.put_f32(values.as_primitive::<Float32Type>().value(index)),
            (DataType::Float64, _) => out.put_f64(values.as_primitive::<Float64Type>().value(index)),
            (DataType::Binary, _) => out.extend_from_slice(values.as_binary::<i32>().value(index)),
            (DataType::Date32, _) => {
                out.put_i32(values.as_primitive::<Date32Type>().value(index).saturating_sub(EPOCH_DAYS))
            }
            (DataType::Time64(_), _) => out.put_i64(values.as_primitive::<Time64MicrosecondType>().value(index)),
            (DataType::Timestamp(..), _) => {
                out.put_i64(
                    values.as_primitive::<TimestampMicrosecondType>().value(index).saturating_sub(EPOCH_MICROS),
                );
            }
            (DataType::Interval(_), _) => {
                let value = values.as_primitive::<IntervalMonthDayNanoType>().value(index);
                out.put_i64(value.nanoseconds / 1000);
                out.put_i32(value.days);
                out.put_i32(value.months);
            }
            (_, PgScalar::Numeric) => put_numeric(values.as_string::<i32>().value(index), out),
            (_, PgScalar::Uuid) => {
                let uuid = u128::from_str_radix(&values.as_string::<i32>().value(index).replace('-', ""), 16);
                out.put_u128(uuid.map_err(|_| refuse!(BAD_TEXT, "a value is not a valid UUID"))?);
            }
            _ => self.scalar_text(index, out)?,
        }
        Ok(())
    }
}

fn with_length(is_null: bool, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> Answer<()>) -> Answer<()> {
    out.put_i32(-1);
    if !is_null {
        let start = out.len();
        write(out)?;
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
    Ok(())
}

/// Writes text in quotes, with `escape` before each quote and each escape in it.
pub fn put_quoted(text: &[u8], quote: u8, escape: u8, out: &mut Vec<u8>) {
    out.push(quote);
    for &byte in text {
        if byte == quote || byte == escape {
            out.push(escape);
        }
        out.push(byte);
    }
    out.push(quote);
}

/// Writes the fewest digits that read back as the same number.
fn put_float(
    value: impl std::fmt::Display + std::fmt::LowerExp + Into<f64> + Copy,
    out: &mut Vec<u8>,
) -> std::io::Result<()> {
    match value.into() {
        f64::INFINITY => write!(out, "Infinity"),
        f64::NEG_INFINITY => write!(out, "-Infinity"),
        wide if wide == 0.0 || (1e-4..1e15).contains(&wide.abs()) => write!(out, "{value}"),
        _ => write!(out, "{value:e}"),
    }
}

/// Writes a decimal as digits of base 10,000, after their count, the weight of the first, the sign and the scale.
fn put_numeric(text: &str, out: &mut Vec<u8>) {
    let digits = text.trim_start_matches('-');
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let (whole_width, fraction_width) = (whole.len().next_multiple_of(4), fraction.len().next_multiple_of(4));
    let padded = format!("{whole:0>whole_width$}{fraction:0<fraction_width$}");
    let group = |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit & 0xf));
    let groups: Vec<_> = padded.as_bytes().chunks(4).map(group).collect();
    let end = groups.iter().rposition(|&group| group != 0).map_or(0, |last| last + 1);
    let start = groups[..end].iter().take_while(|&&group| group == 0).count();
    out.put_u16((end - start) as u16);
    out.put_i16(if end == 0 { 0 } else { (whole_width / 4) as i16 - 1 - start as i16 });
    out.put_u16(if text.starts_with('-') { NUMERIC_NEGATIVE } else { 0 });
    out.put_u16(fraction.len() as u16);
    groups[start..end].iter().for_each(|&group| out.put_u16(group));
}

pub fn hex(bytes: &[u8]) -> impl Iterator<Item = u8> {
    let digit = |value: u8| b"0123456789abcdef"[usize::from(value)];
    b"\\x".iter().copied().chain(bytes.iter().flat_map(move |byte| [digit(byte >> 4), digit(byte & 0xf)]))
}

fn in_range(value: Option<impl ToString>) -> Answer<String> {
    value.map(|value| value.to_string()).ok_or_else(|| refuse!(BAD_TEXT, "a date or a time is out of range"))
}

pub fn date_text(days: i32) -> Answer<String> {
    in_range(date32_to_datetime(days).map(|midnight| midnight.date()))
}

pub fn time_text(micros: i64) -> Answer<String> {
    in_range(Some(micros).filter(|micros| (0..86_400_000_000).contains(micros)).and_then(time64us_to_time))
}

pub fn timestamp_text(micros: i64) -> Answer<String> {
    in_range(timestamp_us_to_datetime(micros))
}
