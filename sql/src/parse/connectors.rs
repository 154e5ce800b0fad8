//! Parses the statements and clauses about sources and sinks. A connector's options are only collected here: the
//! proxy validates them.

use datafusion::sql::sqlparser::ast::{self, ColumnDef, ColumnOptionDef, SqlOption};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{Alteration, ConnectorOptions, DdlRequest, IfExists, MetadataField, SourceCommand};
use ticklane_core::{Result, bail, err};

use super::statement::{Body, CreateSink, CreateView, Show};
use super::tokens::{accept_one_of, accept_word, accept_words, if_not_exists, next_name, normalize, syntax_error};
use super::values::option_key;

/// The options of a table or stream itself. All others belong to its source.
const COLLECTION_OPTIONS: [&str; 6] = ["shards", "event_time", "lateness", "ahead", "idle_timeout", "advance_after"];
/// The options of a sink's view. All others belong to its connector.
const SINK_VIEW_OPTIONS: [&str; 4] = ["emit", "lanes", "backfill", "state"];

/// Parses the next statement, if only sources and sinks have it.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Option<Body>> {
    let body = if accept_words(parser, "CREATE", "SINK") {
        let if_exists = if_not_exists(parser);
        create_sink(parser, if_exists)?
    } else if accept_words(parser, "ALTER", "SOURCE") {
        alter_source(parser)?
    } else if accept_words(parser, "SHOW", "SOURCES") {
        Body::Show { what: Show::Sources, as_of: None }
    } else if accept_words(parser, "SHOW", "SINKS") {
        Body::Show { what: Show::Sinks, as_of: None }
    } else if accept_words(parser, "CREATE", "SOURCE") {
        bail!(Invalid, "a source belongs to a stream or a table: CREATE STREAM name (…) WITH (connector = 'kafka', …)");
    } else {
        return Ok(None);
    };
    Ok(Some(body))
}

/// Removes and returns the connector's options, which are all but those in `keep`.
fn take_connector_options(with: &mut Vec<SqlOption>, keep: &[&str]) -> Result<ConnectorOptions> {
    let mut options = ConnectorOptions::new();
    for option in with.extract_if(.., |option| !keep.contains(&option_key(option).as_str())) {
        let text = match &option {
            SqlOption::KeyValue { value: ast::Expr::Value(value), .. } => {
                value.clone().into_string().unwrap_or_else(|| value.to_string())
            }
            SqlOption::KeyValue { value: ast::Expr::Identifier(ident), .. } => normalize(ident),
            _ => bail!(Invalid, "the option {} takes text in single quotes", option_key(&option)),
        };
        if options.insert(option_key(&option), text).is_some() {
            bail!(Invalid, "the option {} is given twice", option_key(&option));
        }
    }
    Ok(options)
}

/// Removes and returns the options of a table's or stream's source, if it has one.
pub(super) fn take_source_options(with: &mut Vec<SqlOption>) -> Result<Option<ConnectorOptions>> {
    if !with.iter().any(|option| option_key(option) == "connector") {
        return Ok(None);
    }
    take_connector_options(with, &COLLECTION_OPTIONS).map(Some)
}

/// Parses an optional `METADATA [FROM 'field']` after a column's type, and any column options that follow it.
pub(super) fn metadata_clause(parser: &mut Parser<'_>, column: &mut ColumnDef) -> Result<Option<MetadataField>> {
    if !accept_word(parser, "METADATA") {
        return Ok(None);
    }
    let field = if accept_word(parser, "FROM") {
        parser.parse_literal_string().map_err(syntax_error)?
    } else {
        normalize(&column.name)
    };
    // Flink writes no such column to a topic, and here a source is never written to its topic.
    accept_word(parser, "VIRTUAL");
    while let Some(option) = parser.parse_optional_column_option().map_err(syntax_error)? {
        column.options.push(ColumnOptionDef { name: None, option });
    }
    let found = MetadataField::ALL.into_iter().find(|known| known.to_string().eq_ignore_ascii_case(&field));
    let known = MetadataField::ALL.map(|known| format!("'{known}'")).join(", ");
    found.map(Some).ok_or_else(|| err!(Invalid, "METADATA FROM takes one of {known}, not {field:?}"))
}

/// Parses the query after `AS`, up to the `WITH (` of the options, which sqlparser would take for table hints.
fn sink_query(parser: &mut Parser<'_>) -> Result<Box<ast::Query>> {
    let mut tokens = Vec::new();
    let mut depth = 0;
    loop {
        match parser.peek_tokens() {
            [Token::SemiColon | Token::EOF, _] => break,
            [Token::Word(word), Token::LParen] if depth == 0 && word.keyword == Keyword::WITH => break,
            [Token::LParen, _] => depth += 1,
            [Token::RParen, _] => depth -= 1,
            _ => {}
        }
        tokens.push(parser.next_token());
    }
    let mut inner = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
    let query = inner.parse_query().map_err(syntax_error)?;
    inner.expect_token(&Token::EOF).map_err(syntax_error)?;
    Ok(query)
}

/// Parses a `CREATE SINK` from its name on.
pub(super) fn create_sink(parser: &mut Parser<'_>, if_exists: IfExists) -> Result<Body> {
    let name = next_name(parser)?;
    let mut with = parser.parse_options(Keyword::WITH).map_err(syntax_error)?;
    let query = if accept_word(parser, "FROM") {
        let all = format!("SELECT * FROM {}", parser.parse_object_name(false).map_err(syntax_error)?);
        Parser::new(&GenericDialect)
            .try_with_sql(&all)
            .and_then(|mut parser| parser.parse_query())
            .map_err(syntax_error)?
    } else if accept_word(parser, "AS") {
        sink_query(parser)?
    } else {
        bail!(Invalid, "CREATE SINK takes a name, then FROM a collection or AS a query, and then WITH (…)");
    };
    with.extend(parser.parse_options(Keyword::WITH).map_err(syntax_error)?);
    let connector_options = take_connector_options(&mut with, &SINK_VIEW_OPTIONS)?;
    // A sink's shards are its lanes.
    for option in &mut with {
        if let ("lanes", SqlOption::KeyValue { key, .. }) = (option_key(option).as_str(), option) {
            *key = "shards".into();
        }
    }
    let view = CreateView { name, if_exists, columns: Vec::new(), options: with, query };
    Ok(Body::CreateSink(CreateSink { view, connector_options }))
}

fn alter_source(parser: &mut Parser<'_>) -> Result<Body> {
    let name = next_name(parser)?;
    if accept_word(parser, "RESET") {
        let to = if accept_word(parser, "TO") { Some(start_offset(parser)) } else { None };
        return Ok(Body::Reset { source: name, to });
    }
    let command = accept_one_of(parser, &[("PAUSE", SourceCommand::Pause), ("RESUME", SourceCommand::Resume)]);
    let Some(command) = command.or_else(|| accept_words(parser, "SKIP", "LOST").then_some(SourceCommand::SkipLost))
    else {
        bail!(Invalid, "ALTER SOURCE takes a name, and then PAUSE, RESUME, RESET [TO '…'] or SKIP LOST");
    };
    Ok(Body::Define(DdlRequest::Alter(name, Alteration::Source(command))))
}

fn start_offset(parser: &mut Parser<'_>) -> String {
    match parser.next_token().token {
        Token::SingleQuotedString(text) | Token::Number(text, _) => text,
        other => other.to_string(),
    }
}
