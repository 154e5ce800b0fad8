//! Parses the queries that PostgreSQL's clients make of `pg_catalog`, in PostgreSQL's dialect, and the names in them.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{TokenWithSpan, Tokenizer};
use ticklane_core::{Result, bail};

use super::cost::tree_bytes;
use super::depth;
use super::tokens::{at_statement_end, next_name, syntax_error};
use crate::memory::Reservation;

const TEXT_BYTES_MAX: usize = 64 << 10;

fn tokenize(text: &str) -> Result<Vec<TokenWithSpan>> {
    if text.len() > TEXT_BYTES_MAX {
        bail!(Invalid, "a query of pg_catalog may have {TEXT_BYTES_MAX} bytes");
    }
    Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location().map_err(|error| syntax_error(error.into()))
}

fn whole<T>(tokens: Vec<TokenWithSpan>, parse: fn(&mut Parser<'_>) -> Result<T>) -> Result<T> {
    let parser = Parser::new(&PostgreSqlDialect {}).with_recursion_limit(depth::PARSER_DEPTH_MAX);
    let mut parser = parser.with_tokens_with_locations(tokens);
    let parsed = parse(&mut parser)?;
    if !at_statement_end(&parser) {
        return parser.expected("the end of the statement", parser.peek_token()).map_err(syntax_error);
    }
    Ok(parsed)
}

pub(crate) fn parse_catalog_query(text: &str, reservation: &mut Reservation) -> Result<Box<ast::Query>> {
    let tokens = tokenize(text)?;
    depth::check(&tokens)?;
    reservation.try_grow(tokens.iter().map(|token| tree_bytes(&token.token)).sum())?;
    whole(tokens, |parser| parser.parse_query().map_err(syntax_error))
}

/// The full name that a text spells, as in `shop."Orders"`.
pub(crate) fn parse_name(text: &str) -> Result<String> {
    whole(tokenize(text)?, next_name)
}
