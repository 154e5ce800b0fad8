//! Reads words and names from sqlparser's tokens. A `next_` or `accept_` function consumes what it finds.

use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, ObjectNamePart};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use ticklane_core::catalog::{CollectionKind, IfExists, qualified};
use ticklane_core::{Error, Result, bail, err};

use super::depth::PARSER_DEPTH_MAX;

pub(crate) fn parse_expr(text: &str) -> Result<ast::Expr> {
    Parser::new(&GenericDialect)
        .with_recursion_limit(PARSER_DEPTH_MAX)
        .try_with_sql(text)
        .and_then(|mut parser| parser.parse_expr())
        .map_err(syntax_error)
}

pub(super) fn syntax_error(error: ParserError) -> Error {
    match error {
        ParserError::ParserError(text) | ParserError::TokenizerError(text) => err!(Invalid, "syntax error: {text}"),
        ParserError::RecursionLimitExceeded => err!(Invalid, "the statement is nested too deeply"),
    }
}

/// The name that an identifier stands for: an unquoted one is folded to lower case.
pub(crate) fn normalize(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// The name of a collection or an alias, which may be qualified by its database.
pub(crate) fn full_name(object: &ObjectName) -> Result<String> {
    use ObjectNamePart::Identifier;
    match &object.0[..] {
        [Identifier(name)] => Ok(normalize(name)),
        [Identifier(database), Identifier(name)] => Ok(qualified(&normalize(database), &normalize(name))),
        _ => bail!(Invalid, "{object} must be a name, or a database and a name"),
    }
}

pub(super) fn next_name(parser: &mut Parser<'_>) -> Result<String> {
    full_name(&parser.parse_object_name(false).map_err(syntax_error)?)
}

/// A name that cannot be qualified, such as that of a column or a partition.
pub(super) fn next_identifier(parser: &mut Parser<'_>) -> Result<String> {
    Ok(normalize(&parser.parse_identifier().map_err(syntax_error)?))
}

/// The name of a collection, after an optional `FROM`, `IN` or `ON`.
pub(super) fn next_target(parser: &mut Parser<'_>) -> Result<String> {
    _ = parser.parse_one_of_keywords(&[Keyword::FROM, Keyword::IN, Keyword::ON]);
    next_name(parser)
}

/// The kind of collection that follows `verb`.
pub(super) fn collection_kind(parser: &mut Parser<'_>, verb: &str) -> Result<CollectionKind> {
    if accept_words(parser, "MATERIALIZED", "VIEW") || (verb != "CREATE" && accept_word(parser, "VIEW")) {
        return Ok(CollectionKind::View);
    }
    let kinds = [("TABLE", CollectionKind::Table), ("STREAM", CollectionKind::Stream), ("SINK", CollectionKind::Sink)];
    accept_one_of(parser, &kinds).ok_or_else(|| {
        err!(
            Invalid,
            "{verb} takes TABLE, STREAM, VIEW, MATERIALIZED VIEW or SINK, not {}",
            parser.peek_token_ref().token
        )
    })
}

/// Consumes an optional `IF NOT EXISTS`.
pub(super) fn if_not_exists(parser: &mut Parser<'_>) -> IfExists {
    if parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]) { IfExists::Keep } else { IfExists::Fail }
}

/// The name that a token stands for, if it is a word.
pub(super) fn word_name(token: &Token) -> Option<String> {
    let Token::Word(word) = token else { return None };
    Some(if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() })
}

pub(super) fn is_word(token: &Token, expected: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected))
}

/// Quotes a column `value` that follows `CASE` or `NOT`. In a call, sqlparser would read those as an argument's name, as
/// in `json_object(name VALUE 1)`.
pub(super) fn quote_value_columns(mut tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut starts_operand = false;
    for TokenWithSpan { token, .. } in tokens.iter_mut().filter(|it| !matches!(it.token, Token::Whitespace(_))) {
        if starts_operand && is_word(token, "VALUE") {
            *token = Token::make_word("value", Some('"'));
        }
        starts_operand = is_word(token, "CASE") || is_word(token, "NOT");
    }
    tokens
}

/// Consumes the next token if it is this word, which need not be one of sqlparser's keywords.
pub(super) fn accept_word(parser: &mut Parser<'_>, expected: &str) -> bool {
    let found = is_word(&parser.peek_token_ref().token, expected);
    if found {
        parser.advance_token();
    }
    found
}

/// Consumes the next two tokens if they are these words.
pub(super) fn accept_words(parser: &mut Parser<'_>, first: &str, second: &str) -> bool {
    is_word(&parser.peek_nth_token_ref(1).token, second) && accept_word(parser, first) && accept_word(parser, second)
}

/// Consumes the next token if it is one of these words, and returns the value that goes with it.
pub(super) fn accept_one_of<T: Clone>(parser: &mut Parser<'_>, choices: &[(&str, T)]) -> Option<T> {
    let (_, value) = choices.iter().find(|(text, _)| is_word(&parser.peek_token_ref().token, text))?;
    parser.advance_token();
    Some(value.clone())
}

pub(super) fn expect_word(parser: &mut Parser<'_>, expected: &str) -> Result<()> {
    if accept_word(parser, expected) {
        Ok(())
    } else {
        parser.expected(expected, parser.peek_token()).map_err(syntax_error)
    }
}

pub(super) fn at_statement_end(parser: &Parser<'_>) -> bool {
    matches!(parser.peek_token_ref().token, Token::SemiColon | Token::EOF)
}
