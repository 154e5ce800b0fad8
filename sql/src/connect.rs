//! The statements about sources and sinks. The options of a connector are only gathered here: the proxy checks them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt32Array};
use datafusion::sql::sqlparser::ast::{self, ColumnDef, ColumnOptionDef, SqlOption};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{
    Alteration, Catalog, Connector, Definition, IfExists, Kind, Metadata, Options, Request, Steer,
};
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail, err};

use crate::parse::{Body, CreateView, Show, name, next_name, syntax, word};
use crate::{Statement, define};

const LANES: u16 = 4;

/// A `CREATE SINK`: a view, and the options that are not a view's.
#[derive(Debug)]
pub(crate) struct CreateSink {
    pub view: CreateView,
    options: Options,
}

impl CreateSink {
    /// Makes the sink out of the definition of its view.
    pub fn define(&self, view: Definition) -> Request {
        let connector = Some(Box::new(Connector { options: self.options.clone(), ..Connector::default() }));
        let shards =
            if self.view.options.iter().any(|option| key_of(option) == "shards") { view.shards } else { LANES };
        Request::Create(Definition { kind: Kind::Sink, connector, shards, ..view }, self.view.if_exists)
    }
}

fn key_of(option: &SqlOption) -> String {
    if let SqlOption::KeyValue { key, .. } = option { name(key) } else { option.to_string() }
}

/// Takes out the options other than those that are `own`.
pub(crate) fn take_options(written: &mut Vec<SqlOption>, own: &[&str]) -> Result<Options> {
    let mut options = Options::new();
    for option in written.extract_if(.., |option| !own.contains(&key_of(option).as_str())) {
        let text = match &option {
            SqlOption::KeyValue { value: ast::Expr::Value(value), .. } => {
                value.clone().into_string().unwrap_or_else(|| value.to_string())
            }
            SqlOption::KeyValue { value: ast::Expr::Identifier(word), .. } => name(word),
            _ => bail!(Invalid, "the option {} takes text in single quotes", key_of(&option)),
        };
        if options.insert(key_of(&option), text).is_some() {
            bail!(Invalid, "the option {} is given twice", key_of(&option));
        }
    }
    Ok(options)
}

/// The options of a table's or stream's source, if it has one.
pub(crate) fn take_source(written: &mut Vec<SqlOption>) -> Result<Option<Options>> {
    let is_named = written.iter().any(|option| key_of(option) == "connector");
    is_named.then(|| take_options(written, &define::OPTIONS)).transpose()
}

/// `METADATA [FROM 'what']` after a column's type, and the column's options that follow that.
pub(crate) fn metadata(parser: &mut Parser<'_>, column: &mut ColumnDef) -> Result<Option<Metadata>> {
    if !word(parser, "METADATA") {
        return Ok(None);
    }
    let what = if word(parser, "FROM") { parser.parse_literal_string().map_err(syntax)? } else { name(&column.name) };
    while let Some(option) = parser.parse_optional_column_option().map_err(syntax)? {
        column.options.push(ColumnOptionDef { name: None, option });
    }
    let found = Metadata::ALL.into_iter().find(|known| known.to_string().eq_ignore_ascii_case(&what));
    let known = Metadata::ALL.map(|known| format!("'{known}'")).join(", ");
    found.map(Some).ok_or_else(|| err!(Invalid, "METADATA FROM takes one of {known}, not {what:?}"))
}

/// The query after `AS`, up to the `WITH (` of the options, which the parser would take for a table's hints.
fn query(parser: &mut Parser<'_>) -> Result<Box<ast::Query>> {
    let (mut tokens, mut depth) = (Vec::new(), 0);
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
    inner.parse_query().and_then(|query| inner.expect_token(&Token::EOF).map(|_| query)).map_err(syntax)
}

fn create_sink(parser: &mut Parser<'_>) -> Result<Body> {
    let keeps = parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]);
    let (name, mut written) = (next_name(parser)?, parser.parse_options(Keyword::WITH).map_err(syntax)?);
    let query = if word(parser, "FROM") {
        let all = format!("SELECT * FROM {}", parser.parse_object_name(false).map_err(syntax)?);
        Parser::new(&GenericDialect).try_with_sql(&all).and_then(|mut parser| parser.parse_query()).map_err(syntax)?
    } else if word(parser, "AS") {
        query(parser)?
    } else {
        bail!(Invalid, "CREATE SINK takes a name, then FROM a collection or AS a query, and then WITH (…)");
    };
    written.extend(parser.parse_options(Keyword::WITH).map_err(syntax)?);
    let options = take_options(&mut written, &["emit", "lanes"])?;
    // A sink's shards are its lanes.
    for option in &mut written {
        if let ("lanes", SqlOption::KeyValue { key, .. }) = (key_of(option).as_str(), option) {
            *key = "shards".into();
        }
    }
    let if_exists = if keeps { IfExists::Keep } else { IfExists::Fail };
    let view = CreateView { name, if_exists, columns: Vec::new(), options: written, query };
    Ok(Body::CreateSink(CreateSink { view, options }))
}

fn alter_source(parser: &mut Parser<'_>) -> Result<Body> {
    let name = next_name(parser)?;
    if word(parser, "RESET") {
        let to = word(parser, "TO").then(|| match parser.next_token().token {
            Token::SingleQuotedString(text) | Token::Number(text, _) => text,
            other => other.to_string(),
        });
        return Ok(Body::Reset(name, to));
    }
    let steer = [("PAUSE", Steer::Pause), ("RESUME", Steer::Resume)].into_iter().find(|(verb, _)| word(parser, verb));
    let (_, steer) =
        steer.ok_or_else(|| err!(Invalid, "ALTER SOURCE takes a name, and then PAUSE, RESUME or RESET [TO '…']"))?;
    Ok(Body::Define(Request::Alter(name, Alteration::Steer(steer))))
}

/// One of the statements that only sources and sinks have, if that is what comes next.
pub(crate) fn parse(parser: &mut Parser<'_>) -> Result<Option<Body>> {
    let [first, second] = parser.peek_tokens().map(|token| token.to_string().to_uppercase());
    let parse: fn(&mut Parser<'_>) -> Result<Body> = match (first.as_str(), second.as_str()) {
        ("CREATE", "SINK") => create_sink,
        ("ALTER", "SOURCE") => alter_source,
        ("SHOW", "SOURCES") => |_| Ok(Body::Show(Show::Sources, None)),
        ("SHOW", "SINKS") => |_| Ok(Body::Show(Show::Sinks, None)),
        ("CREATE", "SOURCE") => bail!(
            Invalid,
            "a source belongs to a stream or a table: CREATE STREAM name (…) WITH (connector = 'kafka', …)"
        ),
        _ => return Ok(None),
    };
    (0..2).for_each(|_| parser.advance_token());
    parse(parser).map(Some)
}

impl Statement {
    /// The collection or sink that it creates, if it does.
    pub fn defines(&self) -> Option<&str> {
        if let Body::CreateSink(sink) = &*self.body { Some(&sink.view.name) } else { self.creates() }
    }

    /// The options of the source that it creates, if it names no columns for the records' values.
    pub fn lacks_columns(&self) -> Option<&Options> {
        let Body::Create(create) = &*self.body else { return None };
        create.source.as_ref().filter(|_| create.columns.len() == create.metadata.len())
    }

    /// The same statement, with these columns before its own.
    pub fn with_columns(&self, columns: &[Column]) -> Result<Self> {
        let Body::Create(create) = &*self.body else { bail!(Internal, "the statement has no columns") };
        let parse =
            |column: &Column| Parser::new(&GenericDialect).try_with_sql(&column.to_string())?.parse_column_def();
        let columns = columns.iter().map(parse).collect::<Result<Vec<_>, _>>().map_err(syntax)?;
        let mut create = create.clone();
        create.metadata.iter_mut().for_each(|(number, _)| *number += columns.len());
        create.columns.splice(..0, columns);
        Ok(Self { line: self.line, body: Body::Create(create).into() })
    }
}

/// The rows of `SHOW SOURCES` or of `SHOW SINKS`.
pub(crate) fn show(catalog: &Catalog, of_sinks: bool) -> Result<RecordBatch> {
    let chosen = catalog.collections().filter(|collection| (collection.kind == Kind::Sink) == of_sinks);
    let all = Vec::from_iter(chosen.filter_map(|collection| Some((collection, collection.connector.as_ref()?))));
    let texts = |texts: Vec<&str>| Arc::new(StringArray::from(texts)) as ArrayRef;
    let mut columns = vec![
        ("name", texts(all.iter().map(|(collection, _)| collection.name.as_str()).collect()), true),
        ("topic", texts(all.iter().map(|(_, connector)| connector.topic()).collect()), true),
        (
            "partitions",
            Arc::new(UInt32Array::from_iter_values(all.iter().map(|(_, connector)| connector.partitions()))),
            true,
        ),
    ];
    if !of_sinks {
        let states = all.iter().map(|(collection, _)| catalog.idleness(collection).unwrap_or("started"));
        columns.push(("state", texts(states.collect()), true));
    }
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}
