//! Rows as byte strings that sort as the rows do. State is filed by them, so the encoding is frozen.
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

const VALUE: u8 = 1;

/// Byte strings, end to end.
#[derive(Clone, Debug)]
pub struct Encoded {
    pub bytes: Vec<u8>,
    /// Where each starts, and where the last one ends.
    pub bounds: Vec<usize>,
}

impl Default for Encoded {
    fn default() -> Self {
        Self { bytes: Vec::new(), bounds: vec![0] }
    }
}

impl Encoded {
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.bounds[row]..self.bounds[row + 1]]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.bounds.windows(2).map(|bounds| &self.bytes[bounds[0]..bounds[1]])
    }

    #[inline]
    pub fn push(&mut self, row: &[u8]) {
        self.bytes.extend_from_slice(row);
        self.bounds.push(self.bytes.len());
    }
}

/// The type that a column is converted to for encoding, if it has no encoding of its own.
fn stand_in(kind: &DataType) -> Option<DataType> {
    use DataType as D;
    match kind {
        D::Null | D::Boolean => Some(D::UInt8),
        D::LargeUtf8 | D::Utf8View => Some(D::Utf8),
        D::LargeBinary | D::BinaryView | D::FixedSizeBinary(_) => Some(D::Binary),
        D::LargeList(item) | D::FixedSizeList(item, _) => Some(D::List(item.clone())),
        D::Dictionary(_, values) => Some(DataType::clone(values)),
        _ => None,
    }
}

/// Whether a view can keep values of this type in its state.
pub fn can_keep(kind: &DataType) -> bool {
    match (stand_in(kind), kind) {
        (Some(plain), _) => can_keep(&plain),
        (_, DataType::List(item) | DataType::Map(item, _)) => can_keep(item.data_type()),
        (_, DataType::Struct(fields)) => fields.iter().all(|field| can_keep(field.data_type())),
        _ => matches!(kind, DataType::Utf8 | DataType::Binary) || kind.primitive_width().is_some(),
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
enum Cells {
    Fixed(ArrayData, usize),
    /// Strings with no zero byte.
    Plain(BinaryArray),
    /// Whole values, apart from their tags.
    Written(Encoded),
}

impl Cells {
    fn of(column: &ArrayRef) -> Result<Self> {
        let kind = column.data_type();
        if let Some(plain) = stand_in(kind) {
            return Self::of(&cast(column, &plain)?);
        }
        let list = |offsets: &OffsetBuffer<i32>, items: &dyn Array| {
            let first = offsets[0] as usize;
            let items = items.slice(first, offsets[offsets.len() - 1] as usize - first);
            let (items, mut cells) = (encode(std::slice::from_ref(&items), items.len())?, Encoded::default());
            for bounds in offsets.windows(2) {
                for item in bounds[0] as usize..bounds[1] as usize {
                    cells.bytes.push(1);
                    cells.bytes.extend_from_slice(items.get(item - first));
                }
                cells.push(&[0]);
            }
            Ok(Self::Written(cells))
        };
        match (kind, kind.primitive_width()) {
            (_, Some(width)) => Ok(Self::Fixed(column.to_data(), width)),
            (DataType::Utf8, _) => Ok(Self::strings(column.as_string::<i32>().clone().into())),
            (DataType::Binary, _) => Ok(Self::strings(column.as_binary().clone())),
            (DataType::List(_), _) => list(column.as_list::<i32>().offsets(), column.as_list::<i32>().values()),
            (DataType::Map(..), _) => list(column.as_map().offsets(), column.as_map().entries()),
            (DataType::Struct(_), _) => Ok(Self::Written(encode(column.as_struct().columns(), column.len())?)),
            _ => bail!(Invalid, "a view cannot keep values of type {kind}"),
        }
    }

    fn strings(strings: BinaryArray) -> Self {
        let offsets = strings.value_offsets();
        if !strings.value_data()[offsets[0] as usize..offsets[strings.len()] as usize].contains(&0) {
            return Self::Plain(strings);
        }
        let mut cells = Encoded::default();
        for string in &strings {
            for &byte in string.unwrap_or_default() {
                cells.bytes.extend_from_slice(&[byte, 0xff][..1 + usize::from(byte == 0)]);
            }
            cells.push(&[0, 0]);
        }
        Self::Written(cells)
    }

    /// A value of varying width, and how many zeros follow it.
    #[inline]
    fn get(&self, row: usize) -> (&[u8], usize) {
        match self {
            Self::Fixed(_, width) => (&[], *width),
            Self::Plain(strings) => (strings.value(row), 2),
            Self::Written(cells) => (cells.get(row), 0),
        }
    }
}

/// Encodes `rows` rows, rising with NULL last.
pub fn encode(columns: &[ArrayRef], rows: usize) -> Result<Encoded> {
    encode_sorted(columns, &[], rows)
}

/// Encodes rows whose first columns sort by `orders`.
pub fn encode_sorted(columns: &[ArrayRef], orders: &[Order], rows: usize) -> Result<Encoded> {
    let nulls = |column: &ArrayRef| column.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    let columns = columns.iter().map(|column| Ok((Cells::of(column)?, nulls(column)))).collect::<Result<Vec<_>>>()?;
    let is_valid = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));

    // Until the end, `bounds[1 + row]` is first the row's length and then the place that it is written at.
    let fixed = columns.iter().map(|(cells, _)| if let Cells::Fixed(_, width) = cells { 1 + width } else { 1 }).sum();
    let mut bounds = vec![fixed; rows + 1];
    bounds[0] = 0;
    let places = &mut bounds[1..];
    for (cells, nulls) in columns.iter().filter(|(cells, _)| !matches!(cells, Cells::Fixed(..))) {
        for (row, length) in places.iter_mut().enumerate().filter(|(row, _)| is_valid(nulls, *row)) {
            let (value, zeros) = cells.get(row);
            *length += value.len() + zeros;
        }
    }
    let total = places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
    let mut bytes = vec![0; total];

    for (number, (cells, nulls)) in columns.iter().enumerate() {
        let order = orders.get(number).copied().unwrap_or_default();
        if let Cells::Fixed(data, width) = cells {
            by_width!(*width, write_fixed(data, nulls.as_ref(), order, &mut bytes, places));
            continue;
        }
        for (row, place) in places.iter_mut().enumerate() {
            let valid = is_valid(nulls, row);
            let (value, zeros) = if valid { cells.get(row) } else { (&[][..], 0) };
            let cell = &mut bytes[*place..][..1 + value.len() + zeros];
            cell[0] = tag(valid, order);
            cell[1..][..value.len()].copy_from_slice(value);
            if order.descending {
                cell[1..].iter_mut().for_each(|byte| *byte = !*byte);
            }
            *place += cell.len();
        }
    }
    Ok(Encoded { bytes, bounds })
}

#[inline]
fn tag(valid: bool, order: Order) -> u8 {
    if valid { VALUE } else { 2 * u8::from(!order.nulls_first) }
}

fn sign_bit(kind: &DataType) -> u8 {
    if kind.is_unsigned_integer() { 0 } else { 0x80 }
}

fn write_fixed<const N: usize>(
    data: &ArrayData,
    nulls: Option<&NullBuffer>,
    order: Order,
    bytes: &mut [u8],
    places: &mut [usize],
) {
    let (sign, is_float) = (sign_bit(data.data_type()), data.data_type().is_floating());
    let values = data.buffers()[0][data.offset() * N..].as_chunks::<N>().0;
    for (row, (place, &(mut value))) in places.iter_mut().zip(values).enumerate() {
        let (valid, cell) = (nulls.is_none_or(|nulls| nulls.is_valid(row)), &mut bytes[*place..][..1 + N]);
        cell[0] = tag(valid, order);
        if valid {
            value.reverse();
            let is_negative_float = is_float && value[0] >= 0x80;
            value[0] ^= if is_negative_float { 0 } else { sign };
            cell[1..].copy_from_slice(&if is_negative_float != order.descending { value.map(|b| !b) } else { value });
        }
        *place += 1 + N;
    }
}

#[cold]
fn cut_short() -> Error {
    err!(Damaged, "a row in a view's state is cut short")
}

#[inline]
fn next<'a>(row: &mut &'a [u8], length: usize) -> Result<&'a [u8]> {
    row.split_off(..length).ok_or_else(cut_short)
}

/// Takes a string off `row`, and gives it to `piece` in pieces.
#[inline]
fn read_string(row: &mut &[u8], mut piece: impl FnMut(&[u8])) -> Result<()> {
    loop {
        let length = CStr::from_bytes_until_nul(row).map_err(|_| cut_short())?.count_bytes();
        let part = next(row, length + 2)?;
        let goes_on = part[length + 1] != 0;
        piece(&part[..length + usize::from(goes_on)]);
        if !goes_on {
            return Ok(());
        }
    }
}

/// Takes one column off `row`, and gives its bytes.
fn skip<'a>(kind: &DataType, row: &mut &'a [u8]) -> Result<&'a [u8]> {
    if let Some(width) = kind.primitive_width() {
        return next(row, 1 + width);
    }
    if let Some(plain) = stand_in(kind) {
        return skip(&plain, row);
    }
    let whole = *row;
    match kind {
        _ if next(row, 1)? != [VALUE] => {}
        DataType::List(item) | DataType::Map(item, _) => {
            while next(row, 1)? == [1] {
                skip(item.data_type(), row)?;
            }
        }
        DataType::Struct(fields) => fields.iter().try_for_each(|field| skip(field.data_type(), row).map(drop))?,
        _ => read_string(row, |_| ())?,
    }
    Ok(&whole[..whole.len() - row.len()])
}

/// The bytes of the first columns of `row`, which have these types.
#[inline]
pub fn prefix<'a>(kinds: &[DataType], row: &'a [u8]) -> Result<&'a [u8]> {
    let mut rest = row;
    kinds.iter().try_for_each(|kind| skip(kind, &mut rest).map(drop))?;
    Ok(&row[..row.len() - rest.len()])
}

/// A time as it is encoded.
#[inline]
pub fn write_time(micros: i64) -> [u8; 9] {
    let mut cell = [VALUE; 9];
    cell[1..].copy_from_slice(&(micros ^ i64::MIN).to_be_bytes());
    cell
}

/// The time in the column of `row` that follows columns of these types, unless it is NULL.
#[inline]
pub fn read_time(before: &[DataType], row: &[u8]) -> Result<Option<i64>> {
    let [tag, time @ ..] = *row[prefix(before, row)?.len()..].first_chunk::<9>().ok_or_else(cut_short)?;
    Ok((tag == VALUE).then(|| i64::from_be_bytes(time) ^ i64::MIN))
}

/// Decodes the first columns of `rows`, and leaves what follows them.
pub fn decode(kinds: &[DataType], rows: &mut [&[u8]]) -> Result<Vec<ArrayRef>> {
    kinds.iter().map(|kind| decode_column(kind, rows)).collect()
}

pub fn decode_column(kind: &DataType, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    if let Some(plain) = stand_in(kind) {
        let plain = decode_column(&plain, rows)?;
        return Ok(if kind.is_null() { new_null_array(kind, rows.len()) } else { cast(&plain, kind)? });
    }
    if let Some(width) = kind.primitive_width() {
        return by_width!(width, read_fixed(kind, rows));
    }
    let (mut nulls, mut offsets) = (NullBufferBuilder::new(rows.len()), Vec::with_capacity(rows.len() + 1));
    let (mut bytes, mut items) = (Vec::new(), Vec::new());
    offsets.push(0);
    for row in rows {
        let valid = row.first() == Some(&VALUE);
        nulls.append(valid);
        match kind {
            DataType::Struct(_) if valid => items.push(&skip(kind, row)?[1..]),
            _ if next(row, 1)? != [VALUE] => {}
            DataType::List(item) | DataType::Map(item, _) => {
                while next(row, 1)? == [1] {
                    items.push(skip(item.data_type(), row)?);
                }
            }
            _ => read_string(row, |piece| bytes.extend_from_slice(piece))?,
        }
        offsets.push(i32::try_from(bytes.len() + items.len()).map_err(|_| err!(Invalid, "a column is over 2 GB"))?);
    }
    let (nulls, offsets) = (nulls.finish(), OffsetBuffer::new(offsets.into()));
    Ok(match kind {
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
            let places = UInt32Array::new(offsets[..count].iter().map(|&at| at as u32).collect(), nulls.clone());
            let mut columns = Vec::new();
            for field in fields {
                columns.push(match items.is_empty() {
                    true => new_null_array(field.data_type(), count),
                    false => take(&decode_column(field.data_type(), &mut items)?, &places, None)?,
                });
            }
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls, count)?)
        }
        _ => Arc::new(BinaryArray::try_new(offsets, bytes.into(), nulls)?),
    })
}

fn read_fixed<const N: usize>(kind: &DataType, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    let (sign, is_float) = (sign_bit(kind), kind.is_floating());
    let (mut values, mut nulls) = (MutableBuffer::from_len_zeroed(rows.len() * N), NullBufferBuilder::new(rows.len()));
    for (row, value) in rows.iter_mut().zip(values.as_slice_mut().as_chunks_mut::<N>().0) {
        let cell = next(row, 1 + N)?;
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
    let data = ArrayData::builder(kind.clone()).len(rows.len()).add_buffer(values.into()).nulls(nulls.finish());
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
        assert_eq!(Vec::from_iter(encoded.iter()), [&[1, 0x7f, 0xfe, 1, b'a', 0, 0xff, 0, 0][..], &[2, 0, 0, 2]]);
    }

    #[test]
    fn every_type_sorts_as_its_values_do_and_comes_back() {
        let pair = Type::Struct(vec![("a".into(), Type::Int8), ("b".into(), Type::Text)]);
        let rising: [(Type, &[&str]); 10] = [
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
        let parsed = rising.map(|(kind, texts)| {
            let texts = StringArray::from_iter(texts.iter().map(Some).chain([None]));
            convert(&(Arc::new(texts) as ArrayRef), &Column::new("c", kind, true)).unwrap()
        });
        let floats = [f64::NEG_INFINITY, -1.5, -0.0, 0.0, 5e-324, f64::NAN].map(Some).into_iter().chain([None]);
        for column in parsed.into_iter().chain([Arc::new(Float64Array::from_iter(floats)) as ArrayRef]) {
            for column in [column.slice(1, column.len() - 1), column.slice(column.len() - 1, 1), column] {
                let (kind, columns) = (column.data_type(), [column.clone(), column.clone()]);
                let encoded = encode(&columns, column.len()).unwrap();
                assert!(encoded.iter().is_sorted_by(|a, b| a < b), "{kind}");
                let falling = encode_sorted(&columns, &[Order { descending: true, nulls_first: true }], column.len());
                assert!(falling.unwrap().iter().is_sorted_by(|a, b| a > b), "{kind}");
                let kinds = [kind.clone(), kind.clone()];
                assert!(encoded.iter().all(|row| prefix(&kinds[..1], row).unwrap().len() * 2 == row.len()), "{kind}");
                assert_eq!(decode(&kinds, &mut Vec::from_iter(encoded.iter())).unwrap(), columns);
            }
        }
    }
}
