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

mod decode;
mod encode;

use arrow_schema::DataType;
pub use decode::{decode, decode_column, prefix, read_time};
pub use encode::{encode, encode_sorted, write_time};

/// The tag of a column that is not NULL.
pub const VALUE: u8 = 1;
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
pub fn can_encode(data_type: &DataType) -> bool {
    match (encoded_as(data_type), data_type) {
        (Some(plain), _) => can_encode(&plain),
        (_, DataType::List(item) | DataType::Map(item, _)) => can_encode(item.data_type()),
        (_, DataType::Struct(fields)) => fields.iter().all(|field| can_encode(field.data_type())),
        _ => matches!(data_type, DataType::Utf8 | DataType::Binary) || data_type.primitive_width().is_some(),
    }
}

/// What is flipped in the first byte of a value, so that negative values sort first.
fn sign_bit(data_type: &DataType) -> u8 {
    if data_type.is_unsigned_integer() { 0 } else { 0x80 }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{Array, ArrayRef, Float64Array, StringArray, record_batch};

    use super::*;
    use crate::plan::SortOrder;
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
                    encode_sorted(&columns, &[SortOrder { descending: true, nulls_first: true }], column.len());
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
