//! Splits a filter into words, symbols and constants.

use serde_json::{Number, Value};
use ticklane_core::{Result, bail, err};

/// A symbol comes before its prefixes, so that the longest matches.
const SYMBOLS: [&str; 22] = [
    "==", "!=", "<=", ">=", "&&", "||", "**", "<", ">", "!", "+", "-", "*", "/", "%", "(", ")", "[", "]", "{", "}", ",",
];

#[derive(Debug, PartialEq)]
pub(super) enum Token<'a> {
    Word(&'a str),
    Symbol(&'static str),
    Constant(Value),
    End,
}

/// The first token of `text`, which must not start with a space, and the text after it.
pub(super) fn next(text: &str) -> Result<(Token<'_>, &str)> {
    let Some(first) = text.chars().next() else { return Ok((Token::End, text)) };
    if first == '"' || first == '\'' {
        return quoted(&text[1..], first);
    }
    if text.strip_prefix('.').unwrap_or(text).starts_with(|c: char| c.is_ascii_digit()) {
        return number(text);
    }
    let is_letter = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
    if is_letter(first) {
        let (word, rest) = text.split_at(text.find(|c| !is_letter(c)).unwrap_or(text.len()));
        return Ok((Token::Word(word), rest));
    }
    match SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)) {
        Some(symbol) => Ok((Token::Symbol(symbol), &text[symbol.len()..])),
        None if first == '=' => bail!(Invalid, "to compare, write == instead of ="),
        None => bail!(Invalid, "{first:?} has no meaning here"),
    }
}

fn number(text: &str) -> Result<(Token<'_>, &str)> {
    let is_hex = text.starts_with("0x") || text.starts_with("0X");
    let is_part = |&(at, c): &(usize, char)| {
        c.is_ascii_alphanumeric() || c == '.' || (matches!(c, '+' | '-') && !is_hex && text[..at].ends_with(['e', 'E']))
    };
    let (digits, rest) = text.split_at(text.char_indices().take_while(is_part).count());
    let number = if is_hex {
        u64::from_str_radix(&digits[2..], 16).ok().map(Number::from)
    } else {
        digits.parse::<u64>().ok().map(Number::from).or_else(|| Number::from_f64(digits.parse().ok()?))
    };
    Ok((Token::Constant(number.ok_or_else(|| err!(Invalid, "{digits} is not a number"))?.into()), rest))
}

/// Reads a string after its opening quote. An unknown escape keeps its backslash, for `like` to interpret.
fn quoted(text: &str, quote: char) -> Result<(Token<'_>, &str)> {
    let mut value = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next() {
            None => bail!(Invalid, "a text has no closing {quote}"),
            Some(c) if c == quote => return Ok((Token::Constant(value.into()), chars.as_str())),
            Some('\\') => match chars.next() {
                Some('n') => value.push('\n'),
                Some('r') => value.push('\r'),
                Some('t') => value.push('\t'),
                Some('u') => {
                    let (escaped, rest) = unicode(chars.as_str())?;
                    value.push(escaped);
                    chars = rest.chars();
                }
                Some(c @ ('\\' | '"' | '\'')) => value.push(c),
                other => {
                    value.push('\\');
                    value.extend(other);
                }
            },
            Some(c) => value.push(c),
        }
    }
}

/// Reads what follows `\u`: four hex digits, or as in JSON a surrogate pair.
fn unicode(text: &str) -> Result<(char, &str)> {
    let decode = |length| {
        let (digits, rest) = text.split_at_checked(length)?;
        Some((serde_json::from_str(&format!("\"\\u{digits}\"")).ok()?, rest))
    };
    decode(4).or_else(|| decode(10)).ok_or_else(|| err!(Invalid, "\\u needs four hex digits that name a character"))
}
