//! Builds Arrow columns value by value, and accepts only values that the column's type can hold.
//!
//! Unlike Arrow's builders these can be truncated, which is how a bad record is rolled back. After any error, a builder
//! may hold part of a value, and must be truncated. The methods named `try_…` serve the JSON fast path: they build no
//! error message.
//!
//! A struct column holds a [`StructBuilder`], which holds a [`ColumnBuilder`] for each field, so the two share a
//! module.

use std::iter::repeat_n;
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow_array::{ArrayRef, Decimal128Array, Float32Array, Float64Array, StructArray, new_null_array};
use arrow_schema::DataType;
use serde::de::IgnoredAny;
use ticklane_core::projection::Projection;
use ticklane_core::schema::{Type, UuidText, excerpt};
use ticklane_core::{Error, Result, bail, err};

use super::arrays::{Offsets, byte_array, integer_array, list_array, null_buffer, take_buffer};
use super::dialect::Dialect;
use super::field_names::{FieldNames, NameMatch};
use super::scalar::Scalar;
use super::time_unit::TimeUnit;
use super::{infinity, placeholder};

/// NULLs take memory, so a short record could otherwise fill it with an array of wide ones.
const LIST_BYTES_MAX: usize = 64 << 20;

/// How to interpret values that do not describe themselves.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ConversionOptions {
    pub dialect: Dialect,
    pub is_debezium: bool,
    pub timestamp_unit: Option<TimeUnit>,
    pub has_base64_decimals: bool,
}

/// Builds one column, or one field or item within a nested column.
pub(crate) struct ColumnBuilder {
    pub data_type: Type,
    pub options: ConversionOptions,
    /// If not, it is given no values, and its struct makes it all NULL.
    is_read: bool,
    /// If not, it is NULL in Debezium's deletes, whose other columns hold fillers that need not fit their types.
    pub is_read_by_deletes: bool,
    /// The rows that are NULL because Debezium has left their values out.
    unchanged: Vec<usize>,
    valid: Vec<bool>,
    values: Values,
}

enum Values {
    /// Booleans, integers of every width, dates and times, with the range that the type holds.
    Integers(Vec<i64>, RangeInclusive<i128>),
    Reals(Vec<f32>),
    Doubles(Vec<f64>),
    Decimals(Vec<i128>),
    Bytes(Offsets, Vec<u8>),
    /// An array or vector has one child, and a map two.
    Lists(Offsets, Vec<ColumnBuilder>),
    Structs(StructBuilder),
}

impl ColumnBuilder {
    pub fn new(data_type: &Type, options: ConversionOptions) -> Self {
        let integers = |min: i64, max: u64| Values::Integers(Vec::new(), min.into()..=max.into());
        let lists = |children: &[&Type]| {
            Values::Lists(Offsets::new(), children.iter().map(|child| Self::new(child, options)).collect())
        };
        let values = match data_type {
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
            Type::Text | Type::Json | Type::Uuid | Type::Bytes => Values::Bytes(Offsets::new(), Vec::new()),
            Type::Vector(_) => lists(&[&Type::Float32]),
            Type::Array(item) => lists(&[item]),
            Type::Map(key, value) => lists(&[key, value]),
            Type::Struct(fields) => {
                let fields = fields.iter().map(|(name, data_type)| (name.as_str(), data_type));
                Values::Structs(StructBuilder::new("field", fields, options))
            }
        };
        Self {
            data_type: data_type.clone(),
            options,
            is_read: true,
            is_read_by_deletes: true,
            unchanged: Vec::new(),
            valid: Vec::new(),
            values,
        }
    }

    fn len(&self) -> usize {
        self.valid.len()
    }

    pub fn is_struct(&self) -> bool {
        matches!(self.values, Values::Structs(_))
    }

    pub fn is_nested(&self) -> bool {
        matches!(self.values, Values::Lists(..) | Values::Structs(_))
    }

    /// Converts a value to the column's type, and appends it.
    #[inline]
    pub fn push(&mut self, value: Scalar) -> Result<()> {
        match value {
            Scalar::Null => return self.push_null(),
            Scalar::Text(text) if self.options.is_debezium => check_available(text.as_bytes())?,
            Scalar::Bytes(bytes) if self.options.is_debezium => check_available(bytes)?,
            _ => {}
        }
        self.push_converted(value).or_else(|| self.push_nearest(value)).ok_or_else(|| self.conversion_error(value))?;
        self.valid.push(true);
        Ok(())
    }

    #[cold]
    fn push_nearest(&mut self, value: Scalar) -> Option<()> {
        let Dialect::Record = self.options.dialect else { return None };
        self.push_converted(infinity::nearest(value, &self.data_type, self.options.is_debezium)?)
    }

    /// Lets `push` append a column's value in one of Debezium's changes, unless that is a filler or a placeholder.
    pub fn push_changed(
        &mut self,
        is_delete: bool,
        is_placeholder: bool,
        push: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if is_delete && !self.is_read_by_deletes {
            return self.push_null();
        }
        if is_placeholder {
            self.unchanged.push(self.len());
            return self.push_null();
        }
        push(self)
    }

    /// Sets the unit of the times that are numbers, at any depth.
    pub fn set_timestamp_unit(&mut self, unit: TimeUnit) {
        self.options.timestamp_unit = Some(unit);
        if let Values::Lists(_, children) | Values::Structs(StructBuilder { builders: children, .. }) = &mut self.values
        {
            for child in children {
                child.set_timestamp_unit(unit);
            }
        }
    }

    #[inline]
    fn push_converted(&mut self, value: Scalar) -> Option<()> {
        let ConversionOptions { dialect, timestamp_unit, .. } = self.options;
        match (&mut self.values, &self.data_type) {
            (Values::Integers(values, range), data_type) => values.push(match data_type {
                Type::Boolean => value.boolean(dialect)?.into(),
                Type::Date => value.date(dialect)?,
                Type::Time => value.time(dialect, timestamp_unit)?,
                Type::Timestamp | Type::TimestampTz => value.timestamp(dialect, timestamp_unit)?,
                _ => value.integer(dialect).filter(|integer| range.contains(integer))? as i64,
            }),
            (Values::Reals(values), _) => values.push(value.real(dialect)?),
            (Values::Doubles(values), _) => values.push(value.double(dialect)?),
            (Values::Decimals(values), &Type::Decimal { precision, scale }) => {
                values.push(value.decimal(dialect, precision, scale)?);
            }
            (Values::Bytes(offsets, bytes), Type::Uuid) => {
                let uuid = match value {
                    Scalar::Text(text) => UuidText::parse(text)?,
                    Scalar::Bytes(given) => UuidText::from_bytes(given)?,
                    _ => return None,
                };
                bytes.extend_from_slice(uuid.as_ref().as_bytes());
                offsets.push(bytes.len())?;
            }
            (Values::Bytes(offsets, bytes), data_type) => {
                match (value, data_type) {
                    (Scalar::Text(text), Type::Json) if serde_json::from_str::<IgnoredAny>(text).is_err() => {
                        return None;
                    }
                    (Scalar::Text(text), _) => bytes.extend_from_slice(text.as_bytes()),
                    (Scalar::Bytes(given), Type::Bytes) => bytes.extend_from_slice(given),
                    (Scalar::Bytes(given), _) => return self.push_converted(Scalar::Text(str::from_utf8(given).ok()?)),
                    (Scalar::Unrepresentable(_), _) | (_, Type::Bytes) => return None,
                    (_, Type::Json) => value.write_json(bytes),
                    _ => value.write(bytes),
                }
                offsets.push(bytes.len())?;
            }
            _ => return None,
        }
        Some(())
    }

    /// Whether the column takes any text unchecked.
    #[inline]
    pub fn takes_any_text(&self) -> bool {
        matches!(self.data_type, Type::Text) && !self.options.is_debezium
    }

    /// Appends the text that `fill` writes, to a column that [takes any](Self::takes_any_text). On `false`, nothing was
    /// appended.
    #[inline]
    pub fn try_push_text(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> bool {
        let Values::Bytes(offsets, bytes) = &mut self.values else { return false };
        if fill(bytes).is_none() || offsets.push(bytes.len()).is_none() {
            bytes.truncate(offsets.last());
            return false;
        }
        self.valid.push(true);
        true
    }

    /// Appends a record's text to a timestamp column. On `false`, nothing was appended.
    #[inline]
    pub fn try_push_timestamp(&mut self, text: &str) -> bool {
        let (Values::Integers(values, _), Type::Timestamp | Type::TimestampTz) = (&mut self.values, &self.data_type)
        else {
            return false;
        };
        let Some(micros) = Scalar::Text(text).timestamp(Dialect::Record, self.options.timestamp_unit) else {
            return false;
        };
        values.push(micros);
        self.valid.push(true);
        true
    }

    /// Appends an integer to an integer column that it fits. On `false`, nothing was appended.
    #[inline]
    pub fn try_push_integer(&mut self, integer: i64) -> bool {
        let needs_conversion =
            matches!(self.data_type, Type::Boolean | Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz);
        let Values::Integers(values, range) = &mut self.values else { return false };
        if needs_conversion || !range.contains(&integer.into()) {
            return false;
        }
        values.push(integer);
        self.valid.push(true);
        true
    }

    #[inline]
    pub fn try_push_struct(&mut self, fill: impl FnOnce(&mut StructBuilder) -> Option<()>) -> Option<()> {
        let Values::Structs(fields) = &mut self.values else { return None };
        fill(fields)?;
        self.valid.push(true);
        Some(())
    }

    #[inline]
    pub fn push_null(&mut self) -> Result<()> {
        self.push_nulls(1)
    }

    #[inline(always)]
    fn push_nulls(&mut self, count: usize) -> Result<()> {
        match &mut self.values {
            Values::Integers(values, _) => values.extend(repeat_n(0, count)),
            Values::Reals(values) => values.extend(repeat_n(0.0, count)),
            Values::Doubles(values) => values.extend(repeat_n(0.0, count)),
            Values::Decimals(values) => values.extend(repeat_n(0, count)),
            Values::Bytes(offsets, _) => offsets.push_empty(count),
            Values::Lists(offsets, children) => push_null_lists(&self.data_type, offsets, &mut children[0], count)?,
            Values::Structs(fields) => fields.push_null_rows(count),
        }
        self.valid.extend(repeat_n(false, count));
        Ok(())
    }

    /// Appends an array, vector or map, whose contents `fill` adds.
    pub fn push_list(&mut self, fill: impl FnOnce(&mut ListBuilder) -> Result<()>) -> Result<()> {
        let Values::Lists(offsets, children) = &mut self.values else {
            return Err(self.conversion_error(Scalar::Unrepresentable("a list")));
        };
        let item_bytes: usize = children.iter().map(|child| null_bytes(&child.data_type)).sum();
        fill(&mut ListBuilder { children, items_left: LIST_BYTES_MAX / item_bytes })?;
        if let (vector @ Type::Vector(size), Values::Reals(numbers)) = (&self.data_type, &children[0].values) {
            let numbers = &numbers[offsets.last()..];
            let has_nulls = children[0].valid[offsets.last()..].contains(&false);
            if numbers.len() != usize::from(*size) || has_nulls || !numbers.iter().all(|n| n.is_finite()) {
                bail!(Invalid, "a list of {} is not a valid {vector} (it takes {size} finite numbers)", numbers.len());
            }
        }
        offsets.push(children[0].len()).ok_or_else(too_many_items)?;
        self.valid.push(true);
        Ok(())
    }

    /// Appends a struct: `fill` adds one row to its fields.
    pub fn push_struct(&mut self, fill: impl FnOnce(&mut StructBuilder) -> Result<()>) -> Result<()> {
        let Values::Structs(fields) = &mut self.values else {
            return Err(self.conversion_error(Scalar::Unrepresentable("a record")));
        };
        fill(fields)?;
        self.valid.push(true);
        Ok(())
    }

    /// The error for a value that the column cannot hold, with the option that may help.
    #[cold]
    pub fn conversion_error(&self, value: Scalar) -> Error {
        let text = value.to_string();
        let (start, ellipsis) = excerpt(&text);
        let shown = if matches!(value, Scalar::Text(_)) { format!("{start:?}") } else { start.to_owned() };
        let is_number = value.double(Dialect::Record).is_some();
        let hint = match (self.options.dialect, &self.data_type, value) {
            (Dialect::Record, Type::Time | Type::Timestamp | Type::TimestampTz, _) if is_number => {
                "; set timestamp_unit to what the number counts"
            }
            (_, Type::Decimal { .. }, Scalar::Text(_)) if !is_number && self.options.is_debezium => {
                "; if it is base64, set decimal_encoding = 'base64'"
            }
            _ => "",
        };
        err!(Invalid, "{shown}{ellipsis} is not a valid {}{hint}", self.data_type)
    }

    /// Keeps the first `len` values. It drops the others, and any incomplete one.
    fn truncate(&mut self, len: usize) {
        self.valid.truncate(len);
        self.unchanged.truncate(self.unchanged.partition_point(|&row| row < len));
        match &mut self.values {
            Values::Integers(values, _) => values.truncate(len),
            Values::Reals(values) => values.truncate(len),
            Values::Doubles(values) => values.truncate(len),
            Values::Decimals(values) => values.truncate(len),
            Values::Bytes(offsets, bytes) => bytes.truncate(offsets.truncate(len)),
            Values::Lists(offsets, children) => {
                let items = offsets.truncate(len);
                for child in children {
                    child.truncate(items);
                }
            }
            Values::Structs(fields) => fields.truncate(len),
        }
    }

    /// Returns the values as an Arrow array, and resets the builder.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let nulls = null_buffer(&take_buffer(&mut self.valid));
        Ok(match (&mut self.values, self.data_type.to_arrow()) {
            (Values::Integers(values, _), to) => integer_array(take_buffer(values), nulls, to),
            (Values::Reals(values), _) => Arc::new(Float32Array::new(take_buffer(values).into(), nulls)),
            (Values::Doubles(values), _) => Arc::new(Float64Array::new(take_buffer(values).into(), nulls)),
            (Values::Decimals(values), to) => {
                Arc::new(Decimal128Array::new(take_buffer(values).into(), nulls).with_data_type(to))
            }
            (Values::Bytes(offsets, bytes), to) => byte_array(offsets.finish(), take_buffer(bytes), nulls, &to)?,
            (Values::Lists(offsets, children), to) => {
                let children = children.iter_mut().map(Self::finish).collect::<Result<_>>()?;
                list_array(offsets.finish(), children, nulls, to)?
            }
            (Values::Structs(fields), DataType::Struct(arrow_fields)) => {
                Arc::new(StructArray::try_new(arrow_fields, fields.finish()?, nulls)?)
            }
            (Values::Structs(_), to) => bail!(Internal, "{to} is not the Arrow form of {}", self.data_type),
        })
    }
}

/// Adds the items of one array or vector, or the entries of one map.
pub(crate) struct ListBuilder<'a> {
    children: &'a mut [ColumnBuilder],
    items_left: usize,
}

impl ListBuilder<'_> {
    /// The builder to which the next item, or the next key of a map, must be pushed.
    pub fn next_item(&mut self) -> Result<&mut ColumnBuilder> {
        self.items_left = self.items_left.checked_sub(1).ok_or_else(|| err!(Invalid, "there are too many items"))?;
        Ok(&mut self.children[0])
    }

    /// The builder to which the value of a map's last key must be pushed.
    pub fn map_value(&mut self) -> &mut ColumnBuilder {
        &mut self.children[1]
    }
}

/// Builds the columns of a batch, or the fields of a struct, row by row. A field that a row does not set is NULL.
pub(crate) struct StructBuilder {
    names: FieldNames,
    builders: Vec<ColumnBuilder>,
    len: usize,
    /// How many of the last rows are all NULL, and not yet in the builders.
    pending_null_rows: usize,
}

impl StructBuilder {
    /// `noun` is what error messages call a field.
    pub fn new<'a>(
        noun: &'static str,
        fields: impl Iterator<Item = (&'a str, &'a Type)>,
        options: ConversionOptions,
    ) -> Self {
        let (names, builders) =
            fields.map(|(name, data_type)| (name.to_owned(), ColumnBuilder::new(data_type, options))).unzip();
        Self { names: FieldNames::new(noun, names), builders, len: 0, pending_null_rows: 0 }
    }

    /// Ignores the values of the fields outside `projection`, which are then NULL. The builder must be empty.
    pub fn project(&mut self, projection: &Projection) {
        for (name, builder) in self.names.iter().zip(&mut self.builders) {
            builder.is_read = projection.field(name).is_some();
            if let (Some(read), Values::Structs(fields)) = (projection.field(name), &mut builder.values) {
                fields.project(read);
            }
        }
    }

    /// The number of complete rows.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The number of fields.
    pub fn width(&self) -> usize {
        self.builders.len()
    }

    pub fn has_field(&self, name: &str) -> bool {
        !matches!(self.names.look_up(name), NameMatch::None)
    }

    pub fn field_mut(&mut self, name: &str) -> Option<&mut ColumnBuilder> {
        let (NameMatch::Exact(index) | NameMatch::IgnoringCase(index)) = self.names.look_up(name) else { return None };
        Some(&mut self.builders[index])
    }

    /// Removes and returns the row and the field of each value that Debezium has left out.
    pub fn take_unchanged(&mut self) -> Vec<(usize, usize)> {
        let builders = self.builders.iter_mut().enumerate();
        builders.flat_map(|(field, builder)| builder.unchanged.drain(..).map(move |row| (row, field))).collect()
    }

    /// Appends a row, whose values `fill` sets.
    #[inline]
    pub fn push_row(&mut self, fill: impl FnOnce(&mut RowBuilder) -> Result<()>) -> Result<()> {
        self.flush_null_rows()?;
        let mut row = RowBuilder { fields: self, position: 0, deferred_errors: Vec::new() };
        fill(&mut row)?;
        if let Some((index, error)) = row.deferred_errors.pop() {
            return Err(self.names.locate(index, error));
        }
        self.end_row()
    }

    #[inline]
    pub fn try_push_row(&mut self, fill: impl FnOnce(&mut RowBuilder) -> Option<()>) -> Option<()> {
        self.flush_null_rows().ok()?;
        fill(&mut RowBuilder { fields: self, position: 0, deferred_errors: Vec::new() })?;
        self.end_row().ok()
    }

    #[inline]
    fn end_row(&mut self) -> Result<()> {
        for builder in &mut self.builders {
            if builder.len() == self.len && builder.is_read {
                builder.push_null()?;
            }
        }
        self.len += 1;
        Ok(())
    }

    #[inline]
    fn push_null_rows(&mut self, count: usize) {
        self.len += count;
        self.pending_null_rows += count;
    }

    #[inline]
    fn flush_null_rows(&mut self) -> Result<()> {
        let count = std::mem::take(&mut self.pending_null_rows);
        if count > 0 {
            for builder in self.builders.iter_mut().filter(|builder| builder.is_read) {
                builder.push_nulls(count)?;
            }
        }
        Ok(())
    }

    /// Keeps the first `len` rows. It drops the others, and any incomplete one.
    pub fn truncate(&mut self, len: usize) {
        self.pending_null_rows = self.pending_null_rows.saturating_sub(self.len.saturating_sub(len));
        self.len = self.len.min(len);
        for builder in &mut self.builders {
            builder.truncate(len);
        }
    }

    /// Returns an Arrow array for each field, and resets the builder.
    pub fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.flush_null_rows()?;
        let len = std::mem::take(&mut self.len);
        let finish = |builder: &mut ColumnBuilder| {
            if builder.is_read { builder.finish() } else { Ok(new_null_array(&builder.data_type.to_arrow(), len)) }
        };
        self.builders.iter_mut().map(finish).collect()
    }
}

/// Sets the fields of one row.
pub(crate) struct RowBuilder<'a> {
    fields: &'a mut StructBuilder,
    /// How many names the record has given so far.
    position: usize,
    /// Errors under names that matched only by ignoring case, by field. One is dropped if the exact name follows.
    deferred_errors: Vec<(usize, Error)>,
}

impl RowBuilder<'_> {
    /// Lets `push` add the value of the field that `name` refers to. An unknown name is ignored.
    #[inline]
    pub fn set(&mut self, name: &str, push: impl FnOnce(&mut ColumnBuilder) -> Result<()>) -> Result<()> {
        let found = self.fields.names.look_up_at(self.position, name);
        self.position += 1;
        let len = self.fields.len;
        match found {
            NameMatch::IgnoringCase(index) if !self.fields.builders[index].is_read => {}
            NameMatch::Exact(index) => {
                if !self.deferred_errors.is_empty() {
                    self.deferred_errors.retain(|(field, _)| *field != index);
                }
                return self.set_at(index, push);
            }
            NameMatch::IgnoringCase(index) if self.fields.builders[index].len() == len => {
                let builder = &mut self.fields.builders[index];
                if let Err(error) = push(builder) {
                    builder.truncate(len);
                    builder.push_null()?;
                    self.deferred_errors.push((index, error));
                }
            }
            NameMatch::IgnoringCase(_) | NameMatch::None => {}
        }
        Ok(())
    }

    /// Lets `push` add the value of the field at `index`. It replaces a value that was set before.
    #[inline]
    pub fn set_at(&mut self, index: usize, push: impl FnOnce(&mut ColumnBuilder) -> Result<()>) -> Result<()> {
        let builder = &mut self.fields.builders[index];
        if !builder.is_read {
            return Ok(());
        }
        if builder.len() > self.fields.len {
            builder.truncate(self.fields.len);
        }
        push(builder).map_err(|error| self.fields.names.locate(index, error))
    }

    /// The field that the record's next name refers to.
    #[inline]
    pub fn field(&mut self, name: &str) -> FieldSlot<'_> {
        let found = self.fields.names.look_up_at(self.position, name);
        self.next_slot(found)
    }

    /// The name that is likely to come next.
    #[inline]
    pub fn expected_name(&self) -> Option<&str> {
        self.fields.names.cached(self.position).map(|(name, _)| name)
    }

    /// Like [`field`](Self::field), for a next name that is the expected one.
    #[inline]
    pub fn expected_field(&mut self) -> Option<FieldSlot<'_>> {
        let (_, found) = self.fields.names.cached(self.position)?;
        Some(self.next_slot(found))
    }

    #[inline]
    fn next_slot(&mut self, found: NameMatch) -> FieldSlot<'_> {
        self.position += 1;
        let (NameMatch::Exact(index) | NameMatch::IgnoringCase(index)) = found else { return FieldSlot::Ignored };
        let builder = &mut self.fields.builders[index];
        match builder.is_read {
            false => FieldSlot::Ignored,
            true if builder.len() == self.fields.len => FieldSlot::Vacant(builder),
            true => FieldSlot::Occupied,
        }
    }
}

/// The state of a named field in the row that is being built.
pub(crate) enum FieldSlot<'a> {
    Vacant(&'a mut ColumnBuilder),
    Occupied,
    /// No field has that name, or that field is not read.
    Ignored,
}

fn push_null_lists(data_type: &Type, offsets: &mut Offsets, items: &mut ColumnBuilder, count: usize) -> Result<()> {
    // In Arrow, even a NULL vector has its items.
    let size = if let Type::Vector(size) = data_type { *size } else { 0 };
    for _ in 0..count {
        for _ in 0..size {
            items.push(Scalar::Real(0.0))?;
        }
        offsets.push(items.len()).ok_or_else(too_many_items)?;
    }
    Ok(())
}

/// Rejects Debezium's placeholder inside a value, where it would overwrite the true one.
fn check_available(value: &[u8]) -> Result<()> {
    if value == placeholder::TEXT.as_bytes() {
        bail!(Invalid, "the database left this value out of the change; set REPLICA IDENTITY FULL on its table");
    }
    Ok(())
}

fn too_many_items() -> Error {
    err!(Invalid, "there are too many items for one batch")
}

/// About how many bytes a NULL of this type takes.
fn null_bytes(data_type: &Type) -> usize {
    match data_type {
        Type::Vector(size) => 8 + 5 * usize::from(*size),
        Type::Struct(fields) => 1 + fields.iter().map(|(_, field)| null_bytes(field)).sum::<usize>(),
        _ => 8,
    }
}
