//! Splits a script into statements. All of it is parsed before any of it runs.

mod statement;

use datafusion::arrow::compute::kernels::cast_utils::string_to_timestamp_nanos;
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{IsOptional, Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use ticklane_core::catalog::{IfExists, Kind, Request, qualified};
use ticklane_core::{Error, Result, Timestamp, bail, err};

pub use self::statement::Statement;
pub(crate) use self::statement::{Body, Create, CreateView, Explain, Insert, Mutate, Show};
use crate::connect::{self};
use crate::manage::{self};

const KNOWN: &str =
    "SELECT, INSERT, UPDATE, DELETE, CREATE, ALTER TABLE, DROP, FLUSH, ALLOCATE, SHOW, DESCRIBE or EXPLAIN";
const EXPLAINED: &str = "EXPLAIN takes a query, the name of a materialized view, or the statement that creates one";

/// Parses statements that are separated by semicolons.
pub fn parse(script: &str) -> Result<Vec<Statement>> {
    let mut tokens =
        Tokenizer::new(&GenericDialect, script).tokenize_with_location().map_err(|error| syntax(error.into()))?;
    crate::depth::check(&tokens)?;
    let mut numbers = 1..;
    for token in &mut tokens {
        if matches!(&token.token, Token::Placeholder(mark) if mark == "?") {
            token.token = Token::Placeholder(format!("${}", numbers.next().unwrap_or(0)));
        }
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
    let mut statements = Vec::new();
    loop {
        while parser.consume_token(&Token::SemiColon) {}
        let first = parser.peek_token();
        if first.token == Token::EOF {
            return Ok(statements);
        }
        statements.push(Statement { line: first.span.start.line, body: body(&mut parser)?.into() });
        if !matches!(parser.peek_token_ref().token, Token::SemiColon | Token::EOF) {
            return parser.expected("the end of the statement", parser.peek_token()).map_err(syntax);
        }
    }
}

/// Whether text ends in a semicolon that is outside of all quotes and comments.
pub fn is_complete(script: &str) -> bool {
    let tokens = Tokenizer::new(&GenericDialect, script).tokenize().unwrap_or_default();
    tokens.iter().rfind(|token| !matches!(token, Token::Whitespace(_))) == Some(&Token::SemiColon)
}

pub(crate) fn parse_expr(text: &str) -> Result<ast::Expr> {
    Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut parser| parser.parse_expr()).map_err(syntax)
}

pub(crate) fn syntax(error: ParserError) -> Error {
    match error {
        ParserError::ParserError(text) | ParserError::TokenizerError(text) => err!(Invalid, "syntax error: {text}"),
        ParserError::RecursionLimitExceeded => err!(Invalid, "the statement is nested too deeply"),
    }
}

/// Unquoted names are in lower case.
pub(crate) fn name(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

fn plain_name(object: &ObjectName) -> Result<String> {
    match &object.0[..] {
        [ast::ObjectNamePart::Identifier(ident)] => Ok(name(ident)),
        _ => bail!(Invalid, "{object} must be a plain name, with no dots"),
    }
}

/// The name of a collection or an alias, which may follow that of its database.
fn full_name(object: &ObjectName) -> Result<String> {
    use ast::ObjectNamePart::Identifier;
    match &object.0[..] {
        [Identifier(own)] => Ok(name(own)),
        [Identifier(database), Identifier(own)] => Ok(qualified(&name(database), &name(own))),
        _ => bail!(Invalid, "{object} must be a name, or a database and a name"),
    }
}

pub(crate) fn next_name(parser: &mut Parser<'_>) -> Result<String> {
    full_name(&parser.parse_object_name(false).map_err(syntax)?)
}

/// Takes the next token if it is this word.
pub(crate) fn word(parser: &mut Parser<'_>, expected: &str) -> bool {
    let found = matches!(&parser.peek_token_ref().token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(expected));
    if found {
        parser.advance_token();
    }
    found
}

fn kind(parser: &mut Parser<'_>, verb: &str) -> Result<Kind> {
    if parser.parse_keywords(&[Keyword::MATERIALIZED, Keyword::VIEW]) || (verb != "CREATE" && word(parser, "VIEW")) {
        return Ok(Kind::View);
    }
    let kind = [("TABLE", Kind::Table), ("STREAM", Kind::Stream), ("SINK", Kind::Sink)]
        .into_iter()
        .find(|(text, _)| word(parser, text));
    kind.map(|(_, kind)| kind).ok_or_else(|| {
        err!(Invalid, "{verb} takes TABLE, STREAM, MATERIALIZED VIEW or SINK, not {}", parser.peek_token_ref().token)
    })
}

/// Unlike the parser's own, this lets a column be named `key` or `index`.
fn columns(parser: &mut Parser<'_>, create: &mut Create) -> Result<()> {
    use Keyword::{CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE};
    parser.expect_token(&Token::LParen).map_err(syntax)?;
    while !parser.consume_token(&Token::RParen) {
        if parser.peek_one_of_keywords(&[CHECK, CONSTRAINT, FOREIGN, PRIMARY, UNIQUE]).is_some() {
            create.constraints.extend(parser.parse_optional_table_constraint().map_err(syntax)?);
        } else {
            let mut column = parser.parse_column_def().map_err(syntax)?;
            create.metadata.extend(connect::metadata(parser, &mut column)?.map(|what| (create.columns.len(), what)));
            create.columns.push(column);
        }
        if !parser.consume_token(&Token::Comma) && parser.peek_token_ref().token != Token::RParen {
            return parser.expected("a comma or a closing bracket", parser.peek_token()).map_err(syntax);
        }
    }
    Ok(())
}

/// What follows `CREATE`.
fn create(parser: &mut Parser<'_>) -> Result<Body> {
    let replaces = parser.parse_keywords(&[Keyword::OR, Keyword::REPLACE]);
    let kind = kind(parser, "CREATE")?;
    if kind == Kind::Sink {
        bail!(Invalid, "a sink can be neither replaced nor explained before it exists; try its query as a view");
    }
    let if_not_exists = parser.parse_keywords(&[Keyword::IF, Keyword::NOT, Keyword::EXISTS]);
    let name = next_name(parser)?;
    let if_exists = match (replaces, if_not_exists) {
        (false, false) => IfExists::Fail,
        (false, true) => IfExists::Keep,
        (true, false) if kind == Kind::View => IfExists::Replace,
        _ => bail!(Invalid, "OR REPLACE is only for a materialized view, and does not go with IF NOT EXISTS"),
    };
    if kind == Kind::View {
        let columns = parser.parse_parenthesized_column_list(IsOptional::Optional, false).map_err(syntax)?;
        let options = parser.parse_options(Keyword::WITH).map_err(syntax)?;
        let query = parser.expect_keyword_is(Keyword::AS).and_then(|()| parser.parse_query()).map_err(syntax)?;
        let columns = columns.iter().map(self::name).collect();
        return Ok(Body::CreateView(CreateView { name, if_exists, columns, options, query }));
    }
    if word(parser, "AS") {
        bail!(
            Invalid,
            "CREATE {} … AS is not supported; create a materialized view, or use INSERT … SELECT",
            kind.to_string().to_uppercase()
        );
    }
    let (columns, constraints, options, source, metadata) = Default::default();
    let mut create = Create { kind, name, if_not_exists, columns, constraints, options, source, metadata };
    // A source may take its columns from a registry.
    if !parser.peek_keyword(Keyword::WITH) {
        self::columns(parser, &mut create)?;
    }
    create.options = parser.parse_options(Keyword::WITH).map_err(syntax)?;
    create.source = connect::take_source(&mut create.options)?;
    if create.source.is_none() && !create.metadata.is_empty() {
        bail!(Invalid, "a METADATA column needs a source: WITH (connector = 'kafka', …)");
    }
    Ok(Body::Create(create))
}

/// The `EXPLAIN` of a view, if that is what comes next.
fn explain(parser: &mut Parser<'_>) -> Result<Option<Explain>> {
    use Keyword::{CREATE, EXPLAIN, MATERIALIZED, VIEW};
    if parser.parse_keywords(&[EXPLAIN, CREATE]) {
        let Body::CreateView(create) = create(parser)? else { bail!(Invalid, "{EXPLAINED}") };
        return Ok(Some(Explain::New(create)));
    }
    let is_bare = matches!(parser.peek_tokens(), [_, Token::Word(_), Token::SemiColon | Token::EOF]);
    let names_one = parser.parse_keywords(&[EXPLAIN, MATERIALIZED, VIEW])
        || parser.parse_keywords(&[EXPLAIN, VIEW])
        || (is_bare && parser.parse_keyword(EXPLAIN));
    names_one.then(|| next_name(parser).map(Explain::Existing)).transpose()
}

fn body(parser: &mut Parser<'_>) -> Result<Body> {
    if let Some(body) = connect::parse(parser)? {
        return Ok(body);
    }
    if let Some(body) = manage::parse(parser)? {
        return Ok(body);
    }
    if word(parser, "CREATE") {
        return create(parser);
    }
    if let Some(explain) = explain(parser)? {
        return Ok(Body::Explain(explain));
    }
    if word(parser, "DROP") {
        let kind = kind(parser, "DROP")?;
        let if_exists = parser.parse_keywords(&[Keyword::IF, Keyword::EXISTS]);
        let names = parser.parse_comma_separated(|parser| parser.parse_object_name(false)).map_err(syntax)?;
        let cascade = parser.parse_one_of_keywords(&[Keyword::CASCADE, Keyword::RESTRICT]) == Some(Keyword::CASCADE);
        return Ok(Body::Define(Request::Drop {
            cascade,
            names: names.iter().map(full_name).collect::<Result<_>>()?,
            kind,
            if_exists,
        }));
    }
    if word(parser, "DESCRIBE") || word(parser, "DESC") {
        _ = word(parser, "TABLE");
        return Ok(Body::Show(Show::Columns(next_name(parser)?), as_of(parser)?));
    }
    if word(parser, "SHOW") {
        return Ok(Body::Show(show(parser)?, as_of(parser)?));
    }
    let start = parser.peek_token().token;
    match parser.parse_statement().map_err(syntax)? {
        query @ ast::Statement::Query(_) => Ok(Body::Query(Box::new(query))),
        ast::Statement::Explain { statement, .. } if !matches!(*statement, ast::Statement::Query(_)) => {
            bail!(Invalid, "{EXPLAINED}")
        }
        explain @ ast::Statement::Explain { .. } => Ok(Body::Query(Box::new(explain))),
        ast::Statement::Insert(statement) => insert(statement),
        ast::Statement::Update(update) => {
            let others = [
                (update.from.is_some(), "FROM"),
                (update.or.is_some(), "OR"),
                (update.returning.is_some() || update.output.is_some(), "RETURNING"),
            ];
            refuse(
                "UPDATE",
                others
                    .into_iter()
                    .chain([(update.limit.is_some() || !update.order_by.is_empty(), "ORDER BY or LIMIT")]),
            )?;
            let assignment = |assignment: ast::Assignment| match &assignment.target {
                ast::AssignmentTarget::ColumnName(column) => Ok((plain_name(column)?, assignment.value)),
                ast::AssignmentTarget::Tuple(_) => bail!(Invalid, "set one column at a time: SET a = …, b = …"),
            };
            mutate(
                &[update.table],
                update.assignments.into_iter().map(assignment).collect::<Result<_>>()?,
                update.selection,
            )
        }
        ast::Statement::Delete(delete) => {
            let others = [
                (delete.using.is_some() || !delete.tables.is_empty(), "USING"),
                (delete.returning.is_some() || delete.output.is_some(), "RETURNING"),
            ];
            refuse(
                "DELETE",
                others
                    .into_iter()
                    .chain([(delete.limit.is_some() || !delete.order_by.is_empty(), "ORDER BY or LIMIT")]),
            )?;
            let (ast::FromTable::WithFromKeyword(tables) | ast::FromTable::WithoutKeyword(tables)) = &delete.from;
            mutate(tables, Vec::new(), delete.selection)
        }
        _ => bail!(Invalid, "{start} is not supported; a statement is one of {KNOWN}"),
    }
}

fn refuse(verb: &str, clauses: impl IntoIterator<Item = (bool, &'static str)>) -> Result<()> {
    clauses
        .into_iter()
        .find(|(present, _)| *present)
        .map_or(Ok(()), |(_, clause)| bail!(Invalid, "{verb} with {clause} is not supported"))
}

fn show(parser: &mut Parser<'_>) -> Result<Show> {
    const LISTS: [(&str, &[Kind]); 4] = [
        ("COLLECTIONS", &[Kind::Table, Kind::Stream, Kind::View]),
        ("TABLES", &[Kind::Table, Kind::View]),
        ("STREAMS", &[Kind::Stream]),
        ("VIEWS", &[Kind::View]),
    ];
    if let Some((_, kinds)) = LISTS.into_iter().find(|(text, _)| word(parser, text)) {
        let database = (word(parser, "FROM") || word(parser, "IN")).then(|| next_name(parser));
        Ok(Show::Collections(kinds, database.transpose()?))
    } else if word(parser, "DATABASES") {
        Ok(Show::Databases)
    } else if word(parser, "ALIASES") {
        Ok(Show::Aliases)
    } else if word(parser, "PARTITIONS") {
        manage::subject(parser).map(Show::Partitions)
    } else if word(parser, "COLUMNS") && (word(parser, "FROM") || word(parser, "IN")) {
        next_name(parser).map(Show::Columns)
    } else if word(parser, "CREATE") && kind(parser, "SHOW CREATE").is_ok() {
        next_name(parser).map(Show::Create)
    } else {
        bail!(
            Invalid,
            "SHOW takes COLLECTIONS, TABLES, STREAMS, VIEWS, SOURCES, SINKS, DATABASES or ALIASES; COLUMNS, PARTITIONS, INDEXES or SEGMENTS FROM name; or CREATE TABLE name"
        )
    }
}

/// `AS OF` a timestamp, or a time in quotes, which stands for the end of its millisecond.
fn as_of(parser: &mut Parser<'_>) -> Result<Option<Timestamp>> {
    if !parser.parse_keywords(&[Keyword::AS, Keyword::OF]) {
        return Ok(None);
    }
    let token = parser.next_token().token;
    let time = match &token {
        Token::Number(digits, _) => digits.parse::<u64>().ok().map(Timestamp::from),
        Token::SingleQuotedString(text) => (string_to_timestamp_nanos(text).ok())
            .map(|nanos| Timestamp::from_millis(nanos.max(0) as u64 / 1_000_000 + 1).step(-1)),
        _ => None,
    };
    time.map(Some)
        .ok_or_else(|| err!(Invalid, "AS OF takes a timestamp, or a time such as '2026-01-31 12:00:00', not {token}"))
}

fn insert(insert: ast::Insert) -> Result<Body> {
    let conflict =
        insert.on.is_some() || insert.ignore || insert.or.is_some_and(|or| or != ast::SqliteOnConflict::Replace);
    let others = [
        (conflict, "a conflict clause (a row always replaces the one with its key)"),
        (insert.overwrite, "OVERWRITE"),
        (insert.returning.is_some() || insert.output.is_some(), "RETURNING"),
    ];
    refuse("INSERT", others)?;
    let (ast::TableObject::TableName(table), Some(source)) = (&insert.table, insert.source) else {
        bail!(Invalid, "INSERT takes a name, and then VALUES or a query");
    };
    let partition = match insert.partitioned.as_deref() {
        None => None,
        Some([ast::Expr::Identifier(only)]) => Some(name(only)),
        Some(_) => bail!(Invalid, "PARTITION takes the name of one partition"),
    };
    let after = insert.after_columns.iter().map(|column| Ok(name(column)));
    Ok(Body::Insert(Insert {
        name: full_name(table)?,
        columns: insert.columns.iter().map(plain_name).chain(after).collect::<Result<_>>()?,
        partition,
        source,
    }))
}

fn mutate(
    tables: &[ast::TableWithJoins],
    assignments: Vec<(String, ast::Expr)>,
    filter: Option<ast::Expr>,
) -> Result<Body> {
    match tables {
        [ast::TableWithJoins { relation: ast::TableFactor::Table { name: table, alias, args: None, .. }, joins }]
            if joins.is_empty() =>
        {
            let alias = alias.as_ref().map(|alias| name(&alias.name));
            Ok(Body::Mutate(Box::new(Mutate { name: full_name(table)?, alias, assignments, filter })))
        }
        _ => bail!(Invalid, "UPDATE and DELETE work on one table"),
    }
}
