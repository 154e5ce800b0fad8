//! Parses one statement, by its first words.
//!
//! Queries and writes go to sqlparser. We parse the other statements ourselves, from its tokens.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{BuildStep, DdlRequest};
use ticklane_core::{Result, bail};

use super::statement::{Body, Explain};
use super::tokens::{accept_word, collection_kind, expect_word, full_name, next_name, syntax_error};
use super::{admin, connectors, create, dml, show};

const STATEMENTS: &str =
    "SELECT, INSERT, UPDATE, DELETE, TRUNCATE, CREATE, ALTER TABLE, DROP, FLUSH, ALLOCATE, SHOW, DESCRIBE or EXPLAIN";
const EXPLAIN_USAGE: &str = "EXPLAIN takes a query, the name of a materialized view, or the statement that creates one";

pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Body> {
    if let Some(body) = connectors::parse(parser)? {
        return Ok(body);
    }
    if let Some(body) = admin::parse(parser)? {
        return Ok(body);
    }
    if accept_word(parser, "CREATE") {
        return create::parse(parser);
    }
    if let Some(explain) = explain_view(parser)? {
        return Ok(Body::Explain(explain));
    }
    if accept_word(parser, "DROP") {
        return drop_collections(parser);
    }
    if accept_word(parser, "TRUNCATE") {
        return dml::truncate(parser);
    }
    if accept_word(parser, "ALTER") {
        return alter_view(parser);
    }
    if let Some(body) = show::parse(parser)? {
        return Ok(body);
    }
    let start = parser.peek_token().token;
    match parser.parse_statement().map_err(syntax_error)? {
        ast::Statement::Explain { statement, .. } if !matches!(*statement, ast::Statement::Query(_)) => {
            bail!(Invalid, "{EXPLAIN_USAGE}")
        }
        query @ (ast::Statement::Query(_) | ast::Statement::Explain { .. }) => Ok(Body::Query(Box::new(query))),
        ast::Statement::Insert(insert) => dml::insert(insert),
        ast::Statement::Update(update) => dml::update(update),
        ast::Statement::Delete(delete) => dml::delete(delete),
        _ => bail!(Invalid, "{start} is not supported; a statement is one of {STATEMENTS}"),
    }
}

/// Parses the `EXPLAIN` of a view, if that is what comes next.
fn explain_view(parser: &mut Parser<'_>) -> Result<Option<Explain>> {
    use Keyword::{CREATE, EXPLAIN, MATERIALIZED, VIEW};
    if parser.parse_keywords(&[EXPLAIN, CREATE]) {
        return match create::parse(parser)? {
            Body::CreateView(create) => Ok(Some(Explain::New(create))),
            Body::CreateSink(_) => {
                bail!(Invalid, "a sink cannot be explained before it exists; try its query as a view")
            }
            _ => bail!(Invalid, "{EXPLAIN_USAGE}"),
        };
    }
    let is_bare_name = matches!(parser.peek_tokens(), [_, Token::Word(_), Token::SemiColon | Token::EOF]);
    if parser.parse_keywords(&[EXPLAIN, MATERIALIZED, VIEW])
        || parser.parse_keywords(&[EXPLAIN, VIEW])
        || (is_bare_name && parser.parse_keyword(EXPLAIN))
    {
        return Ok(Some(Explain::Existing(next_name(parser)?)));
    }
    Ok(None)
}

/// Parses what follows `ALTER`, other than for a table, a stream, a source or an alias.
fn alter_view(parser: &mut Parser<'_>) -> Result<Body> {
    let Ok(kind) = collection_kind(parser, "ALTER") else {
        let found = &parser.peek_token_ref().token;
        bail!(Invalid, "ALTER takes TABLE, STREAM, VIEW, MATERIALIZED VIEW, SOURCE, SINK or ALIAS, not {found}")
    };
    let name = next_name(parser)?;
    if accept_word(parser, "RENAME") {
        return admin::rename(parser, name);
    }
    if accept_word(parser, "CANCEL") {
        return Ok(Body::Define(DdlRequest::Build(BuildStep::Cancel { name, kind })));
    }
    if accept_word(parser, "BACKFILL") {
        expect_word(parser, "FROM")?;
        return Ok(Body::Backfill { name, kind, from: parser.parse_literal_string().map_err(syntax_error)? });
    }
    if !accept_word(parser, "RESUME") {
        return parser.expected("RESUME, CANCEL, BACKFILL FROM or RENAME", parser.peek_token()).map_err(syntax_error);
    }
    Ok(Body::Resume { name, kind })
}

/// Parses what follows `DROP`.
fn drop_collections(parser: &mut Parser<'_>) -> Result<Body> {
    let kind = collection_kind(parser, "DROP")?;
    let if_exists = parser.parse_keywords(&[Keyword::IF, Keyword::EXISTS]);
    let names = parser.parse_comma_separated(|parser| parser.parse_object_name(false)).map_err(syntax_error)?;
    let names = names.iter().map(full_name).collect::<Result<_>>()?;
    let cascade = parser.parse_one_of_keywords(&[Keyword::CASCADE, Keyword::RESTRICT]) == Some(Keyword::CASCADE);
    Ok(Body::Define(DdlRequest::Drop { names, kind, if_exists, cascade }))
}
