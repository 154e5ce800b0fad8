//! Finds the narrowest type that holds every value of a text column without changing its meaning.

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use ticklane_dataflows::schema::{Column, Type, convert};

/// A double holds every integer up to this.
const EXACT_IN_DOUBLE: u64 = 1 << 53;

/// What the values of one column have allowed so far.
#[derive(Default)]
pub(super) struct Guess {
    kind: Option<Type>,
    has_long_integers: bool,
}

impl Guess {
    pub fn observe(&mut self, texts: &ArrayRef) {
        for text in texts.as_string::<i32>().iter().flatten() {
            if self.kind == Some(Type::Text) {
                return;
            }
            let seen = self.classify(text);
            self.kind = Some(match (self.kind.take(), seen) {
                (None, seen) => seen,
                (Some(kind), seen) if kind == seen => kind,
                (Some(Type::Int64 | Type::Float64), Type::Int64 | Type::Float64) => Type::Float64,
                (Some(Type::Date | Type::Timestamp), Type::Date | Type::Timestamp) => Type::Timestamp,
                _ => Type::Text,
            });
        }
        // A value can look like a date and be none, such as the 31st of February.
        if let Some(kind @ (Type::Date | Type::Timestamp | Type::TimestampTz)) = &self.kind
            && convert(texts, &Column::new("", kind.clone(), true)).is_err()
        {
            self.kind = Some(Type::Text);
        }
    }

    pub fn finish(self) -> Type {
        self.kind.filter(|kind| *kind != Type::Float64 || !self.has_long_integers).unwrap_or(Type::Text)
    }

    fn classify(&mut self, text: &str) -> Type {
        let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
        match unsigned {
            [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _] => Type::Date,
            [b'0'..=b'9', _, _, _, b'-', _, _, b'-', _, _, b'T' | b' ', time @ ..] => {
                if time.iter().any(|byte| b"Zz+-".contains(byte)) { Type::TimestampTz } else { Type::Timestamp }
            }
            // A code such as 007 would lose its zeros.
            [b'0', b'0'..=b'9', ..] => Type::Text,
            [_, ..] if unsigned.iter().all(u8::is_ascii_digit) => text.parse::<i64>().map_or(Type::Text, |number| {
                self.has_long_integers |= number.unsigned_abs() > EXACT_IN_DOUBLE;
                Type::Int64
            }),
            [b'0'..=b'9' | b'.', ..] if text.parse::<f64>().is_ok_and(f64::is_finite) => Type::Float64,
            _ if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") => Type::Boolean,
            _ => Type::Text,
        }
    }
}
