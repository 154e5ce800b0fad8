//! Statements about databases, aliases, partitions, indexes and segments, and `ALTER`.

use datafusion::arrow::array::new_null_array;
use datafusion::sql::sqlparser::ast::{self, ColumnDef, SqlOption, Value};
use datafusion::sql::sqlparser::keywords::Keyword::{self, EXISTS, IF, NOT};
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{Alteration, IfExists, Metric, NewIndex, Request};
use ticklane_core::expr::Constant;
use ticklane_core::schema::{Properties, Type, find_column, quote};
use ticklane_core::{Result, bail};

use crate::parse::{Body, name, next_name, syntax, word};
use crate::planner::Planner;
use crate::{Plan, define};

const ALLOCATED_MAX: u32 = 1 << 20;

/// One of these statements that cannot be planned without the catalog.
#[derive(Debug)]
pub(crate) enum Manage {
    AddColumn(String, Box<ColumnDef>, IfExists),
    CreateIndex(String, NewIndex, IfExists),
}

/// A statement that is not planned: the proxy takes it to the coordinator.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Errand {
    Flush(Option<String>),
    Indexes(String),
    Segments(String),
    Allocate(Supply, u32),
}

/// What the coordinator hands out, each only once.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Supply {
    Ids,
    Timestamps,
}

fn expect(parser: &mut Parser<'_>, expected: &str) -> Result<()> {
    if word(parser, expected) { Ok(()) } else { parser.expected(expected, parser.peek_token()).map_err(syntax) }
}

/// A name that has no database before it.
fn own_name(parser: &mut Parser<'_>) -> Result<String> {
    Ok(name(&parser.parse_identifier().map_err(syntax)?))
}

fn if_not_exists(parser: &mut Parser<'_>) -> IfExists {
    if parser.parse_keywords(&[IF, NOT, EXISTS]) { IfExists::Keep } else { IfExists::Fail }
}

/// The collection after `FROM`, `IN` or `ON`.
pub(crate) fn subject(parser: &mut Parser<'_>) -> Result<String> {
    _ = parser.parse_one_of_keywords(&[Keyword::FROM, Keyword::IN, Keyword::ON]);
    next_name(parser)
}

/// Takes the next two tokens if they are these words.
fn words(parser: &mut Parser<'_>, first: &str, second: &str) -> bool {
    let is = |token: &Token, expected| matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected));
    is(&parser.peek_nth_token_ref(1).token, second) && word(parser, first) && word(parser, second)
}

/// The statement that comes next, if it is one of these.
pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Option<Body>> {
    let is_over = |parser: &Parser<'_>| matches!(parser.peek_token_ref().token, Token::SemiColon | Token::EOF);
    let body = if words(parser, "CREATE", "DATABASE") {
        let if_exists = if_not_exists(parser);
        Body::Define(Request::CreateDatabase(own_name(parser)?, Properties::new(), if_exists))
    } else if words(parser, "DROP", "DATABASE") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Body::Define(Request::DropDatabase { name: own_name(parser)?, if_exists })
    } else if words(parser, "CREATE", "ALIAS") {
        let (if_exists, alias) = (if_not_exists(parser), next_name(parser)?);
        expect(parser, "FOR")?;
        Body::Define(Request::CreateAlias { alias, collection: next_name(parser)?, if_exists })
    } else if words(parser, "ALTER", "ALIAS") {
        let alias = next_name(parser)?;
        expect(parser, "FOR")?;
        Body::Define(Request::MoveAlias { alias, collection: next_name(parser)? })
    } else if words(parser, "DROP", "ALIAS") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Body::Define(Request::DropAlias { alias: next_name(parser)?, if_exists })
    } else if words(parser, "CREATE", "INDEX") {
        Body::Manage(create_index(parser)?)
    } else if words(parser, "DROP", "INDEX") {
        let (if_exists, name) = (parser.parse_keywords(&[IF, EXISTS]), own_name(parser)?);
        expect(parser, "ON")?;
        Body::Define(Request::Alter(next_name(parser)?, Alteration::DropIndex { name, if_exists }))
    } else if words(parser, "ALTER", "TABLE") || words(parser, "ALTER", "STREAM") {
        alter(parser)?
    } else if word(parser, "FLUSH") {
        _ = word(parser, "TABLE");
        Body::Errand(Errand::Flush(if is_over(parser) { None } else { Some(next_name(parser)?) }))
    } else if words(parser, "SHOW", "INDEXES") || words(parser, "SHOW", "INDEX") {
        Body::Errand(Errand::Indexes(subject(parser)?))
    } else if words(parser, "SHOW", "SEGMENTS") {
        Body::Errand(Errand::Segments(subject(parser)?))
    } else if word(parser, "ALLOCATE") {
        Body::Errand(allocate(parser)?)
    } else {
        return Ok(None);
    };
    Ok(Some(body))
}

fn alter(parser: &mut Parser<'_>) -> Result<Body> {
    let table = next_name(parser)?;
    let alteration = if words(parser, "ADD", "PARTITION") {
        let if_exists = if_not_exists(parser);
        Alteration::CreatePartition(own_name(parser)?, if_exists)
    } else if words(parser, "DROP", "PARTITION") {
        let if_exists = parser.parse_keywords(&[IF, EXISTS]);
        Alteration::DropPartition { name: own_name(parser)?, if_exists }
    } else if word(parser, "ADD") {
        _ = word(parser, "COLUMN");
        let (if_exists, column) = (if_not_exists(parser), parser.parse_column_def().map_err(syntax)?);
        return Ok(Body::Manage(Manage::AddColumn(table, Box::new(column), if_exists)));
    } else {
        let found = &parser.peek_token_ref().token;
        bail!(Invalid, "ALTER TABLE takes ADD COLUMN, ADD PARTITION or DROP PARTITION, not {found}");
    };
    Ok(Body::Define(Request::Alter(table, alteration)))
}

fn create_index(parser: &mut Parser<'_>) -> Result<Manage> {
    let if_exists = if_not_exists(parser);
    let given = if parser.peek_keyword(Keyword::ON) { None } else { Some(own_name(parser)?) };
    expect(parser, "ON")?;
    let table = next_name(parser)?;
    let kind = if word(parser, "USING") { own_name(parser)? } else { "HNSW".to_owned() };
    parser.expect_token(&Token::LParen).map_err(syntax)?;
    let column = own_name(parser)?;
    parser.expect_token(&Token::RParen).map_err(syntax)?;

    let (mut metric, mut parameters) = (Metric::L2, Properties::new());
    for option in parser.parse_options(Keyword::WITH).map_err(syntax)? {
        let pair = if let SqlOption::KeyValue { key, value } = &option { Some((name(key), text(value))) } else { None };
        match pair.as_ref().map(|(key, value)| (key.as_str(), value.clone())) {
            Some(("metric", value)) => metric = value.parse()?,
            Some(("m", value)) => _ = parameters.insert("M".to_owned(), value),
            Some(("ef_construction", value)) => _ = parameters.insert("efConstruction".to_owned(), value),
            _ => bail!(Invalid, "the option {option} is not known; an index has metric, m and ef_construction"),
        }
    }
    let index =
        NewIndex { name: given.unwrap_or_else(|| column.clone()), column, metric: Some(metric), kind, parameters };
    Ok(Manage::CreateIndex(table, index, if_exists))
}

fn text(value: &ast::Expr) -> String {
    match value {
        ast::Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) => text.clone(),
        other => other.to_string(),
    }
}

fn allocate(parser: &mut Parser<'_>) -> Result<Errand> {
    let count = parser.parse_literal_uint().map_err(syntax)?;
    let supplies = [("IDS", Supply::Ids), ("TIMESTAMPS", Supply::Timestamps)];
    match (supplies.into_iter().find(|(text, _)| word(parser, text)), u32::try_from(count)) {
        (Some((_, supply)), Ok(count @ 1..=ALLOCATED_MAX)) => Ok(Errand::Allocate(supply, count)),
        _ => bail!(Invalid, "ALLOCATE takes a number from 1 to {ALLOCATED_MAX}, and then IDS or TIMESTAMPS"),
    }
}

pub(crate) fn plan(planner: &Planner<'_>, manage: &Manage) -> Result<Plan> {
    Ok(match manage {
        Manage::AddColumn(table, written, if_exists) => {
            let column = define::added_column(planner, written)?;
            // The default is worked out once, so that every replay gives the old rows the same value.
            let fill =
                planner.default_values(&column, 1)?.unwrap_or_else(|| new_null_array(&column.kind.to_arrow(), 1));
            Plan::Define(Request::Alter(table.clone(), Alteration::AddColumn(column, Constant::new(fill)?, *if_exists)))
        }
        Manage::CreateIndex(table, index, if_exists) => {
            let columns = &planner.context.catalog.resolve(table)?.columns;
            let column = &columns[find_column(columns, &index.column)?];
            if !matches!(column.kind, Type::Vector(_)) {
                bail!(
                    Invalid,
                    "column {} is {}, and only a vector can have an index",
                    quote(&column.name),
                    column.kind
                );
            }
            Plan::Define(Request::Alter(table.clone(), Alteration::CreateIndex(index.clone(), *if_exists)))
        }
    })
}
