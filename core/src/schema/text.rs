//! How names and values are spelled in SQL text and in error messages.

use std::borrow::Cow;

const EXCERPT_CHARS_MAX: usize = 60;

/// A name as a SQL identifier: in double quotes only if it needs them.
pub fn quote(name: &str) -> Cow<'_, str> {
    const RESERVED: [&str; 6] = ["check", "constraint", "foreign", "if", "primary", "unique"];
    let bare = !RESERVED.contains(&name)
        && name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
    if bare { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")).into() }
}

/// The start of a value for an error message, and an ellipsis if there is more.
pub fn excerpt(text: &str) -> (&str, &'static str) {
    match text.char_indices().nth(EXCERPT_CHARS_MAX) {
        Some((end, _)) => (&text[..end], "…"),
        None => (text, ""),
    }
}

/// The bytes that text stands for: hex digits after `\x`, as bytes are printed, and otherwise the text's own.
///
/// Returns `None` if anything but pairs of hex digits follows `\x`.
pub fn parse_bytea(text: &str) -> Option<Cow<'_, [u8]>> {
    let Some(hex) = text.strip_prefix("\\x") else { return Some(text.as_bytes().into()) };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = hex.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some((digit(high)? * 16 + digit(low)?) as u8)).collect()
}
