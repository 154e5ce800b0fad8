//! Parses `CREATE TABLE`, `CREATE STREAM` and `CREATE MATERIALIZED VIEW`.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{CollectionKind, IfExists};
use ticklane_core::{Result, bail};

use super::connectors;
use super::statement::{Body, Create, CreateView};
use super::tokens::{accept_word, collection_kind, next_name, normalize, syntax_error};

/// Parses what follows `CREATE`.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Body> {
    let replaces = parser.parse_keywords(&[Keyword::OR, Keyword::REPLACE]);
    let kind = collection_kind(parser, "CREATE")?;
    if kind == CollectionKind::Sink {
        bail!(Invalid, "a sink can be neither replaced nor explained before it exists; try its query as a view");
    }
    let if_not_exists = parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]);
    let name = next_name(parser)?;
    let if_exists = match (replaces, if_not_exists) {
        (false, false) => IfExists::Fail,
        (false, true) => IfExists::Keep,
        (true, false) if kind == CollectionKind::View => IfExists::Replace,
        _ => bail!(Invalid, "OR REPLACE is only for a materialized view, and does not go with IF NOT EXISTS"),
    };
    if kind == CollectionKind::View {
        let columns = parser.parse_parenthesized_column_list(IsOptional::Optional, false).map_err(syntax_error)?;
        let options = parser.parse_options(Keyword::WITH).map_err(syntax_error)?;
        let query = parser.expect_keyword_is(Keyword::AS).and_then(|()| parser.parse_query()).map_err(syntax_error)?;
        let columns = columns.iter().map(normalize).collect();
        return Ok(Body::CreateView(CreateView { name, if_exists, columns, options, query }));
    }
    if accept_word(parser, "AS") {
        bail!(
            Invalid,
            "CREATE {} … AS is not supported; create a materialized view, or use INSERT … SELECT",
            kind.to_string().to_uppercase()
        );
    }
    let mut create = Create {
        kind,
        name,
        if_exists,
        columns: Vec::new(),
        constraints: Vec::new(),
        options: Vec::new(),
        source: None,
        metadata: Vec::new(),
    };
    // A source may take its columns from a schema registry.
    if !parser.peek_keyword(Keyword::WITH) {
        column_list(parser, &mut create)?;
    }
    create.options = parser.parse_options(Keyword::WITH).map_err(syntax_error)?;
    create.source = connectors::take_source_options(&mut create.options)?;
    if create.source.is_none() && !create.metadata.is_empty() {
        bail!(Invalid, "a METADATA column needs a source: WITH (connector = 'kafka', …)");
    }
    Ok(Body::Create(create))
}

/// Unlike sqlparser's own column list, this lets a column be named `key` or `index`.
fn column_list(parser: &mut Parser<'_>, create: &mut Create) -> Result<()> {
    use Keyword::{CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE};
    parser.expect_token(&Token::LParen).map_err(syntax_error)?;
    while !parser.consume_token(&Token::RParen) {
        if parser.peek_one_of_keywords(&[CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE]).is_some() {
            create.constraints.extend(parser.parse_optional_table_constraint().map_err(syntax_error)?);
        } else {
            let mut column = parser.parse_column_def().map_err(syntax_error)?;
            if let Some(metadata) = connectors::metadata_clause(parser, &mut column)? {
                create.metadata.push((create.columns.len(), metadata));
            }
            create.columns.push(column);
        }
        if !parser.consume_token(&Token::Comma) && parser.peek_token_ref().token != Token::RParen {
            return parser.expected("a comma or a closing bracket", parser.peek_token()).map_err(syntax_error);
        }
    }
    Ok(())
}
