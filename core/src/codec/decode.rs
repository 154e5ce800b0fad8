//! Encoded rows to columns. The rows may come from saved state, so one that is truncated is an error.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    ArrayRef, BinaryArray, ListArray, MapArray, StringArray, StructArray, UInt32Array, make_array, new_null_array,
};
use arrow_buffer::{MutableBuffer, NullBufferBuilder, OffsetBuffer};
use arrow_cast::cast;
use arrow_data::ArrayData;
use arrow_schema::DataType;
use arrow_select::take::take;

use super::{TIME_BYTES, VALUE, encoded_as, sign_bit};
use crate::{Error, Result, err};

#[cold]
fn truncated() -> Error {
    err!(Damaged, "a row in a view's state is truncated")
}

#[inline]
fn take_bytes<'a>(row: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    row.split_off(..length).ok_or_else(truncated)
}

/// Takes a string off `row`, and passes it to `piece`, split at its zero bytes.
#[inline]
fn read_string(row: &mut &[u8], mut piece: impl FnMut(&[u8])) -> Result<()> {
    loop {
        let length = memchr::memchr(0, row).ok_or_else(truncated)?;
        let escaped = take_bytes(row, length + 2)?;
        let is_escaped_zero = escaped[length + 1] != 0;
        piece(&escaped[..length + usize::from(is_escaped_zero)]);
        if !is_escaped_zero {
            return Ok(());
        }
    }
}

/// Takes one column off `row`, and returns its bytes.
fn skip<'a>(data_type: &DataType, row: &mut &'a [u8]) -> Result<&'a [u8]> {
    if let Some(width) = data_type.primitive_width() {
        return take_bytes(row, 1 + width);
    }
    if let Some(plain) = encoded_as(data_type) {
        return skip(&plain, row);
    }
    let whole = *row;
    let is_null = take_bytes(row, 1)? != [VALUE];
    match data_type {
        _ if is_null => {}
        DataType::List(item) | DataType::Map(item, _) => {
            while take_bytes(row, 1)? == [1] {
                skip(item.data_type(), row)?;
            }
        }
        DataType::Struct(fields) => {
            for field in fields {
                skip(field.data_type(), row)?;
            }
        }
        _ => read_string(row, |_| ())?,
    }
    Ok(&whole[..whole.len() - row.len()])
}

/// The bytes of the first columns of `row`, which have these types.
#[inline]
pub fn prefix<'a>(types: &[DataType], row: &'a [u8]) -> Result<&'a [u8]> {
    let mut rest = row;
    for data_type in types {
        skip(data_type, &mut rest)?;
    }
    Ok(&row[..row.len() - rest.len()])
}

/// The time in the column of `row` that follows columns of these types, unless it is NULL.
#[inline]
pub fn read_time(before: &[DataType], row: &[u8]) -> Result<Option<i64>> {
    let [tag, time @ ..] = *row[prefix(before, row)?.len()..].first_chunk::<TIME_BYTES>().ok_or_else(truncated)?;
    Ok((tag == VALUE).then(|| i64::from_be_bytes(time) ^ i64::MIN))
}

/// Decodes the first columns of `rows`, and leaves what follows them.
pub fn decode(types: &[DataType], rows: &mut [&[u8]]) -> Result<Vec<ArrayRef>> {
    types.iter().map(|data_type| decode_column(data_type, rows)).collect()
}

/// Decodes the first column of `rows`, and leaves what follows it.
pub fn decode_column(data_type: &DataType, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    if let Some(plain) = encoded_as(data_type) {
        let plain = decode_column(&plain, rows)?;
        return Ok(if data_type.is_null() { new_null_array(data_type, rows.len()) } else { cast(&plain, data_type)? });
    }
    if let Some(width) = data_type.primitive_width() {
        return by_width!(width, read_fixed(data_type, rows));
    }
    let mut nulls = NullBufferBuilder::new(rows.len());
    let mut offsets = Vec::with_capacity(rows.len() + 1);
    // Strings fill `bytes`, and nested types `items`.
    let mut bytes = Vec::new();
    let mut items = Vec::new();
    offsets.push(0);
    for row in rows {
        let valid = row.first() == Some(&VALUE);
        nulls.append(valid);
        match data_type {
            _ if !valid => _ = take_bytes(row, 1)?,
            DataType::Struct(_) => items.push(&skip(data_type, row)?[1..]),
            DataType::List(item) | DataType::Map(item, _) => {
                take_bytes(row, 1)?;
                while take_bytes(row, 1)? == [1] {
                    items.push(skip(item.data_type(), row)?);
                }
            }
            _ => {
                take_bytes(row, 1)?;
                read_string(row, |piece| bytes.extend_from_slice(piece))?;
            }
        }
        offsets.push(i32::try_from(bytes.len() + items.len()).map_err(|_| err!(Invalid, "a column is over 2 GB"))?);
    }
    let nulls = nulls.finish();
    let offsets = OffsetBuffer::new(offsets.into());
    Ok(match data_type {
        DataType::Utf8 => Arc::new(StringArray::try_new(offsets, bytes.into(), nulls)?),
        DataType::List(item) => {
            Arc::new(ListArray::try_new(item.clone(), offsets, decode_column(item.data_type(), &mut items)?, nulls)?)
        }
        DataType::Map(entry, sorted) => {
            let entries = decode_column(entry.data_type(), &mut items)?.as_struct().clone();
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, *sorted)?)
        }
        DataType::Struct(fields) => {
            let count = offsets.len() - 1;
            let indices = UInt32Array::new(offsets[..count].iter().map(|&at| at as u32).collect(), nulls.clone());
            let mut columns = Vec::new();
            for field in fields {
                columns.push(if items.is_empty() {
                    new_null_array(field.data_type(), count)
                } else {
                    take(&decode_column(field.data_type(), &mut items)?, &indices, None)?
                });
            }
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, count)?)
        }
        _ => Arc::new(BinaryArray::try_new(offsets, bytes.into(), nulls)?),
    })
}

fn read_fixed<const N: usize>(data_type: &DataType, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    let sign = sign_bit(data_type);
    let is_float = data_type.is_floating();
    let mut values = MutableBuffer::from_len_zeroed(rows.len() * N);
    let mut nulls = NullBufferBuilder::new(rows.len());
    for (row, value) in rows.iter_mut().zip(values.as_slice_mut().as_chunks_mut::<N>().0) {
        let cell = take_bytes(row, 1 + N)?;
        nulls.append(cell[0] == VALUE);
        if cell[0] == VALUE {
            let mut bits = [0; N];
            bits.copy_from_slice(&cell[1..]);
            if is_float && bits[0] < 0x80 {
                bits = bits.map(|byte| !byte);
            } else {
                bits[0] ^= sign;
            }
            bits.reverse();
            *value = bits;
        }
    }
    let data = ArrayData::builder(data_type.clone()).len(rows.len()).add_buffer(values.into()).nulls(nulls.finish());
    Ok(make_array(data.build()?))
}
