//! The Arrow Flight SQL service: statements, prepared statements, bulk ingest and the catalog.
//!
//! Ticklane's own tickets and actions, which [`wire`] names, are served by the two fallback methods.

mod catalog;
mod framing;
mod info;
mod prepared;

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::flight_service_server::FlightServiceServer;
use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::{
    ActionClosePreparedStatementRequest, ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult,
    Any, CommandGetCatalogs, CommandGetCrossReference, CommandGetDbSchemas, CommandGetExportedKeys,
    CommandGetImportedKeys, CommandGetPrimaryKeys, CommandGetSqlInfo, CommandGetTableTypes, CommandGetTables,
    CommandGetXdbcTypeInfo, CommandPreparedStatementQuery, CommandPreparedStatementUpdate, CommandStatementIngest,
    CommandStatementQuery, CommandStatementUpdate, DoPutPreparedStatementResult, ProstMessageExt, SqlInfo,
    TicketStatementQuery,
};
use arrow_flight::{Action, FlightDescriptor, FlightInfo, HandshakeRequest, HandshakeResponse, Ticket};
use arrow_schema::Schema;
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::catalog::Catalog;
use ticklane_core::{Result, bail, err};
use ticklane_sql::{RequestMemory, Rows};
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status, Streaming};

pub use self::framing::StatementHandle;
use self::framing::{FlightDataStream, decode, encode, encode_outcome, encode_schema, flight_info};
use super::session::Session;
use crate::access::{self, Access};
use crate::roles::Roles;
use crate::wire::{self, to_status};

type Reply<T> = Result<Response<T>, Status>;
type Upload = Request<PeekableFlightDataStream>;

/// What Java clients get as the count of a prepared update that has none. For the protocol's -1, JDBC's driver would run the
/// statement again as a query.
const SUCCESS_NO_INFO: i64 = -2;

pub(super) fn service(roles: Arc<Roles>, closing: CancellationToken) -> FlightServiceServer<Service> {
    FlightServiceServer::new(Service { roles, closing }).max_decoding_message_size(wire::MESSAGE_BYTES_MAX)
}

pub(super) struct Service {
    roles: Arc<Roles>,
    closing: CancellationToken,
}

/// What a session needs of a request.
struct Call {
    access: Access,
    headers: MetadataMap,
    /// The account that holds its message, if that was buffered.
    memory: Option<RequestMemory>,
}

impl Call {
    fn of<T>(request: &Request<T>) -> Self {
        let access = request.extensions().get().copied().unwrap_or_default();
        Self { access, headers: request.metadata().clone(), memory: request.extensions().get().cloned() }
    }
}

impl Service {
    /// Waits until the server is ready, and runs `work` with the request's session.
    async fn in_session<T, F: Future<Output = Result<T>>>(
        &self,
        call: Call,
        work: impl FnOnce(Session) -> F,
    ) -> Result<T, Status> {
        let proxy = self.roles.proxy_for_client().await.map_err(to_status)?;
        let memory = call.memory.unwrap_or_else(|| proxy.request_memory());
        let session = Session::new(proxy.clone(), call.access, &call.headers, memory).map_err(to_status)?;
        work(session).await.map_err(to_status)
    }

    async fn catalog(&self, request: Request<Ticket>) -> Result<Arc<Catalog>, Status> {
        self.in_session(Call::of(&request), async |session| session.proxy.metadata.catalog().await).await
    }

    /// Runs all of a script but a final query, and returns a ticket for that query, or for an empty script.
    async fn begin(&self, handle: StatementHandle, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        let schema = self
            .in_session(Call::of(&request), |session| session.begin(&handle.script, handle.parameters.clone()))
            .await?;
        let remaining =
            if schema.is_some() { handle } else { StatementHandle { script: String::new(), parameters: None } };
        let ticket = TicketStatementQuery { statement_handle: remaining.encode().map_err(to_status)? };
        flight_info(schema.as_deref().unwrap_or(&Schema::empty()), &ticket.as_any(), request.into_inner())
    }
}

/// Decodes a prepared statement. Parameters that came with this call replace any that it had.
async fn bind(session: &Session, handle: &[u8], messages: PeekableFlightDataStream) -> Result<StatementHandle> {
    let mut handle = StatementHandle::decode(handle)?;
    if let Some(rows) = decode(messages).await?.filter(|rows| !rows.schema.fields().is_empty()) {
        let collected = session.proxy.writer.collect_rows(rows, &session.memory).await?;
        handle.parameters = Some(prepared::in_microseconds(collected.rows)?);
    }
    Ok(handle)
}

fn one_batch(batch: arrow_flight::error::Result<RecordBatch>) -> Reply<FlightDataStream> {
    Ok(Response::new(encode(Rows::from(batch?), String::new())))
}

#[async_trait]
impl FlightSqlService for Service {
    type FlightService = Self;

    /// The port has checked the credentials. A client that sent a password gets it back, as the bearer token of its calls.
    async fn do_handshake(
        &self,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Reply<BoxStream<'static, Result<HandshakeResponse, Status>>> {
        let mut response = Response::new(stream::iter([Ok(HandshakeResponse::default())]).boxed());
        let password = request.metadata().get("authorization").and_then(|it| access::basic_password(it.as_bytes()));
        if let Some(Ok(bearer)) = password.map(|password| [b"Bearer ", &password[..]].concat().try_into()) {
            response.metadata_mut().insert("authorization", bearer);
        }
        Ok(response)
    }

    async fn get_flight_info_statement(
        &self,
        command: CommandStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        self.begin(StatementHandle { script: command.query, parameters: None }, request).await
    }

    async fn do_get_statement(
        &self,
        ticket: TicketStatementQuery,
        request: Request<Ticket>,
    ) -> Reply<FlightDataStream> {
        let StatementHandle { script, parameters } =
            StatementHandle::decode(&ticket.statement_handle).map_err(to_status)?;
        let rows = self.in_session(Call::of(&request), |session| session.fetch(&script, parameters)).await?;
        Ok(Response::new(encode(rows, String::new())))
    }

    async fn do_put_statement_update(&self, command: CommandStatementUpdate, request: Upload) -> Result<i64, Status> {
        let call = Call::of(&request);
        self.in_session(call, async |session| session.clone().update(session.parse(&command.query).await?, None).await)
            .await
    }

    async fn do_put_statement_ingest(&self, command: CommandStatementIngest, request: Upload) -> Result<i64, Status> {
        let (call, messages) = (Call::of(&request), request.into_inner());
        let ingest = async |session: Session| {
            session.ingest(command, decode(messages).await?.ok_or_else(|| err!(Invalid, "no schema was sent"))?).await
        };
        self.in_session(call, ingest).await
    }

    async fn do_action_create_prepared_statement(
        &self,
        command: ActionCreatePreparedStatementRequest,
        request: Request<Action>,
    ) -> Result<ActionCreatePreparedStatementResult, Status> {
        let prepare = async |session: Session| {
            let description = prepared::describe(&session, &command.query).await?;
            Ok(ActionCreatePreparedStatementResult {
                prepared_statement_handle: StatementHandle { script: command.query, parameters: None }.encode()?,
                dataset_schema: encode_schema(&description.result)?,
                parameter_schema: encode_schema(&description.parameters)?,
            })
        };
        self.in_session(Call::of(&request), prepare).await
    }

    async fn do_action_close_prepared_statement(
        &self,
        _: ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<(), Status> {
        Ok(())
    }

    async fn do_put_prepared_statement_query(
        &self,
        command: CommandPreparedStatementQuery,
        request: Upload,
    ) -> Result<DoPutPreparedStatementResult, Status> {
        let (call, messages) = (Call::of(&request), request.into_inner());
        let bound = self
            .in_session(call, async |session| {
                bind(&session, &command.prepared_statement_handle, messages).await?.encode()
            })
            .await?;
        Ok(DoPutPreparedStatementResult { prepared_statement_handle: Some(bound) })
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: CommandPreparedStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        self.begin(StatementHandle::decode(&command.prepared_statement_handle).map_err(to_status)?, request).await
    }

    async fn do_put_prepared_statement_update(
        &self,
        command: CommandPreparedStatementUpdate,
        request: Upload,
    ) -> Result<i64, Status> {
        let agent = request.metadata().get("user-agent").and_then(|agent| agent.to_str().ok());
        let is_java = agent.is_some_and(|agent| agent.contains("grpc-java"));
        let (call, messages) = (Call::of(&request), request.into_inner());
        let update = async |session: Session| {
            let StatementHandle { script, parameters } =
                bind(&session, &command.prepared_statement_handle, messages).await?;
            session.clone().update(session.parse(&script).await?, parameters).await
        };
        self.in_session(call, update).await.map(|count| if count < 0 && is_java { SUCCESS_NO_INFO } else { count })
    }

    async fn get_flight_info_tables(
        &self,
        command: CommandGetTables,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&command.clone().into_builder().schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_tables(&self, command: CommandGetTables, request: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(catalog::tables(&*self.catalog(request).await?, command))
    }

    async fn get_flight_info_primary_keys(
        &self,
        command: CommandGetPrimaryKeys,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&catalog::primary_keys_schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_primary_keys(
        &self,
        command: CommandGetPrimaryKeys,
        request: Request<Ticket>,
    ) -> Reply<FlightDataStream> {
        one_batch(catalog::primary_keys(&*self.catalog(request).await?, &command))
    }

    async fn get_flight_info_imported_keys(
        &self,
        command: CommandGetImportedKeys,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(catalog::foreign_keys().schema_ref(), &command.as_any(), request.into_inner())
    }

    async fn do_get_imported_keys(&self, _: CommandGetImportedKeys, _: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(Ok(catalog::foreign_keys()))
    }

    async fn get_flight_info_exported_keys(
        &self,
        command: CommandGetExportedKeys,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(catalog::foreign_keys().schema_ref(), &command.as_any(), request.into_inner())
    }

    async fn do_get_exported_keys(&self, _: CommandGetExportedKeys, _: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(Ok(catalog::foreign_keys()))
    }

    async fn get_flight_info_cross_reference(
        &self,
        command: CommandGetCrossReference,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(catalog::foreign_keys().schema_ref(), &command.as_any(), request.into_inner())
    }

    async fn do_get_cross_reference(&self, _: CommandGetCrossReference, _: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(Ok(catalog::foreign_keys()))
    }

    async fn get_flight_info_xdbc_type_info(
        &self,
        command: CommandGetXdbcTypeInfo,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&info::types()?.schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_xdbc_type_info(
        &self,
        command: CommandGetXdbcTypeInfo,
        _: Request<Ticket>,
    ) -> Reply<FlightDataStream> {
        one_batch(command.into_builder(&info::types()?).build())
    }

    async fn get_flight_info_table_types(
        &self,
        command: CommandGetTableTypes,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&command.into_builder().schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_table_types(&self, command: CommandGetTableTypes, _: Request<Ticket>) -> Reply<FlightDataStream> {
        let mut kinds = command.into_builder();
        for kind in ["STREAM", "TABLE", "VIEW"] {
            kinds.append(kind);
        }
        one_batch(kinds.build())
    }

    async fn get_flight_info_catalogs(
        &self,
        command: CommandGetCatalogs,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&command.into_builder().schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_catalogs(&self, command: CommandGetCatalogs, _: Request<Ticket>) -> Reply<FlightDataStream> {
        let mut catalogs = command.into_builder();
        catalogs.append("");
        one_batch(catalogs.build())
    }

    async fn get_flight_info_schemas(
        &self,
        command: CommandGetDbSchemas,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(&command.clone().into_builder().schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_schemas(&self, command: CommandGetDbSchemas, request: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(catalog::schemas(&*self.catalog(request).await?, command))
    }

    async fn get_flight_info_sql_info(
        &self,
        command: CommandGetSqlInfo,
        request: Request<FlightDescriptor>,
    ) -> Reply<FlightInfo> {
        flight_info(SqlInfoDataBuilder::schema(), &command.as_any(), request.into_inner())
    }

    async fn do_get_sql_info(&self, command: CommandGetSqlInfo, request: Request<Ticket>) -> Reply<FlightDataStream> {
        one_batch(command.into_builder(&info::server(Call::of(&request).access == Access::Read)?).build())
    }

    /// Everything that clients ask about is in [`info::server`].
    async fn register_sql_info(&self, _: i32, _: &SqlInfo) {}

    async fn do_get_fallback(&self, request: Request<Ticket>, ticket: Any) -> Reply<FlightDataStream> {
        let get = async |session: Session| {
            let text = str::from_utf8(&ticket.value).map_err(|_| err!(Invalid, "a ticket's value must be UTF-8"))?;
            match ticket.type_url.as_str() {
                wire::SCRIPT => {
                    let script = session.parse(text).await?;
                    Ok(session.run(script, None).map_ok(encode_outcome).map_err(to_status).try_flatten().boxed())
                }
                wire::TAIL => {
                    let changes = encode(session.proxy.queries.tail(text).await?, String::new())
                        .take_until(self.closing.clone().cancelled_owned());
                    let stopping = to_status(err!(Unavailable, "Ticklane is stopping"));
                    Ok(changes.chain(stream::iter([Err(stopping)])).boxed())
                }
                other => bail!(Invalid, "tickets of type {other} are not supported"),
            }
        };
        self.in_session(Call::of(&request), get).await.map(Response::new)
    }

    async fn do_action_fallback(
        &self,
        request: Request<Action>,
    ) -> Reply<BoxStream<'static, Result<arrow_flight::Result, Status>>> {
        let action = request.get_ref();
        if ![wire::STATUS, wire::PING, wire::TIME].contains(&action.r#type.as_str()) {
            Call::of(&request).access.check_full(format_args!("the action {}", action.r#type)).map_err(to_status)?;
        }
        let json = match action.r#type.as_str() {
            wire::STATUS => serde_json::json!(self.roles.status().await),
            wire::PING => {
                let ping = async |session: Session| session.proxy.metadata.newest().await.map(drop);
                serde_json::json!(self.in_session(Call::of(&request), ping).await?)
            }
            wire::TIME => {
                let now = async |session: Session| Ok(session.proxy.writer.now_ms());
                serde_json::json!(self.in_session(Call::of(&request), now).await?)
            }
            wire::TARGET => {
                let target = async |session: Session| {
                    let (name, source): (String, String) =
                        serde_json::from_slice(&action.body).map_err(|error| err!(Invalid, "{error}"))?;
                    session.load_target(&name, &source).await
                };
                serde_json::json!(self.in_session(Call::of(&request), target).await?)
            }
            wire::APPLY => {
                let apply = async |session: Session| {
                    session.check_script_size(action.body.len())?;
                    let request = serde_json::from_slice(&action.body).map_err(|error| err!(Invalid, "{error}"))?;
                    super::apply::apply(&session.proxy, request).await
                };
                serde_json::json!(self.in_session(Call::of(&request), apply).await?)
            }
            wire::BACKUP => {
                let backup = async |session: Session| session.proxy.admin.backup(self.roles.store.clone()).await;
                let pieces = self.in_session(Call::of(&request), backup).await?;
                return Ok(Response::new(pieces.map_ok(arrow_flight::Result::new).map_err(to_status).boxed()));
            }
            other => return Err(Status::unimplemented(format!("the action {other} is not supported"))),
        };
        Ok(Response::new(stream::iter([Ok(arrow_flight::Result::new(json.to_string()))]).boxed()))
    }
}
