//! Reads an ordinary record in one pass, however deep its structs are, and declines any other.
//!
//! It knows only objects, nulls, strings with no `\u` and short integers, and has `serde_json` take every other value.
//! What it accepts, the general reader reads to the same row. So it never has to say what is wrong.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::read::read_value;
use crate::format::builder::ColumnBuilder;
use crate::format::fields::StructBuilder;
use crate::format::text::unescaped_prefix_length;

/// No more always fit in 64 bits.
const DIGITS_MAX: usize = 18;

/// Adds the row that `json` is. After `None`, the fields must be truncated.
///
/// With `may_be_wrapped` it declines what could be Kafka Connect's wrapper.
#[inline]
pub(super) fn read(json: &str, fields: &mut StructBuilder, may_be_wrapped: bool) -> Option<()> {
    let mut cursor = Cursor { json, at: 0 };
    cursor.object(fields, may_be_wrapped).filter(|()| cursor.at == json.len())
}

struct Cursor<'a> {
    json: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    #[inline]
    fn rest(&self) -> &'a [u8] {
        &self.json.as_bytes()[self.at..]
    }

    /// Moves to the next byte that is not white space, and gives it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.json.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn next(&mut self) -> Option<u8> {
        self.peek().inspect(|_| self.at += 1)
    }

    fn object(&mut self, fields: &mut StructBuilder, may_be_wrapped: bool) -> Option<()> {
        (self.next()? == b'{').then_some(())?;
        fields.push_plainly(|row| {
            loop {
                (self.peek()? == b'"').then_some(())?;
                let (name, vacancy) = match row.expected().and_then(|name| self.plain_string_like(name)) {
                    Some(name) => (name, row.expected_vacancy()?),
                    None => self.plain_string().and_then(|name| Some((name, row.vacancy(name)?)))?,
                };
                (self.next()? == b':').then_some(())?;
                match vacancy {
                    Some(builder) => self.value(builder)?,
                    None if may_be_wrapped && matches!(name, "schema" | "payload") => return None,
                    None if self.peek()? == b'"' && self.string(|_| ()).is_some() => {}
                    None => _ = self.any()?,
                }
                match self.next()? {
                    b',' => {}
                    end => return (end == b'}').then_some(()),
                }
            }
        })
    }

    #[inline]
    fn value(&mut self, builder: &mut ColumnBuilder) -> Option<()> {
        let start = self.peek().map(|first| (first, self.at))?;
        let is_taken = match start.0 {
            b'"' if builder.is_plain_text() => {
                builder.push_plain_text(|bytes| self.string(|piece| bytes.extend_from_slice(piece)))
            }
            b'"' => self.plain_string().is_some_and(|text| builder.push_plain_timestamp(text)),
            b'-' | b'0'..=b'9' => self.integer().is_some_and(|integer| builder.push_plain_integer(integer)),
            b'{' if builder.is_struct() => return builder.push_plain_struct(|fields| self.object(fields, false)),
            b'n' if self.rest().starts_with(b"null") => {
                self.at += 4;
                builder.push_null().is_ok()
            }
            _ => false,
        };
        if is_taken {
            return Some(());
        }
        self.at = start.1;
        read_value(builder, self.any()?, None).ok()
    }

    /// Takes any value.
    fn any(&mut self) -> Option<&'a str> {
        self.peek()?;
        let value = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(&self.json[self.at..])).ok()?;
        self.at += value.get().len();
        Some(value.get())
    }

    /// Takes the string that starts here, unless it has an escape.
    #[inline]
    fn plain_string(&mut self) -> Option<&'a str> {
        let (start, inside) = (self.at + 1, &self.rest()[1..]);
        let length = unescaped_prefix_length(inside);
        (*inside.get(length)? == b'"').then_some(())?;
        self.at = start + length + 1;
        self.json.get(start..start + length)
    }

    /// Takes the string that starts here, if it is `text`, which needs no escape.
    #[inline]
    fn plain_string_like(&mut self, text: &str) -> Option<&'a str> {
        let found = self.json.get(self.at + 1..self.at + 1 + text.len())?;
        (self.rest().get(1 + text.len()) == Some(&b'"') && found == text).then_some(())?;
        self.at += text.len() + 2;
        Some(found)
    }

    /// Takes the string that starts here, unless it has a `\u`, and gives its text to `piece` in pieces.
    #[inline]
    fn string(&mut self, mut piece: impl FnMut(&[u8])) -> Option<()> {
        let mut rest = &self.rest()[1..];
        loop {
            piece(rest.split_off(..unescaped_prefix_length(rest))?);
            let escaped = match rest {
                [b'"', ..] => break,
                [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => *same,
                [b'\\', b'n', ..] => b'\n',
                [b'\\', b'r', ..] => b'\r',
                [b'\\', b't', ..] => b'\t',
                _ => return None,
            };
            piece(&[escaped]);
            rest = &rest[2..];
        }
        self.at = self.json.len() - rest.len() + 1;
        Some(())
    }

    /// Takes the number that starts here, if it is a short integer.
    #[inline]
    fn integer(&mut self) -> Option<i64> {
        let is_negative = self.rest()[0] == b'-';
        let (digits, mut count, mut value) = (&self.rest()[usize::from(is_negative)..], 0, 0);
        while let Some(digit @ 0..=9) =
            digits.get(count).map(|byte| byte.wrapping_sub(b'0')).filter(|_| count < DIGITS_MAX)
        {
            (count, value) = (count + 1, value * 10 + i64::from(digit));
        }
        let goes_on = matches!(digits.get(count), Some(b'0'..=b'9' | b'.' | b'e' | b'E'));
        (count > 0 && !goes_on && (digits[0] != b'0' || count == 1)).then_some(())?;
        self.at += usize::from(is_negative) + count;
        Some(if is_negative { -value } else { value })
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::schema::Type;

    use super::*;
    use crate::format::json::read::JsonDecoder;
    use crate::format::{ConversionOptions, Format};

    const NAMES: [&str; 12] = ["n", "N", "n\\\"", "u", "t", "j", "f", "at", "in", "b", "other", "payload"];
    const VALUES: [&str; 24] = [
        "0",
        "-0",
        "07",
        "-12",
        "300",
        "1e2",
        "1.5",
        "999999999999999999",
        "9223372036854775808",
        "null",
        "true",
        "\"\"",
        "\"41\"",
        "\"a longer text, é\"",
        "\"a longer \\\"text\\\"\"",
        "\"eight by\ttes\"",
        r#""\\a\/\n\r\t\\""#,
        r#""a \\ \u00e9\b""#,
        "\"2026-01-02 03:04:05.678\"",
        "\"2026-01-02T03:04:05Z\"",
        "\"2026-02-30 03:04:05\"",
        "\"2016-12-31 23:59:60.1234567\"",
        "[1, 2]",
        "{}",
    ];

    fn fields() -> StructBuilder {
        let inner = Type::Struct(vec![("n".into(), Type::Int64), ("t".into(), Type::Text)]);
        let kinds =
            [Type::Int64, Type::UInt8, Type::Text, Type::Json, Type::Float64, Type::Timestamp, inner, Type::Bytes];
        StructBuilder::new(
            "column",
            ["n", "u", "t", "j", "f", "at", "in", "b"].into_iter().zip(&kinds),
            ConversionOptions::default(),
        )
    }

    fn object(random: &mut fastrand::Rng) -> String {
        let members = (0..random.usize(1..4)).map(|_| {
            let (name, space) = (random.choice(NAMES).unwrap(), random.choice(["", " "]).unwrap());
            let is_nested = random.u8(..) < if name == "in" { 200 } else { 10 };
            let value = if is_nested { object(random) } else { random.choice(VALUES).unwrap().to_owned() };
            format!("{space}\"{name}\"{space}:{space}{value}")
        });
        format!("{{{}}}", Vec::from_iter(members).join(","))
    }

    #[test]
    fn what_it_accepts_the_general_reader_reads_alike() {
        let (mut quick, mut general, mut random) = (fields(), fields(), fastrand::Rng::with_seed(1));
        let mut reader = JsonDecoder::new(&Format::json(), &general);
        for _ in 0..40_000 {
            let mut json = object(&mut random).into_bytes();
            if random.bool() {
                let place = random.usize(..json.len());
                json[place] = *random.choice(b"\"\\{}:, 0-.e\x01\x0c").unwrap();
            }
            let Ok(json) = String::from_utf8(json) else { continue };
            match read(&json, &mut quick, true) {
                Some(()) => _ = reader.read_generally(json.trim_ascii(), &mut general).expect(&json),
                None => {
                    // As in use, the general reader then teaches it names, also those with escapes.
                    quick.truncate(general.len());
                    _ = reader.read_generally(json.trim_ascii(), &mut quick);
                    quick.truncate(general.len());
                }
            }
        }
        assert!(quick.len() > 4000, "{}", quick.len());
        assert_eq!(quick.finish().unwrap(), general.finish().unwrap());
    }
}
