//! The command line's connection to a server, over Arrow Flight.
//!
//! Given several addresses, it takes the first proxy to show that it can serve. It never repeats a request. When a
//! connection breaks, it says that the outcome is unknown.

use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{Any, CommandStatementIngest, ProstMessageExt};
use arrow_flight::{Action, FlightDescriptor, Ticket};
use arrow_schema::SchemaRef;
use futures::future::select_ok;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use prost::Message;
use serde::de::DeserializeOwned;
use ticklane_core::{Error, Result, err};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;

use crate::access::Dialer;
use crate::cluster::root_cause;
use crate::server::Status;
use crate::server::wire::{self, Target};
use crate::settings::Settings;

const CONNECT_TIME_MAX: Duration = Duration::from_secs(5);
/// A server that is frozen, rather than busy, stops answering pings.
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// Long enough for a standby coordinator to take over.
const PICK_TIME_MAX: Duration = Duration::from_secs(15);
const STATUS_TIME_MAX: Duration = Duration::from_secs(10);

/// One piece of a script's answer.
pub enum Answer {
    /// A query's rows follow.
    Columns(SchemaRef),
    Rows(RecordBatch),
    /// What a statement has done.
    Notice(String),
}

pub type Answers = BoxStream<'static, Result<Answer>>;

/// Puts the token on each request, if there is one.
#[derive(Clone)]
struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        self.0.iter().for_each(|header| _ = request.metadata_mut().insert("authorization", header.clone()));
        Ok(request)
    }
}

#[derive(Clone)]
pub struct Client {
    peer: Peer,
    service: FlightServiceClient<InterceptedService<Channel, Bearer>>,
}

/// The server that a client calls.
#[derive(Clone)]
struct Peer {
    address: String,
    is_plain: bool,
}

fn failure(Peer { address, is_plain }: &Peer, error: FlightError) -> Error {
    let FlightError::Tonic(status) = error else {
        return err!(Internal, "the answer from {address} cannot be read: {error}");
    };
    wire::from_status(&status).unwrap_or_else(|| {
        let cause = std::error::Error::source(&status).map_or_else(|| status.message().to_owned(), root_cause);
        // HTTP/2 reports the refusal of a plain connection in any of several ways, but never as silence.
        let may_need_tls = *is_plain && !cause.contains("timed out");
        let hint = if may_need_tls { "; if it serves TLS, set tls.ca_file or tls.required" } else { "" };
        err!(
            OutcomeUnknown,
            "the connection to {address} failed ({cause}), so the outcome of any write is unknown{hint}"
        )
    })
}

impl Client {
    /// Connects to one of the addresses in the setting `server`.
    pub async fn connect(settings: &Settings) -> Result<Self> {
        let addresses = &settings.server;
        if !addresses.contains(',') {
            return Self::connect_to(addresses, settings).await;
        }
        let serving = async |address| {
            let client = Self::connect_to(address, settings).await?;
            let pinged = tokio::time::timeout(PICK_TIME_MAX, client.action::<()>(wire::PING, String::new())).await;
            pinged.map_err(|_| err!(Unavailable, "{address} does not answer"))?.map(|()| client)
        };
        let picked = select_ok(addresses.split(',').map(|address| Box::pin(serving(address)))).await;
        picked.map(|(client, _)| client).map_err(|last| err!(Unavailable, "none of {addresses} serves: {last}"))
    }

    async fn connect_to(address: &str, settings: &Settings) -> Result<Self> {
        let header = settings.token.as_ref().map(|token| format!("Bearer {}", token.expose()).parse());
        let bearer = Bearer(header.transpose().map_err(|_| err!(Invalid, "the token does not fit in a header"))?);
        let endpoint = Dialer::new(settings)?
            .endpoint(address)?
            .connect_timeout(CONNECT_TIME_MAX)
            .http2_keep_alive_interval(PING_INTERVAL)
            .initial_stream_window_size(wire::WINDOW_BYTES)
            .initial_connection_window_size(4 * wire::WINDOW_BYTES)
            .max_frame_size(wire::FRAME_BYTES);
        let channel = endpoint.connect().await.map_err(|error| {
            err!(Unavailable, "cannot reach Ticklane at {address}: {}; start it with `ticklane run`, or give its address with --server", root_cause(&error))
        })?;
        Ok(Self {
            peer: Peer { address: address.to_owned(), is_plain: endpoint.uri().scheme_str() != Some("https") },
            service: FlightServiceClient::with_interceptor(channel, bearer)
                .max_decoding_message_size(wire::MESSAGE_BYTES_MAX),
        })
    }

    async fn get(&self, kind: &str, text: &str) -> Result<Answers> {
        let ticket = Ticket::new(Any { type_url: kind.to_owned(), value: text.to_owned().into() }.encode_to_vec());
        let peer = self.peer.clone();
        let messages = self.service.clone().do_get(ticket).await.map_err(|status| failure(&peer, status.into()))?;
        let answers =
            FlightDataDecoder::new(messages.into_inner().map_err(FlightError::from)).try_filter_map(async |decoded| {
                Ok(match decoded.payload {
                    _ if !decoded.inner.app_metadata.is_empty() => {
                        Some(Answer::Notice(String::from_utf8_lossy(&decoded.inner.app_metadata).into()))
                    }
                    DecodedPayload::Schema(schema) => Some(Answer::Columns(schema)),
                    DecodedPayload::RecordBatch(rows) => Some(Answer::Rows(rows)),
                    DecodedPayload::None => None,
                })
            });
        Ok(answers.map_err(move |error| failure(&peer, error)).boxed())
    }

    /// Sends a script, as one request.
    pub async fn script(&self, script: &str) -> Result<Answers> {
        self.get(wire::SCRIPT, script).await
    }

    /// Runs a script to its end, and gives the rows of its queries.
    pub async fn query(&self, script: &str) -> Result<Vec<RecordBatch>> {
        let rows = self
            .script(script)
            .await?
            .try_filter_map(async |answer| Ok(if let Answer::Rows(rows) = answer { Some(rows) } else { None }));
        rows.try_collect().await
    }

    pub async fn tail(&self, collection: &str) -> Result<Answers> {
        self.get(wire::TAIL, collection).await
    }

    /// Sends rows as one write. With a claim of `(source, from, to)`, it commits only if that source stands at `from`.
    pub async fn ingest(&self, collection: &str, rows: RecordBatch, claim: Option<(&str, u64, u64)>) -> Result<()> {
        let options = claim
            .map(|(source, from, to)| (wire::CLAIM.to_owned(), format!("{from} {to} {source}")))
            .into_iter()
            .collect();
        let command = CommandStatementIngest { table: collection.to_owned(), options, ..Default::default() };
        let encoder = FlightDataEncoderBuilder::new()
            .with_flight_descriptor(Some(FlightDescriptor::new_cmd(command.as_any().encode_to_vec())))
            .with_max_flight_data_size(wire::MESSAGE_BYTES_MAX / 2);
        let put = async {
            // Encoded first, as a failure in mid-stream would look to the server like the end of the rows.
            let messages: Vec<_> = encoder.build(stream::iter([Ok(rows)])).try_collect().await?;
            self.service
                .clone()
                .do_put(stream::iter(messages))
                .await?
                .into_inner()
                .try_for_each(async |_| Ok(()))
                .await?;
            Ok(())
        };
        put.await.map_err(|error| failure(&self.peer, error))
    }

    async fn action<T: DeserializeOwned>(&self, kind: &str, body: String) -> Result<T> {
        let answer =
            async { Ok(self.service.clone().do_action(Action::new(kind, body)).await?.into_inner().message().await?) };
        let answer = answer.await.map_err(|error| failure(&self.peer, error))?.unwrap_or_default();
        serde_json::from_slice(&answer.body)
            .map_err(|error| err!(Internal, "the answer from {} cannot be read: {error}", self.peer.address))
    }

    /// The status from the first of those addresses to give one. Any role can.
    pub async fn status_from(settings: &Settings) -> Result<Status> {
        let status = async |address| Self::connect_to(address, settings).await?.status().await;
        Ok(select_ok(settings.server.split(',').map(|address| Box::pin(status(address)))).await?.0)
    }

    pub async fn status(&self) -> Result<Status> {
        let status = tokio::time::timeout(STATUS_TIME_MAX, self.action(wire::STATUS, String::new())).await;
        status.map_err(|_| {
            err!(
                Unavailable,
                "{} took the connection, but gave no status within {STATUS_TIME_MAX:?}",
                self.peer.address
            )
        })?
    }

    pub async fn backup(&self) -> Result<ticklane_storage::checkpoint::Pieces> {
        let peer = self.peer.clone();
        let failed = move |status: tonic::Status| failure(&peer, status.into());
        let results = self.service.clone().do_action(Action::new(wire::BACKUP, "")).await.map_err(&failed)?;
        Ok(results.into_inner().map_ok(|result| result.body).map_err(failed).boxed())
    }

    pub async fn target(&self, collection: &str, source: &str) -> Result<Target> {
        self.action(wire::TARGET, serde_json::json!([collection, source]).to_string()).await
    }
}
