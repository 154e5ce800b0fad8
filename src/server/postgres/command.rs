//! Parses one statement. Those that are the protocol's own are parsed here, and any other is Ticklane's SQL.

use ticklane_core::catalog::qualified;
use ticklane_core::schema::{excerpt, quote};
use ticklane_sql::{RequestMemory, Reservation, Statement, is_catalog_table};

use super::copy::{CopyFormat, Layout};
use super::failure::{Answer, Failure, refuse};
use super::lexer::{Kind, Token, Tokens};
use super::variables;
use crate::access::Access;
use crate::proxy::{Proxy, only_reads};

/// What a command takes beside its text.
const COMMAND_BYTES: usize = 512;
/// With no `FROM`, a query that has one of these is a question about the server.
const SERVER_FUNCTIONS: &str = "current_catalog current_database current_schema current_schemas current_setting \
                                current_user pg_backend_pid pg_catalog pg_is_in_recovery session_user to_regclass \
                                to_regtype version";

pub enum Command {
    Empty,
    /// A statement that returns rows.
    Query(Query),
    /// A write or DDL.
    Change {
        statement: Statement,
        /// Its first words, as they are reported when it has run.
        tag: String,
        /// For an `UPDATE` or a `DELETE`, a query that counts the rows that it would change.
        count_query: Option<String>,
    },
    CopyIn {
        table: String,
        columns: Vec<String>,
        format: CopyFormat,
    },
    CopyOut(Query, CopyFormat),
    Control(Control),
}

impl Command {
    fn only_reads(&self) -> bool {
        match self {
            Self::Empty | Self::Control(_) => true,
            Self::Query(query) | Self::CopyOut(query, _) => match query {
                Query::Sql(statement) => only_reads(statement),
                Query::Catalog(_) | Query::Tail(_) | Query::Show(_) => true,
            },
            Self::Change { .. } | Self::CopyIn { .. } => false,
        }
    }
}

pub enum Query {
    Sql(Statement),
    /// The text of a query of `pg_catalog`.
    Catalog(String),
    Tail(String),
    Show(String),
}

/// A statement about the session or its transaction. Each `Option<bool>` says whether transactions only read.
pub enum Control {
    Begin(Option<bool>),
    SetTransaction(Option<bool>),
    SetCharacteristics(Option<bool>),
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    Set(String, Option<String>),
    /// Of one prepared statement, or of all.
    Deallocate(Option<String>),
    DiscardAll,
}

/// A command that the client may run, and the reservation of its memory.
pub struct Parsed {
    pub command: Command,
    _reservations: [Reservation; 2],
}

impl Parsed {
    pub async fn new(text: &str, access: Access, proxy: &Proxy, memory: &RequestMemory) -> Answer<Self> {
        let [mut own, mut tree] = [(); 2].map(|()| memory.reservation(proxy.settings.read_timeout));
        let mut tokens = Tokens(text);
        // The rows of an `INSERT` are not kept as text.
        let kept_bytes = if Tokens(text).accept("INSERT") { 0 } else { text.len() };
        own.grow(COMMAND_BYTES + kept_bytes).await?;
        let command = if tokens.peek().is_none() {
            Command::Empty
        } else if let Some(control) = control(&mut tokens)? {
            end(tokens)?;
            Command::Control(control)
        } else if tokens.accept("COPY") {
            copy(tokens, &mut tree).await?
        } else {
            match query(text, &mut tree).await? {
                Query::Sql(statement) if !statement.is_query() => {
                    Command::Change { statement, tag: command_tag(tokens), count_query: count_query(tokens) }
                }
                query => Command::Query(query),
            }
        };
        if !command.only_reads() {
            access.check_full(format_args!("this {}", Tokens(text).next().map_or("", |verb| verb.text)))?;
        }
        Ok(Self { command, _reservations: [own, tree] })
    }

    pub fn statement(&self) -> Option<&Statement> {
        match &self.command {
            Command::Query(Query::Sql(statement)) | Command::Change { statement, .. } => Some(statement),
            _ => None,
        }
    }
}

fn expected(what: &str, tokens: Tokens<'_>) -> Failure {
    let (found, ellipsis) = excerpt(tokens.peek().map_or("the end", |token| token.text));
    refuse!(SYNTAX, "syntax error: expected {what}, but found {found}{ellipsis}")
}

fn end(tokens: Tokens<'_>) -> Answer<()> {
    tokens.peek().map_or(Ok(()), |_| Err(expected("the end of the statement", tokens)))
}

fn name(tokens: &mut Tokens<'_>) -> Answer<String> {
    let is_name = |token: &Token<'_>| {
        token.kind == Kind::Word || (token.text.len() > 2 && token.text.starts_with('"') && token.text.ends_with('"'))
    };
    let name = tokens.peek().filter(is_name).ok_or_else(|| expected("a name", *tokens))?.value().into_owned();
    ticklane_core::catalog::check_name(&name)?;
    tokens.next();
    Ok(name)
}

fn full_name(tokens: &mut Tokens<'_>) -> Answer<String> {
    let first = name(tokens)?;
    Ok(if tokens.accept(".") { qualified(&first, &name(tokens)?) } else { first })
}

/// Takes the first of these phrases that comes next.
fn accept_any(tokens: &mut Tokens<'_>, phrases: &[&str]) -> bool {
    phrases.iter().any(|phrase| tokens.accept(phrase))
}

fn control(tokens: &mut Tokens<'_>) -> Answer<Option<Control>> {
    let skip_noise = |tokens: &mut Tokens<'_>| accept_any(tokens, &["WORK", "TRANSACTION"]);
    Ok(Some(if accept_any(tokens, &["BEGIN", "START TRANSACTION"]) {
        skip_noise(tokens);
        Control::Begin(modes(tokens)?)
    } else if accept_any(tokens, &["COMMIT", "END"]) {
        skip_noise(tokens);
        Control::Commit
    } else if accept_any(tokens, &["ROLLBACK", "ABORT"]) {
        skip_noise(tokens);
        if accept_any(tokens, &["TO SAVEPOINT", "TO"]) { Control::RollbackTo(name(tokens)?) } else { Control::Rollback }
    } else if tokens.accept("SAVEPOINT") {
        Control::Savepoint(name(tokens)?)
    } else if accept_any(tokens, &["RELEASE SAVEPOINT", "RELEASE"]) {
        Control::Release(name(tokens)?)
    } else if tokens.accept("SET TRANSACTION") {
        Control::SetTransaction(modes(tokens)?)
    } else if tokens.accept("SET SESSION CHARACTERISTICS AS TRANSACTION") {
        Control::SetCharacteristics(modes(tokens)?)
    } else if accept_any(tokens, &["SET SESSION", "SET LOCAL", "SET"]) {
        let name = variable_name(tokens)?;
        accept_any(tokens, &["=", "TO"]);
        let is_default = tokens.accept("DEFAULT");
        let mut value = String::new();
        for token in tokens {
            value += &token.value();
            value += if token.is(",") { " " } else { "" };
        }
        Control::Set(name, Some(value).filter(|_| !is_default))
    } else if tokens.accept("RESET") {
        Control::Set(variable_name(tokens)?, None)
    } else if accept_any(tokens, &["DEALLOCATE PREPARE", "DEALLOCATE"]) {
        Control::Deallocate(if tokens.accept("ALL") { None } else { Some(name(tokens)?) })
    } else if tokens.accept("DISCARD ALL") {
        Control::DiscardAll
    } else {
        return Ok(None);
    }))
}

fn variable_name(tokens: &mut Tokens<'_>) -> Answer<String> {
    if tokens.accept("TIME ZONE") {
        Ok("TimeZone".to_owned())
    } else if tokens.accept("TRANSACTION ISOLATION LEVEL") {
        Ok(variables::ISOLATION.to_owned())
    } else {
        name(tokens)
    }
}

/// Parses a transaction's modes, and returns whether it only reads, if they say.
fn modes(tokens: &mut Tokens<'_>) -> Answer<Option<bool>> {
    let levels = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ"];
    let mut is_read_only = None;
    loop {
        if tokens.accept("READ ONLY") {
            is_read_only = Some(true);
        } else if tokens.accept("READ WRITE") {
            is_read_only = Some(false);
        } else if tokens.accept("ISOLATION LEVEL") {
            if !accept_any(tokens, &levels) {
                let levels = levels.join(", ");
                return Err(refuse!(UNSUPPORTED, "conflicts are not detected, so the isolation levels are {levels}"));
            }
        } else if !accept_any(tokens, &[",", "DEFERRABLE", "NOT DEFERRABLE"]) {
            return Ok(is_read_only);
        }
    }
}

/// Parses what may be a query. The caller checks whether a statement of Ticklane's SQL is one.
async fn query(text: &str, reservation: &mut Reservation) -> Answer<Query> {
    let mut tokens = Tokens(text);
    if tokens.accept("TAIL") {
        let name = full_name(&mut tokens)?;
        return end(tokens).map(|()| Query::Tail(name));
    }
    if tokens.accept("SHOW")
        && let Ok(name) = variable_name(&mut tokens)
        && variables::exists(&name)
    {
        return end(tokens).map(|()| Query::Show(name));
    }
    if reads_catalog(Tokens(text)) {
        return Ok(Query::Catalog(text.to_owned()));
    }
    sql(text, reservation).await.map(Query::Sql)
}

pub async fn sql(text: &str, reservation: &mut Reservation) -> Answer<Statement> {
    match <[_; 1]>::try_from(ticklane_sql::parse_request(text, reservation).await?) {
        Ok([statement]) => Ok(statement),
        Err(_) => Err(refuse!(SYNTAX, "syntax error: expected one statement")),
    }
}

fn reads_catalog(mut tokens: Tokens<'_>) -> bool {
    if !accept_any(&mut tokens, &["SELECT", "WITH"]) {
        return false;
    }
    let (mut has_from, mut asks_server) = (false, false);
    while let Some(token) = tokens.next() {
        if token.is("FROM") || token.is("JOIN") {
            has_from = true;
            let mut ahead = tokens;
            if full_name(&mut ahead).is_ok_and(|table| table.starts_with("pg_catalog.") || is_catalog_table(&table)) {
                return true;
            }
        } else if token.kind == Kind::Word && !has_from && token.text.len() >= "version".len() {
            // A column may be called `version`.
            let is_call = !token.is("version") || tokens.peek().is_some_and(|next| next.is("("));
            asks_server |= is_call && SERVER_FUNCTIONS.split(' ').any(|name| token.is(name));
        }
    }
    asks_server && !has_from
}

fn command_tag(mut tokens: Tokens<'_>) -> String {
    let verb = tokens.next().map_or_else(String::new, |token| token.text.to_uppercase());
    match verb.as_str() {
        "INSERT" => "INSERT 0".to_owned(),
        "TRUNCATE" => "TRUNCATE TABLE".to_owned(),
        "CREATE" | "DROP" | "ALTER" => {
            tokens.accept("OR REPLACE");
            let materialized = if tokens.accept("MATERIALIZED") { "MATERIALIZED " } else { "" };
            format!("{verb} {materialized}{}", tokens.next().map_or("", |token| token.text).to_uppercase())
        }
        _ => verb,
    }
}

fn count_query(mut tokens: Tokens<'_>) -> Option<String> {
    if accept_any(&mut tokens, &["DELETE FROM", "DELETE"]) {
        return Some(format!("SELECT count(*) FROM {}", tokens.0));
    }
    let table = tokens.accept("UPDATE").then(|| tokens.take_until("SET"))??;
    let filter = tokens.take_until("WHERE").map_or("true", |_| tokens.0);
    Some(format!("SELECT count(*) FROM {table} WHERE {filter}"))
}

/// Parses what follows `COPY`.
async fn copy(mut tokens: Tokens<'_>, reservation: &mut Reservation) -> Answer<Command> {
    let only_streams =
        || refuse!(UNSUPPORTED, "COPY takes FROM STDIN or TO STDOUT, and no file or program; use psql's \\copy");
    let text = if tokens.accept("(") {
        tokens.take_until(")").ok_or_else(|| expected("a closing bracket", Tokens("")))?.to_owned()
    } else {
        let table = full_name(&mut tokens)?;
        let mut columns = Vec::new();
        if tokens.accept("(") {
            while columns.is_empty() || tokens.accept(",") {
                reservation.grow(2 * size_of::<String>()).await?;
                columns.push(name(&mut tokens)?);
            }
            if !tokens.accept(")") {
                return Err(expected("a closing bracket", tokens));
            }
        }
        if tokens.accept("FROM STDIN") {
            return Ok(Command::CopyIn { table, columns, format: copy_format(tokens)? });
        }
        // Always quoted, as a name may be a keyword.
        let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
        let list = columns.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ");
        let table = table.splitn(2, '.').map(quoted).collect::<Vec<_>>().join(".");
        format!("SELECT {} FROM {table}", if list.is_empty() { "*" } else { &list })
    };
    if !tokens.accept("TO STDOUT") {
        return Err(only_streams());
    }
    let format = copy_format(tokens)?;
    match query(&text, reservation).await? {
        Query::Sql(statement) if !statement.is_query() => Err(refuse!(UNSUPPORTED, "COPY takes a name or a query")),
        query => Ok(Command::CopyOut(query, format)),
    }
}

/// Parses the options of `COPY`, in brackets or in the older form without them.
fn copy_format(mut tokens: Tokens<'_>) -> Answer<CopyFormat> {
    tokens.accept("WITH");
    let has_brackets = tokens.accept("(");
    let mut format = CopyFormat::default();
    while tokens.peek().is_some() && !(has_brackets && tokens.accept(")")) {
        let option = name(&mut tokens)?;
        let mut value = || {
            tokens.accept("AS");
            tokens.next().map(|token| token.value().into_owned()).ok_or_else(|| expected("a value", tokens))
        };
        let one_byte = |text: String| match text.as_bytes() {
            [byte] if !b"\r\n".contains(byte) => Ok(Some(*byte)),
            _ => Err(refuse!(BAD_SETTING, "the {option} of COPY must be one byte, and no line break")),
        };
        match option.as_str() {
            "format" => format.layout = Layout::named(&value()?)?,
            "csv" | "binary" => format.layout = Layout::named(&option)?,
            "delimiter" => format.delimiter = one_byte(value()?)?,
            "quote" => format.quote = one_byte(value()?)?,
            "escape" => format.escape = one_byte(value()?)?,
            "null" => format.null = Some(value()?),
            "encoding" if matches!(value()?.to_lowercase().as_str(), "utf8" | "utf-8") => {}
            "header" => {
                format.has_header = !accept_any(&mut tokens, &["false", "off", "0", "'false'"]);
                accept_any(&mut tokens, &["true", "on", "1", "'true'"]);
            }
            _ => {
                let known = "FORMAT, HEADER, DELIMITER, NULL, QUOTE, ESCAPE and ENCODING 'UTF8'";
                return Err(refuse!(UNSUPPORTED, "this {} is not supported; COPY has {known}", quote(&option)));
            }
        }
        tokens.accept(",");
    }
    end(tokens)?;
    format.check().map(|()| format)
}
