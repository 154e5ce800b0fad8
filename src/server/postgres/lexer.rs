//! Finds the words and signs of SQL text, so that nothing inside quotes or comments is taken for one.
//!
//! It keeps no tokens and rejects nothing. A quote that is not closed runs to the end, and the SQL parser reports it.

use std::borrow::Cow;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A keyword, a bare name or a number.
    Word,
    QuotedName,
    Text,
    Parameter,
    Sign,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub kind: Kind,
    /// As it is written, with any quotes.
    pub text: &'a str,
    /// The text from this token on.
    pub onwards: &'a str,
}

impl<'a> Token<'a> {
    /// Whether it is this keyword or sign.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub fn after(&self) -> &'a str {
        &self.onwards[self.text.len()..]
    }

    /// What it stands for: a bare word in lower case, and anything else without its quotes.
    pub fn value(&self) -> Cow<'a, str> {
        let inside = |start: usize| self.text.get(start..self.text.len() - 1).unwrap_or_default();
        match (self.kind, self.text.as_bytes()[0]) {
            (Kind::Word, _) => self.text.to_ascii_lowercase().into(),
            (Kind::QuotedName, b'"') => inside(1).replace("\"\"", "\"").into(),
            (Kind::Text, b'\'') => inside(1).replace("''", "'").into(),
            (Kind::Text, b'e' | b'E') => {
                String::from_utf8_lossy(&unescape(inside(2).replace("''", "'").as_bytes())).into_owned().into()
            }
            _ => self.text.into(),
        }
    }
}

/// Replaces the escapes that start with a backslash, as in `E'…'` and in the text of `COPY`.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let number = |text: &mut &[u8], radix: u32, digits_max: usize| {
        let digits = text.iter().take(digits_max).map_while(|&byte| char::from(byte).to_digit(radix));
        let (count, value) = digits.fold((0, 0), |(count, value), digit| (count + 1, value * radix + digit));
        *text = &text[count..];
        value as u8
    };
    let mut bytes = Vec::with_capacity(text.len());
    while let Some(&byte) = text.split_off_first() {
        bytes.push(match (byte, text) {
            (b'\\', [b'0'..=b'7', ..]) => number(&mut text, 8, 3),
            (b'\\', [b'x', digit, ..]) if digit.is_ascii_hexdigit() => {
                text = &text[1..];
                number(&mut text, 16, 2)
            }
            (b'\\', [letter, rest @ ..]) => {
                text = rest;
                b"btnvfr".iter().position(|known| known == letter).map_or(*letter, |index| 8 + index as u8)
            }
            _ => byte,
        });
    }
    bytes
}

/// The tokens of the text that it holds.
#[derive(Clone, Copy)]
pub struct Tokens<'a>(pub &'a str);

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The length of quoted text, whose quote is at `start`.
fn quoted_length(bytes: &[u8], start: usize, has_escapes: bool) -> usize {
    let quote = bytes[start];
    let mut index = start + 1;
    while let Some(&byte) = bytes.get(index) {
        if byte == quote && bytes.get(index + 1) != Some(&quote) {
            return index + 1;
        }
        index += if byte == quote || (has_escapes && byte == b'\\') { 2 } else { 1 };
    }
    bytes.len()
}

fn block_comment_length(bytes: &[u8]) -> usize {
    let (mut index, mut depth) = (2, 1_usize);
    while depth > 0 && index < bytes.len() {
        match &bytes[index..] {
            [b'/', b'*', ..] => (index, depth) = (index + 2, depth + 1),
            [b'*', b'/', ..] => (index, depth) = (index + 2, depth - 1),
            _ => index += 1,
        }
    }
    index
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            let onwards = self.0.trim_start();
            let bytes = onwards.as_bytes();
            let run = |start: usize, is_part: fn(u8) -> bool| {
                start + bytes[start..].iter().take_while(|&&byte| is_part(byte)).count()
            };
            let (kind, length) = match bytes {
                [] => return None,
                [b'-', b'-', ..] => (None, run(0, |byte| byte != b'\n')),
                [b'/', b'*', ..] => (None, block_comment_length(bytes)),
                [b'\'', ..] => (Some(Kind::Text), quoted_length(bytes, 0, false)),
                [b'e' | b'E', b'\'', ..] => (Some(Kind::Text), quoted_length(bytes, 1, true)),
                [b'"' | b'`', ..] => (Some(Kind::QuotedName), quoted_length(bytes, 0, false)),
                [b'$', b'0'..=b'9', ..] => (Some(Kind::Parameter), run(1, |byte| byte.is_ascii_digit())),
                [b'$', ..] if bytes.get(run(1, is_word_byte)) == Some(&b'$') => {
                    let (tag, rest) = onwards.split_at(run(1, is_word_byte) + 1);
                    (Some(Kind::Text), rest.find(tag).map_or(bytes.len(), |length| length + 2 * tag.len()))
                }
                [first, ..] if is_word_byte(*first) => {
                    (Some(Kind::Word), run(0, |byte| is_word_byte(byte) || byte == b'$'))
                }
                _ => (Some(Kind::Sign), 1),
            };
            let (text, rest) = onwards.split_at(length);
            self.0 = rest;
            if let Some(kind) = kind {
                return Some(Token { kind, text, onwards });
            }
        }
    }
}

impl<'a> Tokens<'a> {
    pub fn peek(mut self) -> Option<Token<'a>> {
        self.next()
    }

    /// Takes these keywords and signs, which spaces separate, if they all come next.
    pub fn accept(&mut self, phrase: &str) -> bool {
        let mut ahead = *self;
        let is_next = phrase.split(' ').all(|word| ahead.next().is_some_and(|token| token.is(word)));
        if is_next {
            *self = ahead;
        }
        is_next
    }

    /// Takes the text up to the first `word` that is outside all brackets, and that word.
    pub fn take_until(&mut self, word: &str) -> Option<&'a str> {
        let (mut ahead, mut depth) = (*self, 0_usize);
        let end = ahead.find(|token| {
            let is_end = depth == 0 && token.is(word);
            depth = (depth + usize::from(token.is("("))).saturating_sub(usize::from(token.is(")")));
            is_end
        })?;
        let before = &self.0[..self.0.len() - end.onwards.len()];
        *self = ahead;
        Some(before)
    }
}

/// The statements of a script that are not empty, without their semicolons.
pub fn statements(script: &str) -> impl Iterator<Item = &str> {
    let mut tokens = Tokens(script);
    std::iter::from_fn(move || {
        let start = tokens.find(|token| !token.is(";"))?.onwards;
        let rest = tokens.find(|token| token.is(";")).map_or(0, |end| end.onwards.len());
        Some(&start[..start.len() - rest])
    })
}
