//! The row codec: rows as byte strings that sort as the rows do.
//!
//! Saved state is keyed by these strings, so the encoding is frozen. That is why it is our own: `arrow-row` does the
//! same job, but may change its bytes in any release.
//!
//! Each column has a tag (1 for a value, 2 for NULL, 0 for NULL that sorts first) and then its value:
//!
//! | value | bytes |
//! | --- | --- |
//! | fixed width | big-endian, with the sign bit flipped; a negative float has all bits flipped; NULL has zeros |
//! | text, bytes | each 0 followed by 255, and then two zeros |
//! | list, map | each item after a 1, and then a 0 |
//! | struct | its fields |
//!
//! No row is a prefix of another, so the first columns of a row can serve as its key. A column that sorts
//! descending has its value's bits flipped, and cannot be decoded.

use std::ffi::CStr;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, ListArray, MapArray, StringArray, StructArray, UInt32Array, make_array,
    new_null_array,
};
use arrow_buffer::{MutableBuffer, NullBuffer, NullBufferBuilder, OffsetBuffer};
use arrow_cast::cast;
use arrow_data::ArrayData;
use arrow_schema::DataType;
use arrow_select::take::take;

use crate::plan::Order;
use crate::{Error, Result, bail, err};

/// The tag of a column that is not NULL.
const VALUE: u8 = 1;
/// The length of an encoded timestamp, with its tag.
pub const TIME_BYTES: usize = 9;

/// Encoded rows, in one buffer.
#[derive(Clone, Debug)]
pub struct Encoded {
    /// All rows, end to end.
    pub bytes: Vec<u8>,
    /// Where each row starts, and where the last one ends.
    pub bounds: Vec<usize>,
}

impl Default for Encoded {
    fn default() -> Self {
        Self { bytes: Vec::new(), bounds: vec![0] }
    }
}

impl Encoded {
    /// One row.
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.bounds[row]..self.bounds[row + 1]]
    }

    /// The rows in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.bounds.windows(2).map(|bounds| &self.bytes[bounds[0]..bounds[1]])
    }

    /// Ends the row that is being written with these bytes.
    #[inline]
    pub fn push(&mut self, row: &[u8]) {
        self.bytes.extend_from_slice(row);
        self.bounds.push(self.bytes.len());
    }
}

/// The type that a column is converted to for encoding, if it has no encoding of its own.
fn encoded_as(data_type: &DataType) -> Option<DataType> {
    use DataType as D;
    match data_type {
        D::Null | D::Boolean => Some(D::UInt8),
        D::LargeUtf8 | D::Utf8View => Some(D::Utf8),
        D::LargeBinary | D::BinaryView | D::FixedSizeBinary(_) => Some(D::Binary),
        D::LargeList(item) | D::FixedSizeList(item, _) => Some(D::List(item.clone())),
        D::Dictionary(_, values) => Some(DataType::clone(values)),
        _ => None,
    }
}

/// Whether values of this type can be encoded, which they must be for a view to keep them in its state.
// RENAME: can_encode
pub fn can_keep(data_type: &DataType) -> bool {
    match (encoded_as(data_type), data_type) {
        (Some(plain), _) => can_keep(&plain),
        (_, DataType::List(item) | DataType::Map(item, _)) => can_keep(item.data_type()),
        (_, DataType::Struct(fields)) => fields.iter().all(|field| can_keep(field.data_type())),
        _ => matches!(data_type, DataType::Utf8 | DataType::Binary) || data_type.primitive_width().is_some(),
    }
}

/// Calls a function that is generic over the width of a value.
macro_rules! by_width {
    ($width:expr, $function:ident($($argument:expr),*)) => {
        match $width {
            1 => $function::<1>($($argument),*),
            2 => $function::<2>($($argument),*),
            4 => $function::<4>($($argument),*),
            8 => $function::<8>($($argument),*),
            16 => $function::<16>($($argument),*),
            _ => $function::<32>($($argument),*),
        }
    };
}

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
pub fn encode_sorted(columns: &[ArrayRef], orders: &[Order], rows: usize) -> Result<Encoded> {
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
fn tag(valid: bool, order: Order) -> u8 {
    if valid { VALUE } else { 2 * u8::from(!order.nulls_first) }
}

fn sign_bit(data_type: &DataType) -> u8 {
    if data_type.is_unsigned_integer() { 0 } else { 0x80 }
}

fn write_fixed<const N: usize>(
    data: &ArrayData,
    nulls: Option<&NullBuffer>,
    order: Order,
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
        let length = CStr::from_bytes_until_nul(row).map_err(|_| truncated())?.count_bytes();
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

/// The encoding of a timestamp that is not NULL.
#[inline]
pub fn write_time(micros: i64) -> [u8; TIME_BYTES] {
    let mut cell = [VALUE; TIME_BYTES];
    cell[1..].copy_from_slice(&(micros ^ i64::MIN).to_be_bytes());
    cell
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

#[cfg(test)]
mod tests {
    use arrow_array::{Float64Array, record_batch};

    use super::*;
    use crate::schema::{Column, Type, convert};

    #[test]
    fn the_encoding_is_frozen() {
        let rows = record_batch!(("n", Int16, [Some(-2), None]), ("t", Utf8, [Some("a\0"), None])).unwrap();
        let encoded = encode(rows.columns(), 2).unwrap();
        assert_eq!(encoded.iter().collect::<Vec<_>>(), [&[1, 0x7f, 0xfe, 1, b'a', 0, 0xff, 0, 0][..], &[2, 0, 0, 2]]);
    }

    #[test]
    fn every_type_sorts_as_its_values_do_and_comes_back() {
        let pair = Type::Struct(vec![("a".into(), Type::Int8), ("b".into(), Type::Text)]);
        let ascending: [(Type, &[&str]); 10] = [
            (Type::Boolean, &["false", "true"]),
            (Type::Int64, &["-9223372036854775808", "-1", "0", "256"]),
            (Type::UInt32, &["0", "255", "4294967295"]),
            (Type::Decimal { precision: 38, scale: 2 }, &["-1e30", "-0.01", "7"]),
            (Type::Text, &["", "\0", "\0\0", "a", "a\0", "ab", "é"]),
            (Type::TimestampTz, &["1900-01-01T00:00:00Z", "2025-01-01T00:00:00Z"]),
            (Type::Vector(2), &["[-1, 5]", "[0, -5]"]),
            (Type::Array(Box::new(Type::Text)), &["[]", r#"[""]"#, r#"["", "a"]"#, "[null]"]),
            (Type::Array(Box::new(pair)), &[r#"[{"a": 1, "b": "x"}]"#, r#"[{"a": 1}, null]"#, "[null]"]),
            (Type::Map(Box::new(Type::Text), Box::new(Type::Int32)), &["{}", r#"{"a": 1, "b": null}"#]),
        ];
        let parsed = ascending.map(|(data_type, texts)| {
            let texts = StringArray::from_iter(texts.iter().map(Some).chain([None]));
            convert(&(Arc::new(texts) as ArrayRef), &Column::new("c", data_type, true)).unwrap()
        });
        let floats = [f64::NEG_INFINITY, -1.5, -0.0, 0.0, 5e-324, f64::NAN].map(Some).into_iter().chain([None]);
        for column in parsed.into_iter().chain([Arc::new(Float64Array::from_iter(floats)) as ArrayRef]) {
            for column in [column.slice(1, column.len() - 1), column.slice(column.len() - 1, 1), column] {
                let data_type = column.data_type();
                let columns = [column.clone(), column.clone()];
                let encoded = encode(&columns, column.len()).unwrap();
                assert!(encoded.iter().is_sorted_by(|a, b| a < b), "{data_type}");
                let descending =
                    encode_sorted(&columns, &[Order { descending: true, nulls_first: true }], column.len());
                assert!(descending.unwrap().iter().is_sorted_by(|a, b| a > b), "{data_type}");
                let types = [data_type.clone(), data_type.clone()];
                assert!(
                    encoded.iter().all(|row| prefix(&types[..1], row).unwrap().len() * 2 == row.len()),
                    "{data_type}"
                );
                assert_eq!(decode(&types, &mut encoded.iter().collect::<Vec<_>>()).unwrap(), columns);
            }
        }
    }
}
