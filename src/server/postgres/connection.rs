//! Answers the messages of one session, in order: simple queries, and the steps of extended ones.
//!
//! It keeps a bounded number of prepared statements and portals, each with the reservation of its memory.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use bytes::BufMut;
use ticklane_core::schema::quote;
use ticklane_sql::{PgScalar, PgType, RequestMemory, Reservation};
use tokio::time::Instant;

use super::cancel::Registration;
use super::command::{Command, Control, Parsed, Query};
use super::cursor::{Cursor, Formats};
use super::decode;
use super::execute::{Executor, Request};
use super::failure::{Answer, refuse};
use super::lexer::{self, Kind, Tokens};
use super::wire::{Fields, Wire, utf8};

const STATEMENTS_MAX: usize = 1024;
const PORTALS_MAX: usize = 64;
const PARAMETERS_MAX: usize = u16::MAX as usize;
/// What a parameter takes beside its value.
const PARAMETER_BYTES: usize = 512;
/// The types that say that the server is to choose: none, and `unknown`.
const UNSPECIFIED: [u32; 2] = [0, 705];

struct Prepared {
    parsed: Arc<Parsed>,
    parameter_types: Vec<PgType>,
    /// The types of its result, as the client last heard them.
    described: parking_lot::Mutex<Option<Vec<PgType>>>,
    _reservation: Reservation,
}

/// A statement with values for its parameters.
struct Portal {
    prepared: Arc<Prepared>,
    request: Request,
    formats: Formats,
    cursor: Option<Cursor>,
    has_run: bool,
    _reservation: Reservation,
}

pub struct Connection<'a> {
    wire: &'a mut Wire,
    executor: Executor,
    session: &'a Registration<'a>,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    /// Whether the client has been told that it may send a query, and has sent nothing since.
    is_ready: bool,
    /// After an error in an extended query, messages are skipped up to the next Sync.
    is_skipping: bool,
}

impl<'a> Connection<'a> {
    pub fn new(wire: &'a mut Wire, executor: Executor, session: &'a Registration<'a>) -> Self {
        let (statements, portals) = Default::default();
        Self { wire, executor, session, statements, portals, is_ready: false, is_skipping: false }
    }

    pub async fn run(mut self) -> Answer<()> {
        let proxy = self.executor.proxy.clone();
        self.ready().await?;
        loop {
            self.wait_for_message().await?;
            if std::mem::take(&mut self.is_ready) {
                self.wire.request = self.session.start_request();
            }
            let memory = proxy.request_memory();
            let mut reservation = memory.reservation(proxy.settings.read_timeout);
            let (tag, body) = self.wire.receive(proxy.settings.script_bytes_max, &mut reservation).await?;
            let answered = match (tag, body) {
                (b'X', _) => return Ok(()),
                (b'S', _) => {
                    self.is_skipping = false;
                    Ok(())
                }
                (b'H', _) => self.wire.flush().await,
                // The rest of a `COPY` that has failed.
                (b'd' | b'c' | b'f', _) => Ok(()),
                _ if self.is_skipping => continue,
                (_, Ok(body)) => self.answer(tag, Fields(&body), memory, reservation).await,
                (_, Err(failure)) => Err(failure),
            };
            let ends_request = matches!(tag, b'Q' | b'S' | b'F');
            match answered {
                Err(failure) if failure.is_fatal => return Err(failure),
                Err(failure) => {
                    self.executor.transaction.iter_mut().for_each(|transaction| transaction.has_failed = true);
                    self.is_skipping = !ends_request;
                    self.wire.report(b'E', "ERROR", &failure);
                    self.wire.flush().await?;
                }
                Ok(()) => self.wire.flush_if_full().await?,
            }
            if ends_request {
                self.ready().await?;
            }
        }
    }

    /// Meanwhile it frees a transaction or portals that a client has kept for too long.
    async fn wait_for_message(&mut self) -> Answer<()> {
        loop {
            let idle = Instant::now() + self.executor.proxy.settings.query_timeout;
            let deadline = self.executor.transaction.as_ref().and_then(|transaction| transaction.deadline);
            if self.wire.wait_for_message(deadline.or((!self.portals.is_empty()).then_some(idle))).await? {
                return Ok(());
            }
            self.portals.clear();
            self.executor.transaction.iter_mut().filter(|it| it.deadline.is_some()).for_each(|it| it.expire());
        }
    }

    async fn ready(&mut self) -> Answer<()> {
        let status = match &self.executor.transaction {
            Some(transaction) if transaction.has_failed => b'E',
            Some(_) => b'T',
            None => {
                self.portals.clear();
                b'I'
            }
        };
        self.is_ready = true;
        self.wire.send(b'Z', |out| out.put_u8(status));
        self.wire.flush().await
    }

    async fn answer(
        &mut self,
        tag: u8,
        mut fields: Fields<'_>,
        memory: RequestMemory,
        reservation: Reservation,
    ) -> Answer<()> {
        match tag {
            b'Q' => self.simple_query(fields.text()?, memory).await,
            b'P' => self.parse(fields, memory, reservation).await,
            b'B' => self.bind(fields, memory, reservation).await,
            b'D' => match (fields.array()?, fields.text()?) {
                ([b'S'], name) => self.describe_statement(name, memory).await,
                (_, name) => self.describe_portal(name).await,
            },
            b'E' => self.execute(fields.text()?, fields.i32()?).await,
            b'C' => {
                match (fields.array()?, fields.text()?) {
                    ([b'S'], name) => drop(self.statements.remove(name)),
                    (_, name) => drop(self.portals.remove(name)),
                }
                self.wire.send_empty(b'3');
                Ok(())
            }
            b'F' => Err(refuse!(UNSUPPORTED, "calls of functions by their object id are not supported")),
            _ => Err(refuse!(PROTOCOL, "there is no message of type {:?}", tag as char).fatal()),
        }
    }

    /// The whole script is parsed before any of it runs.
    async fn simple_query(&mut self, script: &str, memory: RequestMemory) -> Answer<()> {
        self.statements.remove("");
        self.portals.remove("");
        let proxy = self.executor.proxy.clone();
        let mut all = Vec::new();
        for text in lexer::statements(script) {
            all.push(Arc::new(self.wire.watch(Parsed::new(text, self.executor.access, &proxy, &memory)).await?));
        }
        if all.is_empty() {
            self.wire.send_empty(b'I');
        }
        // A source waits for the views that its script creates after it.
        let defined: Vec<_> = all.iter().filter_map(|it| it.statement()?.defines().map(str::to_owned)).collect();
        let last_change = all.iter().rposition(|it| matches!(it.command, Command::Change { .. }));
        for (index, parsed) in all.into_iter().enumerate() {
            self.executor.check_usable(&parsed.command)?;
            let request = Request { parsed, parameters: None, memory: memory.clone() };
            if let Command::Query(query) = &request.parsed.command {
                let mut cursor = self.executor.open(self.wire, query, &request).await?;
                cursor.description.send(self.wire, &Formats::default())?;
                cursor.send(self.wire, &Formats::default(), usize::MAX).await?;
            } else {
                self.run_command(&request).await?;
            }
            if last_change == Some(index) {
                proxy.admin.release_sources(&defined).await?;
            }
            self.wire.flush_if_full().await?;
        }
        Ok(())
    }

    /// Runs a command that is no query.
    async fn run_command(&mut self, request: &Request) -> Answer<()> {
        match &request.parsed.command {
            Command::Empty | Command::Query(_) => self.wire.send_empty(b'I'),
            Command::Change { .. } => self.executor.change(self.wire, request).await?,
            Command::CopyIn { table, columns, format } => {
                self.executor.copy_in(self.wire, table, columns, format).await?
            }
            Command::CopyOut(query, format) => {
                self.executor.open(self.wire, query, request).await?.copy(self.wire, format).await?;
            }
            Command::Control(control) => {
                if let Control::Commit | Control::Rollback = control {
                    self.portals.clear();
                }
                let tag = self.executor.control(self.wire, control).await?;
                match control {
                    Control::Deallocate(Some(name)) => {
                        self.prepared(name)?;
                        self.statements.remove(name);
                    }
                    Control::Deallocate(None) | Control::DiscardAll => {
                        self.statements.retain(|name, _| name.is_empty())
                    }
                    _ => {}
                }
                self.wire.complete(tag);
            }
        }
        Ok(())
    }

    fn prepared(&self, name: &str) -> Answer<Arc<Prepared>> {
        self.statements
            .get(name)
            .cloned()
            .ok_or_else(|| refuse!(NO_STATEMENT, "there is no prepared statement {}", quote(name)))
    }

    fn take_portal(&mut self, name: &str) -> Answer<Portal> {
        let portal = self.portals.remove(name).ok_or_else(|| {
            refuse!(
                NO_PORTAL,
                "there is no portal {}; one ends with its transaction, or after query.timeout",
                quote(name)
            )
        })?;
        self.executor.check_usable(&portal.request.parsed.command).map(|()| portal)
    }

    async fn parse(
        &mut self,
        mut fields: Fields<'_>,
        memory: RequestMemory,
        mut reservation: Reservation,
    ) -> Answer<()> {
        let (name, script, oids) = (fields.text()?, fields.text()?, fields.list(Fields::i32)?);
        if name.is_empty() {
            self.statements.remove(name);
        } else if self.statements.contains_key(name) {
            return Err(refuse!(STATEMENT_EXISTS, "the prepared statement {} exists already", quote(name)));
        } else if self.statements.len() >= STATEMENTS_MAX {
            return Err(refuse!(LIMIT, "a session may have {STATEMENTS_MAX} prepared statements"));
        }
        let mut texts = lexer::statements(script);
        let (text, None) = (texts.next().unwrap_or_default(), texts.next()) else {
            return Err(refuse!(SYNTAX, "a prepared statement must be one statement"));
        };
        let proxy = self.executor.proxy.clone();
        let parsed = Arc::new(self.wire.watch(Parsed::new(text, self.executor.access, &proxy, &memory)).await?);
        self.executor.check_usable(&parsed.command)?;

        let mut types = given_types(&oids, text)?;
        if let Some(statement) = parsed.statement().filter(|_| types.contains(&None)) {
            for (number, data_type) in self.wire.watch(proxy.parameter_types(statement, &memory)).await? {
                if let Some(unknown @ None) = types.get_mut(number.wrapping_sub(1)) {
                    *unknown = Some(PgType::of(&data_type));
                }
            }
        }
        let parameter_types: Vec<_> = types.into_iter().map(|it| it.unwrap_or(PgScalar::Text.into())).collect();
        reservation.resize(name.len() + size_of_val(&parameter_types[..])).await?;
        let prepared = Prepared { parsed, parameter_types, described: None.into(), _reservation: reservation };
        self.statements.insert(name.to_owned(), Arc::new(prepared));
        self.wire.send_empty(b'1');
        Ok(())
    }

    async fn bind(
        &mut self,
        mut fields: Fields<'_>,
        memory: RequestMemory,
        mut reservation: Reservation,
    ) -> Answer<()> {
        let (name, prepared) = (fields.text()?, self.prepared(fields.text()?)?);
        let given_formats = Formats::new(fields.list(Fields::u16)?)?;
        let (values, formats) = (fields.list(Fields::value)?, Formats::new(fields.list(Fields::u16)?)?);
        self.executor.check_usable(&prepared.parsed.command)?;
        if name.is_empty() {
            self.portals.remove(name);
        } else if self.portals.contains_key(name) {
            return Err(refuse!(PORTAL_EXISTS, "the portal {} exists already", quote(name)));
        } else if self.portals.len() >= PORTALS_MAX {
            return Err(refuse!(LIMIT, "a session may have {PORTALS_MAX} portals"));
        }
        let types = &prepared.parameter_types;
        if values.len() != types.len() {
            return Err(refuse!(PROTOCOL, "{} values are given for {} parameters", values.len(), types.len()));
        }
        given_formats.check_count(values.len())?;
        let bytes = |(value, pg_type): (&Option<&[u8]>, &PgType)| {
            let copies = if pg_type.is_array { decode::ARRAY_COPIES } else { decode::COPIES };
            PARAMETER_BYTES + copies * value.map_or(0, <[u8]>::len)
        };
        self.wire.watch(reservation.grow(values.iter().zip(types).map(bytes).sum())).await?;
        let parameters = parameter_row(types, &values, &given_formats)?;
        let kept_bytes = parameters.as_ref().map_or(0, RecordBatch::get_array_memory_size);
        reservation.resize(name.len() + kept_bytes).await?;
        let request = Request { parsed: prepared.parsed.clone(), parameters, memory };
        let portal = Portal { prepared, request, formats, cursor: None, has_run: false, _reservation: reservation };
        self.portals.insert(name.to_owned(), portal);
        self.wire.send_empty(b'2');
        Ok(())
    }

    async fn describe_statement(&mut self, name: &str, memory: RequestMemory) -> Answer<()> {
        let prepared = self.prepared(name)?;
        self.executor.check_usable(&prepared.parsed.command)?;
        let types = &prepared.parameter_types;
        let mut description = None;
        if let Command::Query(query) = &prepared.parsed.command {
            let mut reservation = memory.reservation(self.executor.proxy.settings.read_timeout);
            self.wire.watch(reservation.grow(PARAMETER_BYTES * types.len())).await?;
            let parameters = parameter_row(types, &vec![None; types.len()], &Formats::default())?;
            let request = Request { parsed: prepared.parsed.clone(), parameters, memory };
            description = Some(self.wire.watch(self.executor.describe(query, &request)).await?);
        }
        self.wire.send(b't', |out| {
            out.put_u16(types.len() as u16);
            types.iter().for_each(|pg_type| out.put_u32(pg_type.oid()));
        });
        match &description {
            Some(description) => description.send(self.wire, &Formats::default())?,
            None => self.wire.send_empty(b'n'),
        }
        *prepared.described.lock() = description.map(|description| description.types);
        Ok(())
    }

    /// A query starts here, so that it is planned once.
    async fn describe_portal(&mut self, name: &str) -> Answer<()> {
        let mut portal = self.take_portal(name)?;
        if let Command::Query(query) = &portal.request.parsed.command {
            let cursor = match portal.cursor.take() {
                Some(cursor) => cursor,
                None => self.executor.open(self.wire, query, &portal.request).await?,
            };
            cursor.description.send(self.wire, &portal.formats)?;
            *portal.prepared.described.lock() = Some(cursor.description.types.clone());
            portal.cursor = Some(cursor);
        } else {
            self.wire.send_empty(b'n');
        }
        self.portals.insert(name.to_owned(), portal);
        Ok(())
    }

    async fn execute(&mut self, name: &str, rows_max: i32) -> Answer<()> {
        let mut portal = self.take_portal(name)?;
        if let Command::Query(query) = &portal.request.parsed.command {
            let mut cursor = match portal.cursor.take() {
                Some(cursor) => cursor,
                None => {
                    let mut cursor = self.executor.open(self.wire, query, &portal.request).await?;
                    keep_types(&mut cursor, query, &portal.prepared)?;
                    cursor
                }
            };
            let rows_max = usize::try_from(rows_max).ok().filter(|&rows| rows > 0).unwrap_or(usize::MAX);
            cursor.send(self.wire, &portal.formats, rows_max).await?;
            portal.cursor = Some(cursor);
        } else if std::mem::replace(&mut portal.has_run, true) {
            return Err(refuse!(PORTAL_HAS_RUN, "the portal {} has run already", quote(name)));
        } else {
            self.run_command(&portal.request).await?;
            let defined = portal.request.parsed.statement().and_then(|it| it.defines()).map(str::to_owned);
            self.executor.proxy.admin.release_sources(defined.as_slice()).await?;
        }
        self.portals.insert(name.to_owned(), portal);
        Ok(())
    }
}

/// A client reads a result by the types that it last heard of, so no others may be sent.
fn keep_types(cursor: &mut Cursor, query: &Query, prepared: &Prepared) -> Answer<()> {
    let Some(described) = prepared.described.lock().clone() else { return Ok(()) };
    let types = &mut cursor.description.types;
    if matches!(query, Query::Catalog(_)) && described.len() == types.len() {
        // Its columns have the types of their values, so one with no values was described as text.
        *types = described;
    } else if !described.iter().map(|it| it.oid()).eq(types.iter().map(|it| it.oid())) {
        // Drivers know this text.
        return Err(refuse!(UNSUPPORTED, "cached plan must not change result type"));
    }
    Ok(())
}

/// The type of each of a statement's parameters, as far as the client or the words around it give one.
fn given_types(oids: &[i32], text: &str) -> Answer<Vec<Option<PgType>>> {
    let mut types = Vec::new();
    for (oid, number) in oids.iter().map(|&oid| oid as u32).zip(1..) {
        let unknown = || refuse!(UNSUPPORTED, "parameter ${number} has the type {oid}, which is not supported");
        types.push(if UNSPECIFIED.contains(&oid) { None } else { Some(PgType::from_oid(oid).ok_or_else(unknown)?) });
    }
    let mut tokens = Tokens(text);
    while let Some(mut token) = tokens.next() {
        let mut ahead = tokens;
        let is_in_any = (token.is("ANY") || token.is("ALL")) && ahead.accept("(");
        if is_in_any && let Some(next) = ahead.next().filter(|next| next.kind == Kind::Parameter) {
            (token, tokens) = (next, ahead);
        }
        if token.kind != Kind::Parameter {
            continue;
        }
        let number = token.text[1..].parse().ok().filter(|number| (1..=PARAMETERS_MAX).contains(number));
        let number = number.ok_or_else(|| refuse!(LIMIT, "parameters are numbered from 1 to {PARAMETERS_MAX}"))?;
        types.resize(types.len().max(number), None);
        let mut ahead = Tokens(token.after());
        if is_in_any || (ahead.accept(": :") && ahead.next().is_some() && ahead.accept("[ ]") && !ahead.accept("[")) {
            types[number - 1].get_or_insert(PgType::array_of(PgScalar::Text));
        }
    }
    Ok(types)
}

fn parameter_row(types: &[PgType], values: &[Option<&[u8]>], formats: &Formats) -> Answer<Option<RecordBatch>> {
    let mut columns = Vec::new();
    for (index, (&pg_type, value)) in types.iter().zip(values).enumerate() {
        let name = format!("${}", index + 1);
        let column = match value {
            Some(bytes) if formats.is_binary(index) => {
                decode::binary_to_text(bytes, pg_type).and_then(|text| decode::parameter(&name, Some(&text), pg_type))
            }
            _ => value.map(utf8).transpose().and_then(|text| decode::parameter(&name, text, pg_type)),
        };
        let column = column.map_err(|failure| failure.at(format_args!("parameter {name}")))?;
        columns.push((name, column, true));
    }
    Ok(if columns.is_empty() { None } else { Some(RecordBatch::try_from_iter_with_nullable(columns)?) })
}
