//! Parses the options about event time, in `CREATE STREAM` and `ALTER STREAM`.

use datafusion::sql::sqlparser::ast::{self, ColumnDef, SqlOption};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use ticklane_core::event_time::WatermarkOptions;
use ticklane_core::{Result, bail};

use super::depth::{self, PARSER_DEPTH_MAX};
use super::tokens::{normalize, syntax_error};
use super::values::{duration, option_key};

/// The name of the column that an `event_time` expression is computed into.
const COMPUTED_NAME: &str = "event_time";
/// An expression in quotes is not counted in its statement's cost, so it has a bound of its own.
const EXPRESSION_BYTES_MAX: usize = 4096;

/// Reads an option into `options`, and returns whether it is one of theirs.
pub(crate) fn read_watermark_option(option: &SqlOption, options: &mut WatermarkOptions) -> Result<bool> {
    let SqlOption::KeyValue { value, .. } = option else { return Ok(false) };
    match option_key(option).as_str() {
        "lateness" => options.lateness = Some(duration(value)?),
        "ahead" => options.ahead = Some(duration(value)?),
        "idle_timeout" => options.idle_timeout = Some(duration(value)?),
        "advance_after" if value.to_string().eq_ignore_ascii_case("'never'") => options.advance_after = Some(None),
        "advance_after" => options.advance_after = Some(Some(duration(value)?)),
        _ => return Ok(false),
    }
    Ok(true)
}

/// Parses the list after `ALTER STREAM name SET`.
pub(super) fn set_options(parser: &mut Parser<'_>) -> Result<WatermarkOptions> {
    parser.expect_token(&Token::LParen).map_err(syntax_error)?;
    let mut options = WatermarkOptions::default();
    for option in parser.parse_comma_separated(Parser::parse_sql_option).map_err(syntax_error)? {
        if !read_watermark_option(&option, &mut options)? {
            bail!(Invalid, "SET changes lateness, ahead, idle_timeout and advance_after, not {}", option_key(&option));
        }
    }
    parser.expect_token(&Token::RParen).map_err(syntax_error)?;
    Ok(options)
}

/// If the option `event_time` is an expression, makes it name a column, and returns that column's name and expression.
pub(super) fn take_expression(
    options: &mut [SqlOption],
    columns: &[ColumnDef],
) -> Result<Option<(ast::Ident, ast::Expr)>> {
    let option = options.iter_mut().rfind(|option| option_key(option) == "event_time");
    let Some(SqlOption::KeyValue { value, .. }) = option else { return Ok(None) };
    let is_column = |name: &str| columns.iter().any(|it| normalize(&it.name).to_lowercase() == name.to_lowercase());
    let is_word = |text: &str| text.chars().all(|it| it.is_alphanumeric() || it == '_');
    let expression = match &*value {
        ast::Expr::Identifier(_) => return Ok(None),
        ast::Expr::Value(literal) => match literal.clone().into_string() {
            Some(text) if !is_column(&text) && !is_word(&text) => {
                parse_quoted(&text).map_err(|error| error.at("event_time is neither a column nor an expression"))?
            }
            _ => return Ok(None),
        },
        other => other.clone(),
    };
    if is_column(COMPUTED_NAME) {
        bail!(
            Invalid,
            "an event_time that is an expression becomes the column {COMPUTED_NAME}, and there is one already; \
             declare a column as `name AS {expression}`, and write event_time = 'name'"
        );
    }
    *value = ast::Expr::Identifier(COMPUTED_NAME.into());
    Ok(Some((COMPUTED_NAME.into(), expression)))
}

fn parse_quoted(text: &str) -> Result<ast::Expr> {
    if text.len() > EXPRESSION_BYTES_MAX {
        bail!(Invalid, "it has over {EXPRESSION_BYTES_MAX} bytes");
    }
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize_with_location();
    let tokens = tokens.map_err(|error| syntax_error(error.into()))?;
    depth::check(&tokens)?;
    let mut parser =
        Parser::new(&GenericDialect).with_recursion_limit(PARSER_DEPTH_MAX).with_tokens_with_locations(tokens);
    let expression = parser.parse_expr().map_err(syntax_error)?;
    parser.expect_token(&Token::EOF).map_err(syntax_error)?;
    Ok(expression)
}
