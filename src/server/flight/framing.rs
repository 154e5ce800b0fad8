//! Encodes rows and tickets as Flight messages, and decodes them.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::sql::Any;
use arrow_flight::sql::server::PeekableFlightDataStream;
use arrow_flight::{FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, Ticket};
use arrow_schema::Schema;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use prost::Message;
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::{Error, Result, bail, err, ipc};
use ticklane_sql::Rows;
use tonic::{Response, Status};

use crate::proxy::Outcome;
use crate::wire::to_status;

pub(super) type FlightDataStream = BoxStream<'static, Result<FlightData, Status>>;

/// A schema message with `notice` as its metadata, and then the rows.
pub(super) fn encode(rows: Rows, notice: String) -> FlightDataStream {
    let batches = rows.batches.map_err(|error| FlightError::from(to_status(error)));
    let encoder = FlightDataEncoderBuilder::new().with_metadata(notice.into()).with_schema(rows.schema);
    encoder.build(batches).map_err(Status::from).boxed()
}

/// A statement that is not a query is sent as an empty schema with its notice.
pub(super) fn encode_outcome(outcome: Outcome) -> FlightDataStream {
    match outcome {
        Outcome::Rows(rows) => encode(rows, String::new()),
        Outcome::Done(notice, _) => {
            encode(Rows { schema: Arc::new(Schema::empty()), batches: stream::empty().boxed() }, notice)
        }
    }
}

/// The rows that a client sends, if it sends any.
pub(super) async fn decode(messages: PeekableFlightDataStream) -> Result<Option<Rows>> {
    let messages =
        messages.try_filter(|message| std::future::ready(!message.data_header.is_empty())).map_err(FlightError::from);
    let mut payloads = FlightDataDecoder::new(messages).map(|decoded| match decoded {
        Ok(decoded) => Ok(decoded.payload),
        Err(error) => Err(err!(Invalid, "the rows sent cannot be read: {error}; nothing was written")),
    });
    let Some(DecodedPayload::Schema(schema)) = payloads.try_next().await? else { return Ok(None) };
    let batches = payloads.try_filter_map(async |payload| match payload {
        DecodedPayload::RecordBatch(batch) => Ok(Some(batch)),
        DecodedPayload::None => Ok(None),
        DecodedPayload::Schema(_) => bail!(Invalid, "the rows of one write must have one schema"),
    });
    Ok(Some(Rows { schema, batches: batches.boxed() }))
}

/// A `FlightInfo` with one endpoint, whose ticket is `command` and whose rows have `schema`.
pub(super) fn flight_info(
    schema: &Schema,
    command: &Any,
    descriptor: FlightDescriptor,
) -> Result<Response<FlightInfo>, Status> {
    let info = FlightInfo::new().try_with_schema(schema).map_err(|error| to_status(error.into()))?;
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(command.encode_to_vec()));
    Ok(Response::new(info.with_endpoint(endpoint).with_descriptor(descriptor)))
}

/// A schema as an IPC message, as a `FlightInfo` has it.
pub(super) fn encode_schema(schema: &Schema) -> Result<Bytes> {
    Ok(FlightInfo::new().try_with_schema(schema)?.schema)
}

/// A statement and its parameters. Handles and tickets carry all of it, so the server keeps no sessions.
pub struct StatementHandle {
    pub script: String,
    pub parameters: Option<RecordBatch>,
}

impl StatementHandle {
    pub fn encode(&self) -> Result<Bytes> {
        let mut parameters = Vec::new();
        if let Some(rows) = &self.parameters {
            ipc::write(rows, &mut parameters)?;
        }
        let mut bytes = Vec::new();
        write_msgpack(&(&self.script, Bytes::from(parameters)), &mut bytes)?;
        Ok(bytes.into())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let malformed = |_: Error| err!(Invalid, "this handle or ticket was not made by Ticklane");
        let (script, parameters): (String, Bytes) = from_msgpack(bytes).map_err(malformed)?;
        let parameters = if parameters.is_empty() { None } else { Some(ipc::read(parameters).map_err(malformed)?) };
        Ok(Self { script, parameters })
    }
}
