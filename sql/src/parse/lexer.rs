//! Tokenizes a script piece by piece, with the same result as all at once. A token takes up to 100 times its text.
//!
//! sqlparser can only tokenize a whole text. So it is given a prefix, and the last tokens of that are thrown away.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer, TokenizerError};
use ticklane_core::Result;

use super::tokens::syntax_error;

const PIECE_BYTES: usize = 16 << 10;
/// A piece that is all one token grows by at most this at a time, as small tokens may follow.
const GROWTH_BYTES_MAX: usize = 1 << 20;
/// The end of a piece can change no more tokens than these, as in `1e+5`.
const UNSURE_TOKENS: usize = 8;
/// With this many tokens and no place to cut, a piece is one chain that is too long to be accepted.
const UNCUT_TOKENS_MAX: usize = 4096;
const START: Location = Location { line: 1, column: 1 };

pub(super) struct Lexer<'a> {
    rest: &'a str,
    /// Where `rest` starts in the script.
    origin: Location,
    piece_bytes: usize,
}

impl<'a> Lexer<'a> {
    pub fn new(script: &'a str) -> Self {
        Self { rest: script, origin: START, piece_bytes: PIECE_BYTES }
    }

    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    pub fn next_piece(&mut self) -> Result<Vec<TokenWithSpan>> {
        let mut length = self.piece_bytes;
        loop {
            let piece = &self.rest[..self.rest.ceil_char_boundary(length)];
            let mut tokens = Vec::new();
            let outcome = Tokenizer::new(&GenericDialect, piece).tokenize_with_location_into_buf(&mut tokens);
            let is_last = piece.len() == self.rest.len();
            if is_last && outcome.is_ok() {
                return Ok(self.advance(tokens, piece.len()));
            }
            if let Some((count, bytes)) = find_cut(&tokens, piece) {
                tokens.truncate(count);
                return Ok(self.advance(tokens, bytes));
            }
            if is_last && let Err(TokenizerError { message, location }) = outcome {
                return Err(syntax_error(TokenizerError { message, location: self.in_script(location) }.into()));
            }
            length += length.min(GROWTH_BYTES_MAX);
        }
    }

    fn advance(&mut self, mut tokens: Vec<TokenWithSpan>, bytes: usize) -> Vec<TokenWithSpan> {
        for TokenWithSpan { span, .. } in &mut tokens {
            *span = Span::new(self.in_script(span.start), self.in_script(span.end));
        }
        self.origin = tokens.last().map_or(self.origin, |last| last.span.end);
        self.rest = &self.rest[bytes..];
        tokens
    }

    fn in_script(&self, Location { line, column }: Location) -> Location {
        Location::new(self.origin.line + line - 1, if line == 1 { self.origin.column + column - 1 } else { column })
    }
}

/// How many tokens can be kept, and the length of their text.
fn find_cut(tokens: &[TokenWithSpan], piece: &str) -> Option<(usize, usize)> {
    let sure = &tokens[..tokens.len().checked_sub(UNSURE_TOKENS)?];
    // What follows a word or a period depends on it, as in `t.1`.
    let is_boundary = |token: &TokenWithSpan| !matches!(token.token, Token::Word(_) | Token::Period);
    let last = sure.iter().rposition(is_boundary).or((sure.len() > UNCUT_TOKENS_MAX).then(|| sure.len() - 1))?;
    let bytes = byte_offset(piece, sure[last].span.end);
    // A comment such as `/*! a, b */` gives tokens too, and cannot be cut.
    let is_exact = || {
        Tokenizer::new(&GenericDialect, &piece[..bytes])
            .tokenize_with_location()
            .is_ok_and(|kept| kept == sure[..=last])
    };
    (!piece.contains("/*!") || is_exact()).then_some((last + 1, bytes))
}

fn byte_offset(text: &str, Location { line, column }: Location) -> usize {
    let line_start = text.split_inclusive('\n').take(line as usize - 1).map(str::len).sum();
    let in_line = &text[line_start..];
    line_start + in_line.char_indices().nth(column as usize - 1).map_or(in_line.len(), |(offset, _)| offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PARTS: &[&str] = &[
        " ",
        "\n",
        "\r\n",
        ",",
        ";",
        "(",
        ")",
        ".",
        "t",
        "_a",
        "1",
        "1e+5",
        "1.5",
        "e",
        "-",
        "->>",
        "<=",
        "é",
        "?",
        "$1",
        "'a,b;'",
        "'it''s\n'",
        "\"q,\"",
        "X'00'",
        "E'\\','",
        "$$ ; , $$",
        "-- a, b; '\n",
        "/* , ' /* ; */ , */",
        "/*! a, (b) c, d */",
    ];

    #[test]
    fn pieces_give_the_tokens_and_errors_of_the_whole() {
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut script: String = (0..80).map(|_| PARTS[random.usize(..PARTS.len())]).collect();
            if seed % 10 == 0 {
                script += " 'open";
            }
            let whole = Tokenizer::new(&GenericDialect, &script).tokenize_with_location();
            let mut lexer = Lexer { piece_bytes: random.usize(1..60), ..Lexer::new(&script) };
            let pieces = std::iter::from_fn(|| (!lexer.is_done()).then(|| lexer.next_piece()));
            let pieces = pieces.collect::<Result<Vec<_>>>().map(|pieces| pieces.concat());
            assert_eq!(pieces, whole.map_err(|error| syntax_error(error.into())), "{script:?}");
        }
    }
}
