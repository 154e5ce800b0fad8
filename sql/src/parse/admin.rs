//! Parses the statements about databases, aliases, partitions, indexes and segments, and `ALTER TABLE`.

use datafusion::sql::sqlparser::ast::{self, SqlOption, Value};
use datafusion::sql::sqlparser::keywords::Keyword::{self, EXISTS, IF};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{Alteration, DdlRequest, IndexDefinition, Metric, Renamed, qualified, split_name};
use ticklane_core::schema::Properties;
use ticklane_core::{Result, bail};

use super::event_time;
use super::statement::{AddColumn, AdminCommand, AllocationKind, Body, CreateIndex};
use super::tokens::{
    accept_one_of, accept_word, accept_words, at_statement_end, expect_word, if_not_exists, next_identifier, next_name,
    next_target, syntax_error,
};
use super::values::option_key;

/// The most ids or timestamps that one `ALLOCATE` can ask for.
const ALLOCATED_MAX: u32 = 1 << 20;

/// Parses the next statement, if it is one of these.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Option<Body>> {
    let body = if accept_words(parser, "CREATE", "DATABASE") {
        let if_exists = if_not_exists(parser);
        Body::Define(DdlRequest::CreateDatabase(next_identifier(parser)?, Properties::new(), if_exists))
    } else if accept_words(parser, "DROP", "DATABASE") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Body::Define(DdlRequest::DropDatabase { name: next_identifier(parser)?, if_exists })
    } else if accept_words(parser, "CREATE", "ALIAS") {
        let if_exists = if_not_exists(parser);
        let alias = next_name(parser)?;
        expect_word(parser, "FOR")?;
        Body::Define(DdlRequest::CreateAlias { alias, collection: next_name(parser)?, if_exists })
    } else if accept_words(parser, "ALTER", "ALIAS") {
        let alias = next_name(parser)?;
        expect_word(parser, "FOR")?;
        Body::Define(DdlRequest::MoveAlias { alias, collection: next_name(parser)? })
    } else if accept_words(parser, "DROP", "ALIAS") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Body::Define(DdlRequest::DropAlias { alias: next_name(parser)?, if_exists })
    } else if accept_words(parser, "CREATE", "INDEX") {
        Body::CreateIndex(create_index(parser)?)
    } else if accept_words(parser, "DROP", "INDEX") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        let name = next_identifier(parser)?;
        expect_word(parser, "ON")?;
        Body::Define(DdlRequest::Alter(next_name(parser)?, Alteration::DropIndex { name, if_exists }))
    } else if accept_words(parser, "ALTER", "TABLE") || accept_words(parser, "ALTER", "STREAM") {
        alter_table(parser)?
    } else if accept_word(parser, "FLUSH") {
        accept_word(parser, "TABLE");
        Body::Admin(AdminCommand::Flush(if at_statement_end(parser) { None } else { Some(next_name(parser)?) }))
    } else if accept_words(parser, "SHOW", "INDEXES") || accept_words(parser, "SHOW", "INDEX") {
        Body::Admin(AdminCommand::Indexes(next_target(parser)?))
    } else if accept_words(parser, "SHOW", "SEGMENTS") {
        Body::Admin(AdminCommand::Segments(next_target(parser)?))
    } else if accept_word(parser, "ALLOCATE") {
        Body::Admin(allocate(parser)?)
    } else {
        return Ok(None);
    };
    Ok(Some(body))
}

fn alter_table(parser: &mut Parser<'_>) -> Result<Body> {
    let table = next_name(parser)?;
    let alteration = if accept_words(parser, "ADD", "PARTITION") {
        let if_exists = if_not_exists(parser);
        Alteration::CreatePartition(next_identifier(parser)?, if_exists)
    } else if accept_words(parser, "DROP", "PARTITION") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Alteration::DropPartition { name: next_identifier(parser)?, if_exists }
    } else if accept_word(parser, "ADD") {
        accept_word(parser, "COLUMN");
        let if_exists = if_not_exists(parser);
        let column = Box::new(parser.parse_column_def().map_err(syntax_error)?);
        return Ok(Body::AddColumn(AddColumn { table, column, if_exists }));
    } else if accept_word(parser, "RENAME") {
        return rename(parser, table);
    } else if accept_word(parser, "SET") {
        Alteration::SetWatermarkOptions(event_time::set_options(parser)?)
    } else if accept_words(parser, "RESET", "WATERMARK") {
        Alteration::ResetWatermark
    } else {
        let found = &parser.peek_token_ref().token;
        bail!(
            Invalid,
            "ALTER TABLE takes ADD COLUMN, ADD PARTITION, DROP PARTITION or RENAME, not {found}; \
             a stream also takes SET (…) and RESET WATERMARK"
        );
    };
    Ok(Body::Define(DdlRequest::Alter(table, alteration)))
}

/// Parses what follows `RENAME`.
pub(super) fn rename(parser: &mut Parser<'_>, name: String) -> Result<Body> {
    if !accept_word(parser, "TO") {
        accept_word(parser, "COLUMN");
        let from = next_identifier(parser)?;
        expect_word(parser, "TO")?;
        return Ok(Body::Rename { name, what: Renamed::Column { from, to: next_identifier(parser)? } });
    }
    let is_qualified = parser.peek_nth_token_ref(1).token == Token::Period;
    let to = next_name(parser)?;
    let to = if is_qualified { to } else { qualified(split_name(&name).0, &to) };
    Ok(Body::Rename { name, what: Renamed::Whole { to } })
}

fn create_index(parser: &mut Parser<'_>) -> Result<CreateIndex> {
    let if_exists = if_not_exists(parser);
    let name = if parser.peek_keyword(Keyword::ON) { None } else { Some(next_identifier(parser)?) };
    expect_word(parser, "ON")?;
    let table = next_name(parser)?;
    let kind = if accept_word(parser, "USING") { next_identifier(parser)? } else { "HNSW".to_owned() };
    parser.expect_token(&Token::LParen).map_err(syntax_error)?;
    let column = next_identifier(parser)?;
    parser.expect_token(&Token::RParen).map_err(syntax_error)?;

    let mut metric = Metric::L2;
    let mut parameters = Properties::new();
    for option in parser.parse_options(Keyword::WITH).map_err(syntax_error)? {
        match (option_key(&option).as_str(), &option) {
            ("metric", SqlOption::KeyValue { value, .. }) => metric = unquoted(value).parse()?,
            ("m", SqlOption::KeyValue { value, .. }) => {
                parameters.insert("M".to_owned(), unquoted(value));
            }
            ("ef_construction", SqlOption::KeyValue { value, .. }) => {
                parameters.insert("efConstruction".to_owned(), unquoted(value));
            }
            _ => bail!(Invalid, "the option {option} is not known; an index has metric, m and ef_construction"),
        }
    }
    let index = IndexDefinition {
        name: name.unwrap_or_else(|| column.clone()),
        column,
        metric: Some(metric),
        index_type: kind,
        parameters,
    };
    Ok(CreateIndex { table, index, if_exists })
}

fn unquoted(value: &ast::Expr) -> String {
    match value {
        ast::Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) => text.clone(),
        other => other.to_string(),
    }
}

fn allocate(parser: &mut Parser<'_>) -> Result<AdminCommand> {
    let count = parser.parse_literal_uint().map_err(syntax_error)?;
    let kinds = [("IDS", AllocationKind::Ids), ("TIMESTAMPS", AllocationKind::Timestamps)];
    match (accept_one_of(parser, &kinds), u32::try_from(count)) {
        (Some(kind), Ok(count @ 1..=ALLOCATED_MAX)) => Ok(AdminCommand::Allocate(kind, count)),
        _ => bail!(Invalid, "ALLOCATE takes a number from 1 to {ALLOCATED_MAX}, and then IDS or TIMESTAMPS"),
    }
}
