//! The spellings of a UUID, and the one that is stored: 36 characters in lower case, with four hyphens.
//!
//! That text sorts as the UUID's bytes do, and two UUIDs are equal only if their texts are.

/// A UUID as it is stored.
pub struct UuidText([u8; 36]);

impl UuidText {
    /// Reads 32 hex digits in either case, with a hyphen after any group of four. They may be in braces, or follow `urn:uuid:`.
    pub fn parse(text: &str) -> Option<Self> {
        let in_braces = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let in_urn = text.split_at_checked(9).filter(|(start, _)| start.eq_ignore_ascii_case("urn:uuid:"));
        let mut rest = in_braces.or(in_urn.map(|(_, rest)| rest)).unwrap_or(text).as_bytes();
        let mut number = 0;
        for group in 0..8 {
            if group > 0 {
                rest = rest.strip_prefix(b"-").unwrap_or(rest);
            }
            let (digits, after) = rest.split_first_chunk::<4>()?;
            for &digit in digits {
                number = number << 4 | u128::from(char::from(digit).to_digit(16)?);
            }
            rest = after;
        }
        rest.is_empty().then(|| Self::of_number(number))
    }

    /// Reads a UUID's 16 bytes, or else the bytes of its text.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        match bytes.try_into() {
            Ok(bytes) => Some(Self::of_number(u128::from_be_bytes(bytes))),
            Err(_) => Self::parse(str::from_utf8(bytes).ok()?),
        }
    }

    fn of_number(mut number: u128) -> Self {
        let mut text = [b'-'; 36];
        for position in (0..text.len()).rev().filter(|position| ![8, 13, 18, 23].contains(position)) {
            text[position] = b"0123456789abcdef"[number as usize & 0xf];
            number >>= 4;
        }
        Self(text)
    }
}

impl AsRef<str> for UuidText {
    fn as_ref(&self) -> &str {
        str::from_utf8(&self.0).expect("hex digits are ASCII")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_one_text_and_nothing_else_gives_any() {
        let stored = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
        let (upper, bare) = (stored.to_uppercase(), stored.replace('-', ""));
        let in_fours = "a0ee-bc99-9c0b-4ef8-bb6d-6bb9-bd38-0a11";
        for text in [stored, &upper, &bare, in_fours, &format!("{{{stored}}}"), &format!("URN:uuid:{stored}")] {
            assert_eq!(UuidText::parse(text).unwrap().as_ref(), stored);
        }
        let bytes = 0xa0ee_bc99_9c0b_4ef8_bb6d_6bb9_bd38_0a11_u128.to_be_bytes();
        assert_eq!(UuidText::from_bytes(&bytes).unwrap().as_ref(), stored);
        let changed = [("a0", "g0"), ("a0", "é"), ("a0", "+0"), ("a0", "a-0"), ("a0", "{a0"), ("-", "--")];
        let changed = changed.map(|(old, new)| stored.replacen(old, new, 1));
        let cut = [String::new(), stored[1..].to_owned(), format!("{stored}0"), format!("{stored}-")];
        for text in changed.iter().chain(&cut) {
            assert!(UuidText::parse(text).is_none(), "{text}");
        }
    }
}
