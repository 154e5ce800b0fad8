//! `POST /sql`: a script in, and the rows of its queries out, as the command line prints them.
//!
//! The response is buffered whole, so its status code covers every statement.

use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use axum::body::Body;
use axum::extract::{Extension, Query, State};
use axum::http::HeaderMap;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::IntoResponse;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::Deserialize;
use ticklane_connectors::blocking;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, bail, err};
use ticklane_sql::Rows;
use tonic::metadata::MetadataMap;

use super::HttpError;
use super::answer::Answer;
use crate::access::Access;
use crate::proxy::Outcome;
use crate::render::{CsvWriter, json_lines};
use crate::roles::Roles;
use crate::server::session::Session;

/// How much is rendered at a time, between which the thread serves others.
const SLICE_BYTES: usize = 256 << 10;
/// How many times its own size a row takes while it is rendered.
const RENDERING_COPIES: usize = 4;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Csv,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    format: Format,
    escape_formulas: bool,
}

pub async fn session(roles: &Roles, access: Access, headers: HeaderMap) -> Result<Session> {
    let proxy = roles.proxy_for_client().await?;
    Session::new(proxy.clone(), access, &MetadataMap::from_headers(headers), proxy.request_memory())
}

/// Starts the script in a request's body.
pub async fn run(session: Session, body: Body) -> Result<BoxStream<'static, Result<Outcome>>> {
    let mut reservation = session.reservation();
    let mut chunks = body.into_data_stream();
    let mut text = Vec::new();
    while let Some(chunk) = chunks.try_next().await.map_err(|error| err!(Invalid, "the body is cut short: {error}"))? {
        session.check_script_size(text.len() + chunk.len())?;
        // The text is copied as it grows.
        reservation.grow(2 * chunk.len()).await?;
        text.extend_from_slice(&chunk);
    }
    let text = str::from_utf8(&text).map_err(|error| err!(Invalid, "the body must be SQL in UTF-8: {error}"))?;
    let script = session.parse(text.trim_start_matches('\u{feff}')).await?;
    Ok(session.run(script, None))
}

/// The first rows of a batch that are rendered together: about `SLICE_BYTES` of them, and at least one.
fn first_slice(rows: &RecordBatch) -> RecordBatch {
    // In JSON, each value comes with its column's name.
    let name_bytes: usize = rows.schema_ref().fields().iter().map(|field| field.name().len() + 4).sum();
    let mut slice = rows.clone();
    while slice.num_rows() > 1 && size_in_bytes(&slice) + slice.num_rows() * name_bytes > SLICE_BYTES {
        slice = slice.slice(0, slice.num_rows() / 2);
    }
    slice
}

impl Options {
    /// Renders a query's rows onto the end of `answer`.
    async fn append(&self, mut rows: Rows, answer: &mut Answer, session: &Session, bytes_max: usize) -> Result<()> {
        let csv = CsvWriter { escapes_formulas: self.escape_formulas, is_file: false };
        if let Format::Csv = self.format {
            answer.push(csv.header(&rows.schema).into_bytes()).await?;
        }
        let format = self.format;
        let csv = Arc::new(csv);
        while let Some(mut batch) = rows.batches.try_next().await? {
            while batch.num_rows() > 0 {
                let slice = first_slice(&batch);
                batch = batch.slice(slice.num_rows(), batch.num_rows() - slice.num_rows());
                let bytes = size_in_bytes(&slice);
                let csv = csv.clone();
                let render = move || match format {
                    Format::Json => json_lines(&slice),
                    Format::Csv => csv.rows(&slice).map(String::into_bytes),
                };
                let text = if bytes <= SLICE_BYTES {
                    render()?
                } else {
                    let mut rendering = session.reservation();
                    rendering.grow(RENDERING_COPIES * bytes).await?;
                    blocking(render).await?
                };
                if answer.bytes() + text.len() > bytes_max {
                    bail!(
                        Invalid,
                        "the answer has over {bytes_max} bytes, the setting http.bytes_max; add a LIMIT, or use \
                         `ticklane sql`. The statements before this query have run"
                    );
                }
                answer.push(text).await?;
                if bytes > SLICE_BYTES / 4 {
                    tokio::task::yield_now().await;
                }
            }
        }
        Ok(())
    }
}

pub async fn handle(
    State(roles): State<Arc<Roles>>,
    Extension(access): Extension<Access>,
    Query(options): Query<Options>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, HttpError> {
    let session = session(&roles, access, headers).await?;
    let mut outcomes = run(session.clone(), body).await?;
    let bytes_max = roles.proxy.settings.http_bytes_max;
    let mut answer = Answer::new(session.reservation());
    let mut notices = Vec::new();
    let mut has_query = false;
    while let Some(outcome) = outcomes.try_next().await? {
        match outcome {
            Outcome::Done(notice, _) => notices.push(notice),
            Outcome::Rows(rows) => {
                has_query = true;
                options.append(rows, &mut answer, &session, bytes_max).await?;
            }
        }
    }
    if !has_query {
        let notices = RecordBatch::try_from_iter([("notice", Arc::new(StringArray::from(notices)) as _)]);
        options
            .append(notices.map_err(|error| HttpError(error.into()))?.into(), &mut answer, &session, usize::MAX)
            .await?;
    }
    let content_type = match options.format {
        Format::Json => "application/x-ndjson",
        Format::Csv => "text/csv; charset=utf-8",
    };
    let length = [(CONTENT_LENGTH, answer.bytes())];
    Ok(([(CONTENT_TYPE, content_type)], length, answer.into_body(roles.proxy.settings.query_timeout)))
}
