//! Recognizes Debezium's placeholder for a large value that PostgreSQL left out of its log, as an update did not touch it.
//!
//! The placeholder is one text, which Debezium spells in the type of each column.

use super::scalar::Scalar;

pub(super) const TEXT: &str = "__debezium_unavailable_value";
/// The text itself, its bytes in base64 and in hex, and an `hstore` as JSON.
const SPELLINGS: [&str; 4] = [
    TEXT,
    "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==",
    "5f5f646562657a69756d5f756e617661696c61626c655f76616c7565",
    r#"{"__debezium_unavailable_value":"__debezium_unavailable_value"}"#,
];
/// The UUID of version 3 that Java makes of the text.
const UUID: &str = "b68a35a7-17ad-35b3-af2a-ae46edb4545a";

/// Whether it stands for a value that is not nested, or is the key or the value of the only entry of a map.
pub(crate) fn is_value(value: Scalar) -> bool {
    match value {
        Scalar::Text(text) => SPELLINGS.contains(&text),
        Scalar::Bytes(bytes) => bytes == TEXT.as_bytes(),
        _ => false,
    }
}

/// Whether an array with only this item is the placeholder.
pub(crate) fn is_only_item(item: Scalar) -> bool {
    is_value(item) || matches!(item, Scalar::Text(UUID))
}

/// Whether an array of numbers or times has one item for each byte of the text.
pub(crate) fn is_numbers<T>(items: &[T], number: impl Fn(&T) -> Option<f64>) -> bool {
    // The scale of a decimal, or the unit of a time, multiplies them all by a power of ten.
    let is_scaled_by = |factor: u64| {
        items.iter().zip(TEXT.bytes()).all(|(item, byte)| number(item) == Some(f64::from(byte) * factor as f64))
    };
    items.len() == TEXT.len() && (0..=18).any(|power| is_scaled_by(10_u64.pow(power)))
}

/// The number with which a value was written.
pub(crate) fn number_of(value: Scalar) -> Option<f64> {
    match value {
        Scalar::Integer(number) | Scalar::Decimal(number, _) => Some(number as f64),
        Scalar::Date(count) | Scalar::Time(count) | Scalar::Timestamp { micros: count, .. } => Some(count as f64),
        Scalar::Real(number) => Some(number.into()),
        Scalar::Double(number) => Some(number),
        Scalar::Number(text) | Scalar::Text(text) => text.parse().ok(),
        _ => None,
    }
}
