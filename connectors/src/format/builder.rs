//! A column in the making. It takes only values that its type can hold, and unlike Arrow's builders it can take
//! values back, which is how a bad record leaves no trace.

use std::iter::repeat_n;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow_array::types::{
    Date32Type, Int8Type, Int16Type, Int32Type, Int64Type, Time64MicrosecondType, TimestampMicrosecondType, UInt8Type,
    UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, Decimal128Array, FixedSizeListArray, Float32Array,
    Float64Array, ListArray, MapArray, PrimitiveArray, StringArray, StructArray,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;
use serde::de::IgnoredAny;
use ticklane_core::schema::Type;
use ticklane_core::{Error, Result, bail, err};

use super::fields::StructBuilder;
use super::scalar::Scalar;
use super::{ConversionOptions, debezium, json};

const SHOWN_CHARS_MAX: usize = 60;
/// NULLs take room, so a short record could otherwise fill the memory with an array of wide ones.
const LIST_BYTES_MAX: usize = 64 << 20;

pub(super) struct ColumnBuilder {
    pub kind: Type,
    pub conversion: ConversionOptions,
    valid: Vec<bool>,
    values: Values,
}

enum Values {
    /// Booleans, integers of every width, dates and times; and the least and greatest that the type holds.
    Integers(Vec<i64>, RangeInclusive<i128>),
    Reals(Vec<f32>),
    Doubles(Vec<f64>),
    Decimals(Vec<i128>),
    Bytes(Ends, Vec<u8>),
    /// An array or vector has one child, and a map two.
    Lists(Ends, Vec<ColumnBuilder>),
    Structs(StructBuilder),
}

/// Where each value of a varying length ends.
struct Ends(Vec<i32>);

impl Ends {
    fn last(&self) -> usize {
        self.0[self.0.len() - 1] as usize
    }

    fn push(&mut self, end: usize) -> Option<()> {
        i32::try_from(end).ok().map(|end| self.0.push(end))
    }

    fn truncate(&mut self, len: usize) -> usize {
        self.0.truncate(len + 1);
        self.last()
    }

    fn finish(&mut self) -> OffsetBuffer<i32> {
        let ends = renew(&mut self.0);
        self.0.push(0);
        OffsetBuffer::new(ends.into())
    }
}

/// The items of one array or vector, or the entries of one map.
pub(super) struct List<'a> {
    children: &'a mut [ColumnBuilder],
    room: usize,
}

impl List<'_> {
    /// Where the next item goes.
    pub fn item(&mut self) -> Result<&mut ColumnBuilder> {
        self.room = self.room.checked_sub(1).ok_or_else(|| err!(Invalid, "there are too many items"))?;
        Ok(&mut self.children[0])
    }

    /// Where the value of the entry with this key goes.
    pub fn entry(&mut self, key: Scalar) -> Result<&mut ColumnBuilder> {
        if matches!(key, Scalar::Null) {
            bail!(Invalid, "a map's key is NULL");
        }
        self.item()?.push(key)?;
        Ok(&mut self.children[1])
    }
}

impl ColumnBuilder {
    pub fn new(kind: &Type, conversion: ConversionOptions) -> Self {
        let integers = |least: i64, greatest: u64| Values::Integers(Vec::new(), least.into()..=greatest.into());
        let lists = |kinds: &[&Type]| {
            Values::Lists(Ends(vec![0]), kinds.iter().map(|kind| Self::new(kind, conversion)).collect::<Vec<_>>())
        };
        let values = match kind {
            Type::Int8 => integers(i8::MIN.into(), i8::MAX as u64),
            Type::Int16 => integers(i16::MIN.into(), i16::MAX as u64),
            Type::Int32 => integers(i32::MIN.into(), i32::MAX as u64),
            Type::UInt8 => integers(0, u8::MAX.into()),
            Type::UInt16 => integers(0, u16::MAX.into()),
            Type::UInt32 => integers(0, u32::MAX.into()),
            Type::UInt64 => integers(0, u64::MAX),
            Type::Int64 | Type::Boolean | Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz => {
                integers(i64::MIN, i64::MAX as u64)
            }
            Type::Float32 => Values::Reals(Vec::new()),
            Type::Float64 => Values::Doubles(Vec::new()),
            Type::Decimal { .. } => Values::Decimals(Vec::new()),
            Type::Text | Type::Json | Type::Bytes => Values::Bytes(Ends(vec![0]), Vec::new()),
            Type::Vector(_) => lists(&[&Type::Float32]),
            Type::Array(item) => lists(&[item]),
            Type::Map(key, value) => lists(&[key, value]),
            Type::Struct(fields) => Values::Structs(StructBuilder::new(
                "field",
                fields.iter().map(|(name, kind)| (name.as_str(), kind)),
                conversion,
            )),
        };
        Self { kind: kind.clone(), conversion, valid: Vec::new(), values }
    }

    pub fn len(&self) -> usize {
        self.valid.len()
    }

    pub fn is_struct(&self) -> bool {
        matches!(self.values, Values::Structs(_))
    }

    pub fn is_nested(&self) -> bool {
        matches!(self.values, Values::Lists(..) | Values::Structs(_))
    }

    /// Adds a value. After an error, the builder must be truncated.
    #[inline]
    pub fn push(&mut self, value: Scalar) -> Result<()> {
        match value {
            Scalar::Null => return self.push_null(),
            Scalar::Text(text) if self.is_nested() => return json::read_text(self, text),
            Scalar::Text(text) if self.conversion.debezium => debezium::check_present(text.as_bytes())?,
            Scalar::Bytes(bytes) if self.conversion.debezium => debezium::check_present(bytes)?,
            _ => {}
        }
        self.convert(value).ok_or_else(|| self.conversion_error(value))?;
        self.valid.push(true);
        Ok(())
    }

    #[inline]
    fn convert(&mut self, value: Scalar) -> Option<()> {
        let unit = self.conversion.timestamp_unit;
        match (&mut self.values, &self.kind) {
            (Values::Integers(values, range), kind) => values.push(match kind {
                Type::Boolean => value.boolean()?.into(),
                Type::Date => value.date()?,
                Type::Time => value.time(unit)?,
                Type::Timestamp | Type::TimestampTz => value.timestamp(unit)?,
                _ => value.integer().filter(|integer| range.contains(integer))? as i64,
            }),
            (Values::Reals(values), _) => values.push(value.real()?),
            (Values::Doubles(values), _) => values.push(value.double()?),
            (Values::Decimals(values), &Type::Decimal { precision, scale }) => {
                values.push(value.decimal(precision, scale)?);
            }
            (Values::Bytes(ends, bytes), kind) => {
                match (value, kind) {
                    (Scalar::Text(text), Type::Json) if serde_json::from_str::<IgnoredAny>(text).is_err() => {
                        return None;
                    }
                    (Scalar::Text(text), _) => bytes.extend_from_slice(text.as_bytes()),
                    (Scalar::Bytes(given), Type::Bytes) => bytes.extend_from_slice(given),
                    (Scalar::Bytes(given), _) => return self.convert(Scalar::Text(str::from_utf8(given).ok()?)),
                    (Scalar::Unrepresentable(_), _) | (_, Type::Bytes) => return None,
                    (_, Type::Json) => value.write_json(bytes),
                    _ => value.write(bytes),
                }
                ends.push(bytes.len())?;
            }
            _ => return None,
        }
        Some(())
    }

    /// Whether it takes any text as it is.
    #[inline]
    pub fn is_plain_text(&self) -> bool {
        matches!(self.kind, Type::Text) && !self.conversion.debezium
    }

    /// Adds the text that `fill` appends to such a column, or else adds nothing and says so.
    #[inline]
    pub fn push_plain_text(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> bool {
        let Values::Bytes(ends, bytes) = &mut self.values else { return false };
        let is_whole = fill(bytes).and_then(|()| ends.push(bytes.len())).is_some();
        if is_whole {
            self.valid.push(true);
        } else {
            bytes.truncate(ends.last());
        }
        is_whole
    }

    /// Adds text to a column of timestamps, or else adds nothing and says so.
    #[inline]
    pub fn push_plain_timestamp(&mut self, text: &str) -> bool {
        let (Values::Integers(values, _), Type::Timestamp | Type::TimestampTz) = (&mut self.values, &self.kind) else {
            return false;
        };
        let Some(micros) = Scalar::Text(text).timestamp(self.conversion.timestamp_unit) else { return false };
        values.push(micros);
        self.valid.push(true);
        true
    }

    /// Adds an integer to a column of integers that it fits, or else adds nothing and says so.
    #[inline]
    pub fn push_plain_integer(&mut self, integer: i64) -> bool {
        let is_time = matches!(self.kind, Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz);
        let Values::Integers(values, range) = &mut self.values else { return false };
        let fits = !is_time && !matches!(self.kind, Type::Boolean) && range.contains(&integer.into());
        if fits {
            values.push(integer);
            self.valid.push(true);
        }
        fits
    }

    /// As [`push_struct`](Self::push_struct), for a reader that gives up without a reason.
    #[inline]
    pub fn push_plain_struct(&mut self, fill: impl FnOnce(&mut StructBuilder) -> Option<()>) -> Option<()> {
        let Values::Structs(fields) = &mut self.values else { return None };
        fill(fields).map(|()| self.valid.push(true))
    }

    #[inline]
    pub fn push_null(&mut self) -> Result<()> {
        self.push_nulls(1)
    }

    #[inline(always)]
    pub fn push_nulls(&mut self, count: usize) -> Result<()> {
        match &mut self.values {
            Values::Integers(values, _) => values.extend(repeat_n(0, count)),
            Values::Reals(values) => values.extend(repeat_n(0.0, count)),
            Values::Doubles(values) => values.extend(repeat_n(0.0, count)),
            Values::Decimals(values) => values.extend(repeat_n(0, count)),
            Values::Bytes(ends, _) => ends.0.extend(repeat_n(ends.last() as i32, count)),
            Values::Lists(ends, children) => (0..count).try_for_each(|_| {
                if let Type::Vector(size) = self.kind {
                    (0..size).try_for_each(|_| children[0].push(Scalar::Real(0.0)))?;
                }
                ends.push(children[0].len()).ok_or_else(too_large)
            })?,
            Values::Structs(fields) => fields.push_nulls(count),
        }
        self.valid.extend(repeat_n(false, count));
        Ok(())
    }

    /// Adds an array, vector or map, whose contents `fill` gives.
    pub fn push_list(&mut self, fill: impl FnOnce(&mut List) -> Result<()>) -> Result<()> {
        let Values::Lists(ends, children) = &mut self.values else {
            return Err(self.conversion_error(Scalar::Unrepresentable("a list")));
        };
        let room = LIST_BYTES_MAX / children.iter().map(|child| width(&child.kind)).sum::<usize>();
        fill(&mut List { children, room })?;
        if let (Type::Vector(size), Values::Reals(numbers)) = (&self.kind, &children[0].values) {
            let (numbers, valid) = (&numbers[ends.last()..], &children[0].valid[ends.last()..]);
            if numbers.len() != usize::from(*size) || valid.contains(&false) || !numbers.iter().all(|n| n.is_finite()) {
                bail!(
                    Invalid,
                    "a list of {} is not a valid {} (it takes {size} finite numbers)",
                    valid.len(),
                    self.kind
                );
            }
        }
        ends.push(children[0].len()).ok_or_else(too_large)?;
        self.valid.push(true);
        Ok(())
    }

    /// Adds a struct: `fill` adds one row to its fields.
    pub fn push_struct(&mut self, fill: impl FnOnce(&mut StructBuilder) -> Result<()>) -> Result<()> {
        let Values::Structs(fields) = &mut self.values else {
            return Err(self.conversion_error(Scalar::Unrepresentable("a record")));
        };
        fill(fields)?;
        self.valid.push(true);
        Ok(())
    }

    #[cold]
    pub fn conversion_error(&self, value: Scalar) -> Error {
        let text = value.to_string();
        let mut shown: String = text.chars().take(SHOWN_CHARS_MAX).collect();
        let cut = if shown.len() < text.len() { "…" } else { "" };
        if matches!(value, Scalar::Text(_)) {
            shown = format!("{shown:?}");
        }
        let hint = match (&self.kind, value) {
            (Type::Time | Type::Timestamp | Type::TimestampTz, _) if value.double().is_some() => {
                "; set timestamp_unit to what the number counts"
            }
            (Type::Decimal { .. }, Scalar::Text(_)) if value.double().is_none() && self.conversion.debezium => {
                "; if it is base64, set decimal_encoding = 'base64'"
            }
            _ => "",
        };
        err!(Invalid, "{shown}{cut} is not a valid {}{hint}", self.kind)
    }

    /// Keeps the first `len` values, and drops the others and any part of one.
    pub fn truncate(&mut self, len: usize) {
        self.valid.truncate(len);
        match &mut self.values {
            Values::Integers(values, _) => values.truncate(len),
            Values::Reals(values) => values.truncate(len),
            Values::Doubles(values) => values.truncate(len),
            Values::Decimals(values) => values.truncate(len),
            Values::Bytes(ends, bytes) => bytes.truncate(ends.truncate(len)),
            Values::Lists(ends, children) => {
                let items = ends.truncate(len);
                children.iter_mut().for_each(|child| child.truncate(items));
            }
            Values::Structs(fields) => fields.truncate(len),
        }
    }

    /// Gives the values as Arrow, and starts anew.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let (valid, to) = (renew(&mut self.valid), self.kind.to_arrow());
        let nulls = valid
            .contains(&false)
            .then(|| NullBuffer::from(BooleanBuffer::collect_bool(valid.len(), |row| valid[row])));
        let finish_all = |children: &mut [Self]| children.iter_mut().map(Self::finish).collect::<Result<Vec<_>>>();
        Ok(match (&mut self.values, to) {
            (Values::Integers(values, _), to) => narrow(renew(values), nulls, to),
            (Values::Reals(values), _) => Arc::new(Float32Array::new(renew(values).into(), nulls)),
            (Values::Doubles(values), _) => Arc::new(Float64Array::new(renew(values).into(), nulls)),
            (Values::Decimals(values), to) => {
                Arc::new(Decimal128Array::new(renew(values).into(), nulls).with_data_type(to))
            }
            (Values::Bytes(ends, bytes), DataType::Utf8) => {
                Arc::new(StringArray::try_new(ends.finish(), renew(bytes).into(), nulls)?)
            }
            (Values::Bytes(ends, bytes), _) => {
                Arc::new(BinaryArray::try_new(ends.finish(), renew(bytes).into(), nulls)?)
            }
            (Values::Lists(ends, children), DataType::List(item)) => {
                Arc::new(ListArray::try_new(item, ends.finish(), children[0].finish()?, nulls)?)
            }
            (Values::Lists(ends, children), DataType::FixedSizeList(item, size)) => {
                ends.truncate(0);
                Arc::new(FixedSizeListArray::try_new(item, size, children[0].finish()?, nulls)?)
            }
            (Values::Lists(ends, children), DataType::Map(entry, sorted)) => {
                let DataType::Struct(pair) = entry.data_type() else { bail!(Internal, "a map's entry is no pair") };
                let entries = StructArray::try_new(pair.clone(), finish_all(children)?, None)?;
                Arc::new(MapArray::try_new(entry, ends.finish(), entries, nulls, sorted)?)
            }
            (Values::Structs(fields), DataType::Struct(arrow)) => {
                Arc::new(StructArray::try_new(arrow, fields.finish()?, nulls)?)
            }
            (_, to) => bail!(Internal, "{to} is not the Arrow form of {}", self.kind),
        })
    }
}

/// Takes the values, and leaves room for about as many: the next batch is likely to be like this one.
fn renew<T>(values: &mut Vec<T>) -> Vec<T> {
    std::mem::replace(values, Vec::with_capacity(values.len() + values.len() / 8))
}

fn too_large() -> Error {
    err!(Invalid, "there are too many items for one batch")
}

/// About how many bytes a NULL of this type takes.
fn width(kind: &Type) -> usize {
    match kind {
        Type::Vector(size) => 8 + 5 * usize::from(*size),
        Type::Struct(fields) => 1 + fields.iter().map(|(_, kind)| width(kind)).sum::<usize>(),
        _ => 8,
    }
}

/// Integers that are known to fit, in their type's own width.
fn narrow(values: Vec<i64>, nulls: Option<NullBuffer>, to: DataType) -> ArrayRef {
    fn to_type<T: ArrowPrimitiveType>(values: Vec<i64>, nulls: Option<NullBuffer>) -> PrimitiveArray<T> {
        PrimitiveArray::new(values.into_iter().map(|value| T::Native::usize_as(value as usize)).collect(), nulls)
    }
    match to {
        DataType::Boolean => {
            Arc::new(BooleanArray::new(BooleanBuffer::collect_bool(values.len(), |row| values[row] != 0), nulls))
        }
        DataType::Int8 => Arc::new(to_type::<Int8Type>(values, nulls)),
        DataType::Int16 => Arc::new(to_type::<Int16Type>(values, nulls)),
        DataType::Int32 => Arc::new(to_type::<Int32Type>(values, nulls)),
        DataType::UInt8 => Arc::new(to_type::<UInt8Type>(values, nulls)),
        DataType::UInt16 => Arc::new(to_type::<UInt16Type>(values, nulls)),
        DataType::UInt32 => Arc::new(to_type::<UInt32Type>(values, nulls)),
        DataType::Date32 => Arc::new(to_type::<Date32Type>(values, nulls)),
        DataType::UInt64 => {
            Arc::new(PrimitiveArray::<UInt64Type>::new(values.into_iter().map(i64::cast_unsigned).collect(), nulls))
        }
        DataType::Time64(_) => Arc::new(PrimitiveArray::<Time64MicrosecondType>::new(values.into(), nulls)),
        DataType::Timestamp(..) => {
            Arc::new(PrimitiveArray::<TimestampMicrosecondType>::new(values.into(), nulls).with_data_type(to))
        }
        _ => Arc::new(PrimitiveArray::<Int64Type>::new(values.into(), nulls)),
    }
}
