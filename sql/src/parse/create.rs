//! Parses `CREATE TABLE`, `CREATE STREAM` and `CREATE VIEW`, materialized or not.

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, ColumnDef, ColumnOption, ColumnOptionDef, DataType, GeneratedAs, SqlOption,
};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser};
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::{CollectionKind, IfExists};
use ticklane_core::{Result, bail};

use super::statement::{Body, Create, CreateAs, CreateView};
use super::tokens::{
    accept_word, accept_words, collection_kind, expect_word, is_word, next_name, normalize, syntax_error,
};
use super::values::option_key;
use super::{connectors, event_time};

/// Parses what follows `CREATE`.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Body> {
    let replaces = parser.parse_keywords(&[Keyword::OR, Keyword::REPLACE]);
    let is_plain_view = accept_word(parser, "VIEW");
    let kind = if is_plain_view { CollectionKind::View } else { collection_kind(parser, "CREATE")? };
    let if_not_exists = parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]);
    let if_exists = match (replaces, if_not_exists) {
        (false, false) => IfExists::Fail,
        (false, true) => IfExists::Keep,
        (true, false) if matches!(kind, CollectionKind::View | CollectionKind::Sink) => IfExists::Replace,
        _ => bail!(Invalid, "OR REPLACE is only for a view or a sink, and does not go with IF NOT EXISTS"),
    };
    if kind == CollectionKind::Sink {
        return connectors::create_sink(parser, if_exists);
    }
    let name = next_name(parser)?;
    if kind == CollectionKind::View {
        let columns = column_names(parser)?;
        let options = parser.parse_options(Keyword::WITH).map_err(syntax_error)?;
        let query = parser.expect_keyword_is(Keyword::AS).and_then(|()| parser.parse_query()).map_err(syntax_error)?;
        let view = CreateView { name, if_exists, columns, options, query };
        return Ok(if is_plain_view { Body::CreatePlainView(view) } else { Body::CreateView(view) });
    }
    let create = Create {
        kind,
        name,
        if_exists,
        columns: Vec::new(),
        constraints: Vec::new(),
        options: Vec::new(),
        source: None,
        metadata: Vec::new(),
    };
    table_or_stream(parser, create)
}

/// Parses what follows the name.
fn table_or_stream(parser: &mut Parser<'_>, mut create: Create) -> Result<Body> {
    let mut names = Vec::new();
    if matches!(parser.peek_tokens(), [Token::LParen, Token::Word(_), Token::Comma | Token::RParen]) {
        names = column_names(parser)?;
    } else if !parser.peek_keyword(Keyword::WITH) && !parser.peek_keyword(Keyword::AS) {
        // Otherwise its columns are those of a query, or of a schema in a registry.
        column_list(parser, &mut create)?;
    }
    let options = parser.parse_options(Keyword::WITH).map_err(syntax_error)?;
    let sets_watermark = |option: &SqlOption| ["event_time", "lateness"].contains(&option_key(option).as_str());
    if !create.options.is_empty() && options.iter().any(sets_watermark) {
        bail!(Invalid, "WATERMARK FOR sets the options event_time and lateness; give one or the other");
    }
    create.options.extend(options);
    if let Some((name, value)) = event_time::take_expression(&mut create.options, &create.columns)? {
        create.columns.push(computed_column_def(name, value));
    }
    create.source = connectors::take_source_options(&mut create.options)?;
    if create.source.is_none() && !create.metadata.is_empty() {
        bail!(Invalid, "a METADATA column needs a source: WITH (connector = 'kafka', …)");
    }
    if accept_word(parser, "AS") {
        if create.kind == CollectionKind::Stream || create.source.is_some() {
            bail!(Invalid, "only a table with no source is created AS a query; create a materialized view or a sink");
        }
        let query = parser.parse_query().map_err(syntax_error)?;
        return Ok(Body::CreateAs(CreateAs { table: create, column_names: names, query }));
    }
    if let Some(name) = names.first() {
        bail!(Invalid, "syntax error: column {name} needs a type, unless AS and a query follow");
    }
    Ok(Body::Create(create))
}

fn column_names(parser: &mut Parser<'_>) -> Result<Vec<String>> {
    let names = parser.parse_parenthesized_column_list(IsOptional::Optional, false).map_err(syntax_error)?;
    Ok(names.iter().map(normalize).collect())
}

/// Unlike sqlparser's own column list, this lets a column be named `key` or `index`.
fn column_list(parser: &mut Parser<'_>, create: &mut Create) -> Result<()> {
    use Keyword::{CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE};
    parser.expect_token(&Token::LParen).map_err(syntax_error)?;
    while !parser.consume_token(&Token::RParen) {
        if parser.peek_one_of_keywords(&[CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE]).is_some() {
            create.constraints.extend(parser.parse_optional_table_constraint().map_err(syntax_error)?);
        } else if accept_words(parser, "WATERMARK", "FOR") {
            if !create.options.is_empty() {
                bail!(Invalid, "there can be one WATERMARK FOR");
            }
            create.options = watermark(parser)?;
        } else if is_word(&parser.peek_nth_token_ref(1).token, "AS") {
            create.columns.push(computed_column(parser)?);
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

/// Parses `name AS expression`, which is a `GENERATED ALWAYS AS` with no type.
fn computed_column(parser: &mut Parser<'_>) -> Result<ColumnDef> {
    let name = parser.parse_identifier().map_err(syntax_error)?;
    expect_word(parser, "AS")?;
    Ok(computed_column_def(name, parser.parse_expr().map_err(syntax_error)?))
}

fn computed_column_def(name: ast::Ident, value: ast::Expr) -> ColumnDef {
    let option = ColumnOption::Generated {
        generated_as: GeneratedAs::Always,
        sequence_options: None,
        generation_expr: Some(value),
        generation_expr_mode: None,
        generated_keyword: true,
    };
    ColumnDef { name, data_type: DataType::Unspecified, options: vec![ColumnOptionDef { name: None, option }] }
}

/// Parses what follows `WATERMARK FOR`, and returns the options that mean the same.
fn watermark(parser: &mut Parser<'_>) -> Result<Vec<SqlOption>> {
    let column = parser.parse_identifier().map_err(syntax_error)?;
    expect_word(parser, "AS")?;
    let (time, lateness) = match parser.parse_expr().map_err(syntax_error)? {
        ast::Expr::BinaryOp { left, op: BinaryOperator::Minus, right } => (*left, Some(*right)),
        other => (other, None),
    };
    if !matches!(&time, ast::Expr::Identifier(name) if normalize(name) == normalize(&column)) {
        bail!(Invalid, "a watermark is written as WATERMARK FOR {column} AS {column} - INTERVAL '5' SECOND");
    }
    let options = [("event_time", Some(time)), ("lateness", lateness)];
    Ok(options
        .into_iter()
        .filter_map(|(key, value)| Some(SqlOption::KeyValue { key: key.into(), value: value? }))
        .collect())
}
