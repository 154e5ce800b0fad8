//! Columns to encoded rows. The rows' lengths are summed first, and then each column is written in one pass.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use arrow_cast::cast;
use arrow_data::ArrayData;
use arrow_schema::DataType;

use super::{Encoded, TIME_BYTES, VALUE, encoded_as, sign_bit};
use crate::plan::SortOrder;
use crate::{Result, bail};

/// A column that is ready to be written.
enum PreparedColumn {
    /// Values of one width, with that width.
    Fixed(ArrayData, usize),
    /// Strings with no zero byte.
    Strings(BinaryArray),
    /// Values that are already encoded, apart from their tags.
    Encoded(Encoded),
}

impl PreparedColumn {
    fn of(column: &ArrayRef) -> Result<Self> {
        let data_type = column.data_type();
        if let Some(plain) = encoded_as(data_type) {
            return Self::of(&cast(column, &plain)?);
        }
        let list = |offsets: &OffsetBuffer<i32>, items: &dyn Array| {
            let first = offsets[0] as usize;
            let items = items.slice(first, offsets[offsets.len() - 1] as usize - first);
            let items = encode(std::slice::from_ref(&items), items.len())?;
            let mut prepared = Encoded::default();
            for bounds in offsets.windows(2) {
                for item in bounds[0] as usize..bounds[1] as usize {
                    prepared.bytes.push(1);
                    prepared.bytes.extend_from_slice(items.get(item - first));
                }
                prepared.push(&[0]);
            }
            Ok(Self::Encoded(prepared))
        };
        match (data_type, data_type.primitive_width()) {
            (_, Some(width)) => Ok(Self::Fixed(column.to_data(), width)),
            (DataType::Utf8, _) => Ok(Self::strings(column.as_string::<i32>().clone().into())),
            (DataType::Binary, _) => Ok(Self::strings(column.as_binary().clone())),
            (DataType::List(_), _) => list(column.as_list::<i32>().offsets(), column.as_list::<i32>().values()),
            (DataType::Map(..), _) => list(column.as_map().offsets(), column.as_map().entries()),
            (DataType::Struct(_), _) => Ok(Self::Encoded(encode(column.as_struct().columns(), column.len())?)),
            _ => bail!(Invalid, "a view cannot keep values of type {data_type}"),
        }
    }

    fn strings(strings: BinaryArray) -> Self {
        let offsets = strings.value_offsets();
        if !strings.value_data()[offsets[0] as usize..offsets[strings.len()] as usize].contains(&0) {
            return Self::Strings(strings);
        }
        let mut prepared = Encoded::default();
        for string in &strings {
            for &byte in string.unwrap_or_default() {
                prepared.bytes.push(byte);
                if byte == 0 {
                    prepared.bytes.push(0xff);
                }
            }
            prepared.push(&[0, 0]);
        }
        Self::Encoded(prepared)
    }

    /// A value of varying width, and how many zeros follow it.
    #[inline]
    fn get(&self, row: usize) -> (&[u8], usize) {
        match self {
            Self::Fixed(_, width) => (&[], *width),
            Self::Strings(strings) => (strings.value(row), 2),
            Self::Encoded(prepared) => (prepared.get(row), 0),
        }
    }
}

/// Encodes `rows` rows, ascending with NULL last.
pub fn encode(columns: &[ArrayRef], rows: usize) -> Result<Encoded> {
    encode_sorted(columns, &[], rows)
}

/// Encodes rows whose first columns sort by `orders`.
pub fn encode_sorted(columns: &[ArrayRef], orders: &[SortOrder], rows: usize) -> Result<Encoded> {
    let nulls = |column: &ArrayRef| column.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let columns =
        columns.iter().map(|column| Ok((PreparedColumn::of(column)?, nulls(column)))).collect::<Result<Vec<_>>>()?;
    let is_valid = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));

    // Until the end, `bounds[1 + row]` is first the row's length and then the offset of its next column.
    let fixed = columns
        .iter()
        .map(|(prepared, _)| if let PreparedColumn::Fixed(_, width) = prepared { 1 + width } else { 1 })
        .sum();
    let mut bounds = vec![fixed; rows + 1];
    bounds[0] = 0;
    let offsets = &mut bounds[1..];
    for (prepared, nulls) in columns.iter().filter(|(prepared, _)| !matches!(prepared, PreparedColumn::Fixed(..))) {
        for (row, length) in offsets.iter_mut().enumerate().filter(|(row, _)| is_valid(nulls, *row)) {
            let (value, zeros) = prepared.get(row);
            *length += value.len() + zeros;
        }
    }
    let mut total = 0;
    for offset in offsets.iter_mut() {
        total += std::mem::replace(offset, total);
    }
    let mut bytes = vec![0; total];

    for (number, (prepared, nulls)) in columns.iter().enumerate() {
        let order = orders.get(number).copied().unwrap_or_default();
        if let PreparedColumn::Fixed(data, width) = prepared {
            by_width!(*width, write_fixed(data, nulls.as_ref(), order, &mut bytes, offsets));
            continue;
        }
        for (row, offset) in offsets.iter_mut().enumerate() {
            let valid = is_valid(nulls, row);
            let (value, zeros) = if valid { prepared.get(row) } else { (&[][..], 0) };
            let cell = &mut bytes[*offset..][..1 + value.len() + zeros];
            cell[0] = tag(valid, order);
            cell[1..][..value.len()].copy_from_slice(value);
            if order.descending {
                for byte in &mut cell[1..] {
                    *byte = !*byte;
                }
            }
            *offset += cell.len();
        }
    }
    Ok(Encoded { bytes, bounds })
}

#[inline]
fn tag(valid: bool, order: SortOrder) -> u8 {
    if valid { VALUE } else { 2 * u8::from(!order.nulls_first) }
}

fn write_fixed<const N: usize>(
    data: &ArrayData,
    nulls: Option<&NullBuffer>,
    order: SortOrder,
    bytes: &mut [u8],
    offsets: &mut [usize],
) {
    let sign = sign_bit(data.data_type());
    let is_float = data.data_type().is_floating();
    let values = data.buffers()[0][data.offset() * N..].as_chunks::<N>().0;
    for (row, (offset, &(mut value))) in offsets.iter_mut().zip(values).enumerate() {
        let valid = nulls.is_none_or(|nulls| nulls.is_valid(row));
        let cell = &mut bytes[*offset..][..1 + N];
        cell[0] = tag(valid, order);
        if valid {
            value.reverse();
            let is_negative_float = is_float && value[0] >= 0x80;
            value[0] ^= if is_negative_float { 0 } else { sign };
            cell[1..].copy_from_slice(&if is_negative_float != order.descending { value.map(|b| !b) } else { value });
        }
        *offset += 1 + N;
    }
}

/// The encoding of a timestamp that is not NULL.
#[inline]
pub fn write_time(micros: i64) -> [u8; TIME_BYTES] {
    let mut cell = [VALUE; TIME_BYTES];
    cell[1..].copy_from_slice(&(micros ^ i64::MIN).to_be_bytes());
    cell
}
