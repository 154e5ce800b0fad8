//! `POST /sql`: a script in, and the rows of its queries out, as the command line prints them.
//!
//! The response is buffered whole, so its status code covers every statement.

use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use serde::Deserialize;
use ticklane_core::{Result, bail, err};
use ticklane_sql::Rows;
use tonic::metadata::MetadataMap;

use super::HttpError;
use crate::proxy::Outcome;
use crate::render::{CsvWriter, json_lines};
use crate::roles::Roles;
use crate::server::session::Session;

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

/// Starts the script in a request's body.
pub async fn run(roles: &Roles, headers: HeaderMap, body: Body) -> Result<BoxStream<'static, Result<Outcome>>> {
    let session = Session::new(roles.proxy_for_client().await?.clone(), &MetadataMap::from_headers(headers))?;
    let mut chunks = body.into_data_stream();
    let mut script = Vec::new();
    while let Some(chunk) = chunks.try_next().await.map_err(|error| err!(Invalid, "the body is cut short: {error}"))? {
        session.check_script_size(script.len() + chunk.len())?;
        script.extend_from_slice(&chunk);
    }
    let script = str::from_utf8(&script).map_err(|error| err!(Invalid, "the body must be SQL in UTF-8: {error}"))?;
    let statements = session.parse(script.trim_start_matches('\u{feff}'))?;
    Ok(session.run(statements, None))
}

impl Options {
    /// Renders a query's rows onto the end of `body`.
    async fn append(&self, mut rows: Rows, body: &mut Vec<u8>, bytes_max: usize) -> Result<()> {
        let csv = CsvWriter { escapes_formulas: self.escape_formulas, is_file: false };
        if let Format::Csv = self.format {
            body.extend(csv.header(&rows.schema).bytes());
        }
        while let Some(batch) = rows.batches.try_next().await? {
            body.append(&mut match self.format {
                Format::Json => json_lines(&batch)?,
                Format::Csv => csv.rows(&batch)?.into_bytes(),
            });
            if body.len() > bytes_max {
                bail!(
                    Invalid,
                    "the answer has over {bytes_max} bytes, the setting http.bytes_max; add a LIMIT, or use \
                     `ticklane sql`. The statements before this query have run"
                );
            }
        }
        Ok(())
    }
}

pub async fn handle(
    State(roles): State<Arc<Roles>>,
    Query(options): Query<Options>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, HttpError> {
    let mut outcomes = run(&roles, headers, body).await?;
    let bytes_max = roles.proxy.settings.http_bytes_max;
    let mut body = Vec::new();
    let mut notices = Vec::new();
    let mut has_query = false;
    while let Some(outcome) = outcomes.try_next().await? {
        match outcome {
            Outcome::Done(notice, _) => notices.push(notice),
            Outcome::Rows(rows) => {
                has_query = true;
                options.append(rows, &mut body, bytes_max).await?;
            }
        }
    }
    if !has_query {
        let notices = RecordBatch::try_from_iter([("notice", Arc::new(StringArray::from(notices)) as _)]);
        options.append(notices.map_err(|error| HttpError(error.into()))?.into(), &mut body, usize::MAX).await?;
    }
    let content_type = match options.format {
        Format::Json => "application/x-ndjson",
        Format::Csv => "text/csv; charset=utf-8",
    };
    Ok(([(CONTENT_TYPE, content_type)], body))
}
