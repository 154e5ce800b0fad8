//! Respells `name FOR SYSTEM_TIME AS OF time` as the table function `as_of(name, time)`, which sqlparser can read.

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::tokens::is_word;

pub(crate) const AS_OF: &str = "as_of";
const CLAUSE: [&str; 4] = ["FOR", "SYSTEM_TIME", "AS", "OF"];

/// How many of some tokens make up a name, which may be qualified.
fn name_length<'a>(tokens: impl Iterator<Item = &'a TokenWithSpan>) -> usize {
    let fits = |(index, token): &(usize, &TokenWithSpan)| match token.token {
        Token::Word(_) => index % 2 == 0,
        Token::Period => index % 2 == 1,
        _ => false,
    };
    tokens.enumerate().take_while(fits).count()
}

/// The time must be a column, or a call with no arguments. Anything else is left for the parser to report.
pub(super) fn respell(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens.iter().any(|token| is_word(&token.token, CLAUSE[1])) {
        return tokens;
    }
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let mut respelled: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    let mut rest = &tokens[..];
    while let Some(first) = rest.first() {
        let clause = rest.split_at_checked(CLAUSE.len());
        let clause =
            clause.filter(|(words, _)| words.iter().zip(CLAUSE).all(|(token, word)| is_word(&token.token, word)));
        let Some((_, after)) = clause else {
            respelled.push(first.clone());
            rest = &rest[1..];
            continue;
        };
        let mut time_length = name_length(after.iter());
        if after[time_length..].iter().map(|token| &token.token).take(2).eq(&[Token::LParen, Token::RParen]) {
            time_length += 2;
        }
        let name = respelled.split_off(respelled.len() - name_length(respelled.iter().rev()));
        let made = |token| TokenWithSpan::new(token, first.span);
        respelled.extend([Token::make_word(AS_OF, None), Token::LParen].map(made));
        respelled.extend(name);
        respelled.push(made(Token::Comma));
        respelled.extend_from_slice(&after[..time_length]);
        respelled.push(made(Token::RParen));
        rest = &after[time_length..];
    }
    respelled
}
