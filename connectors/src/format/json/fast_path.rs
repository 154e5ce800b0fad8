//! Decodes an ordinary JSON record in one pass, however deep its structs are, and declines any other.
//!
//! This second parser exists only for speed: the general path scans each value again at every level of nesting, and
//! this is the hot path of a source, as measured by `ticklane bench topics` and Nexmark.
//!
//! It leaves strings with a `\u`, and values that are nested deeply and have no struct of their own, to
//! `serde_json`. Whatever it accepts, the general path decodes to the same row, so it never has to say what is wrong.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::value::push_json;
use crate::format::values::{ColumnBuilder, FieldSlot, StructBuilder, unescaped_prefix_length};

/// Every integer of this many digits fits in 64 bits.
const DIGITS_MAX: usize = 18;
const SKIP_DEPTH_MAX: usize = 16;

/// Appends `json` as a row. After `None`, the fields must be truncated.
///
/// With `may_be_wrapped` it declines what could be Kafka Connect's wrapper.
#[inline]
pub(super) fn decode(json: &str, fields: &mut StructBuilder, may_be_wrapped: bool) -> Option<()> {
    let mut cursor = Cursor { json, at: 0 };
    cursor.object(fields, may_be_wrapped)?;
    require(cursor.at == json.len())
}

/// With `?`, declines the record unless `condition` holds.
#[inline]
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// Compares two strings of the same length. For a name, a call of `memcmp` would cost more than the comparison.
#[inline(always)]
fn are_equal(one: &[u8], other: &[u8]) -> bool {
    fn have_equal_ends<const N: usize>(one: &[u8], other: &[u8]) -> bool {
        one.first_chunk::<N>() == other.first_chunk() && one.last_chunk::<N>() == other.last_chunk()
    }
    match one.len() {
        2..4 => have_equal_ends::<2>(one, other),
        4..8 => have_equal_ends::<4>(one, other),
        8..=16 => have_equal_ends::<8>(one, other),
        _ => one == other,
    }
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

    /// Moves to the next byte that is not white space, and returns it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.json.as_bytes().get(self.at)? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\t' | b'\n' | b'\r' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn next(&mut self) -> Option<u8> {
        let byte = self.peek()?;
        self.at += 1;
        Some(byte)
    }

    fn object(&mut self, fields: &mut StructBuilder, may_be_wrapped: bool) -> Option<()> {
        require(self.next()? == b'{')?;
        fields.try_push_row(|row| {
            loop {
                let (name, slot) = match row.expected_name().and_then(|name| self.name_equal_to(name)) {
                    Some(name) => (name, row.expected_field()?),
                    None => {
                        require(self.peek()? == b'"')?;
                        let name = self.unescaped_string()?;
                        require(self.next()? == b':')?;
                        (name.as_bytes(), row.field(name))
                    }
                };
                match slot {
                    FieldSlot::Vacant(builder) => self.value(builder)?,
                    FieldSlot::Occupied => return None,
                    FieldSlot::Ignored if may_be_wrapped && matches!(name, b"schema" | b"payload") => return None,
                    FieldSlot::Ignored => _ = self.raw_value()?,
                }
                match self.next()? {
                    b',' => {}
                    end => return require(end == b'}'),
                }
            }
        })
    }

    #[inline]
    fn value(&mut self, builder: &mut ColumnBuilder) -> Option<()> {
        let first = self.peek()?;
        let start = self.at;
        let is_pushed = match first {
            b'"' if builder.takes_any_text() => {
                builder.try_push_text(|bytes| self.string(|piece| bytes.extend_from_slice(piece)))
            }
            b'"' => self.unescaped_string().is_some_and(|text| builder.try_push_timestamp(text)),
            b'-' | b'0'..=b'9' => self.integer().is_some_and(|integer| builder.try_push_integer(integer)),
            b'{' if builder.is_struct() => return builder.try_push_struct(|fields| self.object(fields, false)),
            b'n' => self.literal(b"null").is_some_and(|()| builder.push_null().is_ok()),
            _ => false,
        };
        if is_pushed {
            return Some(());
        }
        self.at = start;
        push_json(builder, self.raw_value()?, None).ok()
    }

    /// Consumes any value.
    #[inline]
    fn raw_value(&mut self) -> Option<&'a str> {
        self.peek()?;
        let start = self.at;
        if self.skip_value(SKIP_DEPTH_MAX).is_none() {
            let mut parser = serde_json::Deserializer::from_str(&self.json[start..]);
            self.at = start + <&RawValue>::deserialize(&mut parser).ok()?.get().len();
        }
        self.json.get(start..self.at)
    }

    /// Consumes a valid value, unless it has a `\u` or is nested deeper than `depth`.
    #[inline]
    fn skip_value(&mut self, depth: usize) -> Option<()> {
        match self.peek()? {
            b'"' => self.string(|_| ()),
            b'{' => self.skip_nested(b'}', depth.checked_sub(1)?),
            b'[' => self.skip_nested(b']', depth.checked_sub(1)?),
            b't' => self.literal(b"true"),
            b'f' => self.literal(b"false"),
            b'n' => self.literal(b"null"),
            _ => self.skip_number(),
        }
    }

    /// Consumes the object or array that starts here, and ends with `end`.
    fn skip_nested(&mut self, end: u8, depth: usize) -> Option<()> {
        self.at += 1;
        if self.peek()? == end {
            return self.literal(&[end]);
        }
        loop {
            if end == b'}' {
                require(self.peek()? == b'"')?;
                self.string(|_| ())?;
                require(self.next()? == b':')?;
            }
            self.skip_value(depth)?;
            match self.next()? {
                b',' => {}
                found => return require(found == end),
            }
        }
    }

    #[inline]
    fn skip_number(&mut self) -> Option<()> {
        _ = self.literal(b"-");
        if self.literal(b"0").is_none() {
            self.skip_digits()?;
        }
        if self.literal(b".").is_some() {
            self.skip_digits()?;
        }
        if let [b'e' | b'E', after @ ..] = self.rest() {
            self.at += 1 + usize::from(matches!(after, [b'+' | b'-', ..]));
            self.skip_digits()?;
        }
        Some(())
    }

    /// Consumes one digit or more.
    #[inline]
    fn skip_digits(&mut self) -> Option<()> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        require(count > 0)
    }

    /// Consumes `text`, if it starts here.
    #[inline]
    fn literal(&mut self, text: &[u8]) -> Option<()> {
        require(self.rest().starts_with(text))?;
        self.at += text.len();
        Some(())
    }

    /// Consumes the string that starts here, unless it has an escape.
    #[inline]
    fn unescaped_string(&mut self) -> Option<&'a str> {
        let start = self.at + 1;
        let inside = &self.rest()[1..];
        let length = unescaped_prefix_length(inside);
        require(*inside.get(length)? == b'"')?;
        self.at = start + length + 1;
        self.json.get(start..start + length)
    }

    /// Consumes a member's name and its colon, if that is `name`, which needs no escape.
    #[inline]
    fn name_equal_to(&mut self, name: &str) -> Option<&'a [u8]> {
        self.peek()?;
        let [b'"', found @ .., b'"', b':'] = self.rest().get(..name.len() + 3)? else { return None };
        require(are_equal(found, name.as_bytes()))?;
        self.at += name.len() + 3;
        Some(found)
    }

    /// Consumes the string that starts here, unless it has a `\u`, and gives its text to `piece` in pieces.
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

    /// Consumes the number that starts here, if it is a short integer.
    #[inline]
    fn integer(&mut self) -> Option<i64> {
        let is_negative = self.rest()[0] == b'-';
        let digits = &self.rest()[usize::from(is_negative)..];
        let mut count = 0;
        let mut value = 0;
        while count < DIGITS_MAX
            && let Some(digit @ 0..=9) = digits.get(count).map(|byte| byte.wrapping_sub(b'0'))
        {
            value = value * 10 + i64::from(digit);
            count += 1;
        }
        let goes_on = matches!(digits.get(count), Some(b'0'..=b'9' | b'.' | b'e' | b'E'));
        require(count > 0 && !goes_on && (digits[0] != b'0' || count == 1))?;
        self.at += usize::from(is_negative) + count;
        Some(if is_negative { -value } else { value })
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::schema::Type;

    use super::*;
    use crate::format::json::decode::JsonDecoder;
    use crate::format::options::RecordFormat;
    use crate::format::values::ConversionOptions;

    const NAMES: [&str; 12] = ["n", "N", "n\\\"", "u", "t", "j", "f", "at", "in", "b", "other", "payload"];
    const VALUES: [&str; 28] = [
        "-0.25E+2",
        "false",
        r#"[[], {"a": [1e-1, null, "]"]}, true]"#,
        "[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]",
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
        let types =
            [Type::Int64, Type::UInt8, Type::Text, Type::Json, Type::Float64, Type::Timestamp, inner, Type::Bytes];
        let names = ["n", "u", "t", "j", "f", "at", "in", "b"];
        StructBuilder::new("column", names.into_iter().zip(&types), ConversionOptions::default())
    }

    fn object(random: &mut fastrand::Rng) -> String {
        let members = (0..random.usize(1..4)).map(|_| {
            let name = random.choice(NAMES).unwrap();
            let space = random.choice(["", " "]).unwrap();
            let is_nested = random.u8(..) < if name == "in" { 200 } else { 10 };
            let value = if is_nested { object(random) } else { random.choice(VALUES).unwrap().to_owned() };
            format!("{space}\"{name}\"{space}:{space}{value}")
        });
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    }

    #[test]
    fn names_that_differ_in_any_byte_are_told_apart() {
        for length in 0..20 {
            let name = vec![b'a'; length];
            assert!(are_equal(&name, &name));
            for changed in 0..length {
                assert!(!are_equal(&name, &[&name[..changed], b"b", &name[changed + 1..]].concat()));
            }
        }
    }

    #[test]
    fn the_fast_path_agrees_with_the_general_path() {
        let mut fast = fields();
        let mut general = fields();
        let mut random = fastrand::Rng::with_seed(1);
        let mut decoder = JsonDecoder::new(&RecordFormat::json(), &general);
        for _ in 0..40_000 {
            let mut json = object(&mut random).into_bytes();
            if random.bool() {
                let index = random.usize(..json.len());
                json[index] = *random.choice(b"\"\\{}[]:, 0-.e\x01\x0c").unwrap();
            }
            let Ok(json) = String::from_utf8(json) else { continue };
            match decode(&json, &mut fast, true) {
                Some(()) => _ = decoder.decode_general(json.trim_ascii(), &mut general).expect(&json),
                None => {
                    // As in use, the general path then fills the cache of names, and also sees those with escapes.
                    fast.truncate(general.len());
                    _ = decoder.decode_general(json.trim_ascii(), &mut fast);
                    fast.truncate(general.len());
                }
            }
        }
        assert!(fast.len() > 4000, "{}", fast.len());
        assert_eq!(fast.finish().unwrap(), general.finish().unwrap());
    }
}
