//! A connection to a server, over Arrow Flight.
//!
//! Given several addresses, it uses the first proxy that answers a ping. When a connection breaks, the error says that
//! the outcome is unknown. Only [`Attempts`] repeats a request.

mod retry;

use std::collections::HashMap;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{
    Any, CommandPreparedStatementUpdate, CommandStatementIngest, ProstMessageExt, TicketStatementQuery,
};
use arrow_flight::{Action, FlightDescriptor, Ticket};
use arrow_schema::SchemaRef;
use futures::future::select_ok;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use prost::Message;
use serde::de::DeserializeOwned;
use ticklane_core::{Error, Result, err};
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

pub use self::retry::{Attempts, ServerClock, run_script};
use crate::access::Dialer;
use crate::error_chain::{root_cause, transport_cause};
use crate::server::{StatementHandle, Status};
use crate::settings::Settings;
use crate::wire::{self, LoadTarget};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// HTTP/2 keep-alive pings tell a frozen server from a busy one.
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// How long one of several addresses gets to answer a ping: enough for a standby coordinator to take over.
const SELECT_TIMEOUT: Duration = Duration::from_secs(15);
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);

/// One item of what a script or a tail returns.
pub enum ResultItem {
    /// Starts a query's result. Its rows follow.
    Schema(SchemaRef),
    Rows(RecordBatch),
    /// What a statement has done, such as "inserted 2 rows".
    Notice(String),
}

pub type ResultStream = BoxStream<'static, Result<ResultItem>>;

/// Puts headers on each request, such as the token.
#[derive(Clone)]
struct Headers(Vec<(&'static str, AsciiMetadataValue)>);

impl Interceptor for Headers {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        for (name, value) in &self.0 {
            request.metadata_mut().insert(*name, value.clone());
        }
        Ok(request)
    }
}

#[derive(Clone)]
pub struct FlightClient {
    remote: Remote,
    channel: Channel,
    headers: Headers,
}

/// The server that a client calls.
#[derive(Clone)]
struct Remote {
    address: String,
    is_plaintext: bool,
}

impl Remote {
    /// The server's own error, or else one that says how the connection failed.
    fn error(&self, error: impl Into<FlightError>) -> Error {
        let address = &self.address;
        let status = match error.into() {
            FlightError::Tonic(status) => status,
            error => return err!(Internal, "the response from {address} cannot be read: {error}"),
        };
        if let Some(error) = wire::from_status(&status) {
            return error;
        }
        let cause = transport_cause(&status);
        // A TLS port's rejection of plaintext shows as one of several HTTP/2 errors, but never as a timeout.
        let may_need_tls = self.is_plaintext && !cause.contains("timed out") && !cause.contains("refused");
        let hint = if may_need_tls { "; if it serves TLS, set tls.ca_file or tls.required" } else { "" };
        err!(
            OutcomeUnknown,
            "the connection to {address} failed ({cause}), so the outcome of any write is unknown{hint}"
        )
    }
}

impl FlightClient {
    /// Connects to one of the addresses in the setting `server`.
    pub async fn connect(settings: &Settings) -> Result<Self> {
        let addresses = &settings.server;
        if !addresses.contains(',') {
            return Self::connect_to(addresses, settings).await;
        }
        let connect_and_ping = async |address| {
            let client = Self::connect_to(address, settings).await?;
            let ping = timeout(SELECT_TIMEOUT, client.action::<()>(wire::PING, String::new()));
            ping.await.map_err(|_| err!(Unavailable, "{address} does not answer"))??;
            Ok::<_, Error>(client)
        };
        match select_ok(addresses.split(',').map(|address| Box::pin(connect_and_ping(address)))).await {
            Ok((client, _)) => Ok(client),
            Err(last_error) => Err(err!(Unavailable, "none of {addresses} serves: {last_error}")),
        }
    }

    async fn connect_to(address: &str, settings: &Settings) -> Result<Self> {
        let header = settings.token.as_ref().map(|token| format!("Bearer {}", token.expose()).parse());
        let header = header.transpose().map_err(|_| err!(Invalid, "the token does not fit in a header"))?;
        let endpoint = Dialer::new(settings)?
            .endpoint(address)?
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .initial_stream_window_size(wire::WINDOW_BYTES)
            .initial_connection_window_size(4 * wire::WINDOW_BYTES)
            .max_frame_size(wire::FRAME_BYTES);
        let channel = endpoint.connect().await.map_err(|error| {
            err!(
                Unavailable,
                "cannot reach Ticklane at {address}: {}; start it with `ticklane run`, or give its address with --server",
                root_cause(&error)
            )
        })?;
        Ok(Self {
            remote: Remote { address: address.to_owned(), is_plaintext: endpoint.uri().scheme_str() != Some("https") },
            channel,
            headers: Headers(header.map(|header| ("authorization", header)).into_iter().collect()),
        })
    }

    fn service(&self) -> FlightServiceClient<InterceptedService<Channel, Headers>> {
        FlightServiceClient::with_interceptor(self.channel.clone(), self.headers.clone())
            .max_decoding_message_size(wire::MESSAGE_BYTES_MAX)
    }

    /// The same connection, whose requests also have these headers. Their values are ASCII.
    fn with_headers(&self, headers: [(&'static str, String); 2]) -> Self {
        let mut client = self.clone();
        client.headers.0.extend(headers.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))));
        client
    }

    /// The server's clock, unless its release cannot tell it.
    pub async fn clock(&self) -> Result<Option<ServerClock>> {
        let call = async { self.service().do_action(Action::new(wire::TIME, "")).await?.into_inner().message().await };
        match call.await {
            Ok(result) => Ok(result.and_then(|result| serde_json::from_slice(&result.body).ok()).map(ServerClock::new)),
            Err(status) if status.code() == tonic::Code::Unimplemented => Ok(None),
            Err(status) => Err(self.remote.error(status)),
        }
    }

    async fn do_get(&self, ticket: Any) -> Result<ResultStream> {
        let response = self.service().do_get(Ticket::new(ticket.encode_to_vec())).await;
        let messages = response.map_err(|status| self.remote.error(status))?.into_inner();
        let items = FlightDataDecoder::new(messages.map_err(FlightError::from)).try_filter_map(async |decoded| {
            let notice = &decoded.inner.app_metadata;
            if !notice.is_empty() {
                return Ok(Some(ResultItem::Notice(String::from_utf8_lossy(notice).into())));
            }
            Ok(match decoded.payload {
                DecodedPayload::Schema(schema) => Some(ResultItem::Schema(schema)),
                DecodedPayload::RecordBatch(rows) => Some(ResultItem::Rows(rows)),
                DecodedPayload::None => None,
            })
        });
        let remote = self.remote.clone();
        Ok(items.map_err(move |error| remote.error(error)).boxed())
    }

    /// Sends a script, as one request.
    pub async fn script(&self, script: &str) -> Result<ResultStream> {
        self.do_get(text_ticket(wire::SCRIPT, script)).await
    }

    /// Runs one query, with a row of parameters if it has any.
    pub async fn fetch(&self, query: &str, parameters: Option<RecordBatch>) -> Result<ResultStream> {
        let statement_handle = StatementHandle { script: query.to_owned(), parameters }.encode()?;
        self.do_get(TicketStatementQuery { statement_handle }.as_any()).await
    }

    /// Runs statements with a row of parameters.
    pub async fn update(&self, script: &str, parameters: RecordBatch) -> Result<()> {
        let prepared_statement_handle = StatementHandle { script: script.to_owned(), parameters: None }.encode()?;
        self.do_put(CommandPreparedStatementUpdate { prepared_statement_handle }.as_any(), parameters).await
    }

    /// Runs a script to its end, and returns the rows of its queries.
    pub async fn query(&self, script: &str) -> Result<Vec<RecordBatch>> {
        let mut items = self.script(script).await?;
        let mut batches = Vec::new();
        while let Some(item) = items.try_next().await? {
            if let ResultItem::Rows(rows) = item {
                batches.push(rows);
            }
        }
        Ok(batches)
    }

    /// A collection's rows, and then its changes as they commit.
    pub async fn tail(&self, collection: &str) -> Result<ResultStream> {
        self.do_get(text_ticket(wire::TAIL, collection)).await
    }

    /// Sends rows as one write. `advance` is `(source, from, to)`: the write commits only if that source is at
    /// position `from`, and moves it to `to`.
    pub async fn ingest(&self, collection: &str, rows: RecordBatch, advance: Option<(&str, u64, u64)>) -> Result<()> {
        let mut options = HashMap::new();
        if let Some((source, from, to)) = advance {
            options.insert(wire::POSITION_ADVANCE.to_owned(), format!("{from} {to} {source}"));
        }
        let command = CommandStatementIngest { table: collection.to_owned(), options, ..Default::default() };
        self.do_put(command.as_any(), rows).await
    }

    async fn do_put(&self, command: Any, rows: RecordBatch) -> Result<()> {
        let encoder = FlightDataEncoderBuilder::new()
            .with_flight_descriptor(Some(FlightDescriptor::new_cmd(command.encode_to_vec())))
            .with_max_flight_data_size(wire::MESSAGE_BYTES_MAX / 2);
        let put = async {
            // Encoded first, as a failure in mid-stream would look to the server like the end of the rows.
            let messages: Vec<_> = encoder.build(stream::iter([Ok(rows)])).try_collect().await?;
            let mut acks = self.service().do_put(stream::iter(messages)).await?.into_inner();
            while acks.message().await?.is_some() {}
            Ok::<_, FlightError>(())
        };
        put.await.map_err(|error| self.remote.error(error))
    }

    /// Calls an action whose one result is JSON.
    async fn action<T: DeserializeOwned>(&self, action_type: &str, body: String) -> Result<T> {
        let call =
            async { self.service().do_action(Action::new(action_type, body)).await?.into_inner().message().await };
        let result = call.await.map_err(|status| self.remote.error(status))?.unwrap_or_default();
        serde_json::from_slice(&result.body)
            .map_err(|error| err!(Internal, "the response from {} cannot be read: {error}", self.remote.address))
    }

    /// The status from whichever address in the setting `server` answers first. Every role serves it, not only proxies.
    pub async fn status_from_any(settings: &Settings) -> Result<Status> {
        let fetch = async |address| Self::connect_to(address, settings).await?.status().await;
        let (status, _) = select_ok(settings.server.split(',').map(|address| Box::pin(fetch(address)))).await?;
        Ok(status)
    }

    pub async fn status(&self) -> Result<Status> {
        let address = &self.remote.address;
        timeout(STATUS_TIMEOUT, self.action(wire::STATUS, String::new())).await.map_err(|_| {
            err!(Unavailable, "{address} accepted the connection, but gave no status within {STATUS_TIMEOUT:?}")
        })?
    }

    /// Streams a backup of the server.
    pub async fn backup(&self) -> Result<ticklane_checkpoints::BackupStream> {
        let response = self.service().do_action(Action::new(wire::BACKUP, "")).await;
        let results = response.map_err(|status| self.remote.error(status))?.into_inner();
        let remote = self.remote.clone();
        Ok(results.map_ok(|result| result.body).map_err(move |status| remote.error(status)).boxed())
    }

    /// Takes the steps that bring the server to a script, as far as they can be taken now.
    pub async fn apply(&self, request: &wire::ApplyRequest) -> Result<wire::ApplyReply> {
        self.action(wire::APPLY, serde_json::json!(request).to_string()).await
    }

    /// What a load must know first: the collection if it exists, the position of `source`, and the server's limits.
    pub async fn load_target(&self, collection: &str, source: &str) -> Result<LoadTarget> {
        self.action(wire::TARGET, serde_json::json!([collection, source]).to_string()).await
    }
}

fn text_ticket(ticket_type: &str, text: &str) -> Any {
    Any { type_url: ticket_type.to_owned(), value: text.to_owned().into() }
}
