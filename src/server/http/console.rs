//! The console's files, and the two routes that feed it. Those routes are not public API.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use axum::Router;
use axum::body::Body;
use axum::extract::{Extension, State};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use futures::{Stream, TryStreamExt};
use serde_json::{Value, json};
use ticklane_core::Result;
use ticklane_core::schema::size_in_bytes;
use ticklane_sql::{Reservation, Rows};
use tokio::time::{Instant, timeout_at};

use super::sql;
use crate::access::Access;
use crate::proxy::Outcome;
use crate::render::cell_texts;
use crate::roles::Roles;
use crate::server::status::GraphView;

const ROWS_MAX: usize = 1000;
const BYTES_MAX: usize = 8 << 20;
/// How many times their own size the rows take as text and as JSON.
const TEXT_COPIES: usize = 4;
/// How long a query runs on after the rows that are shown, to count the others and to see whether it fails.
const COUNTING_TIME_MAX: Duration = Duration::from_secs(3);

pub struct StaticFile {
    pub path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

macro_rules! script {
    ($name:literal) => {
        StaticFile {
            path: concat!("/console/", $name),
            content_type: "text/javascript",
            text: include_str!(concat!("console/", $name)),
        }
    };
}

pub const FILES: [StaticFile; 16] = [
    StaticFile { path: "/", content_type: "text/html; charset=utf-8", text: include_str!("console/index.html") },
    StaticFile { path: "/console/console.css", content_type: "text/css", text: include_str!("console/console.css") },
    script!("builds.js"),
    script!("collections.js"),
    script!("console.js"),
    script!("dead-letters.js"),
    script!("dom.js"),
    script!("editor.js"),
    script!("format.js"),
    script!("graph.js"),
    script!("history.js"),
    script!("lag.js"),
    script!("layout.js"),
    script!("measure.js"),
    script!("server.js"),
    script!("status.js"),
];

fn json_response(value: Value) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], value.to_string())
}

async fn overview(State(roles): State<Arc<Roles>>) -> impl IntoResponse {
    let status = roles.status().await;
    let GraphView { vertices, edges } = GraphView::new(&status, &roles.proxy.metadata.cached_catalog());
    json_response(json!({
        "problem": status.problem,
        "holder": status.describe_holder(),
        "lines": status.table(),
        "vertices": vertices,
        "edges": edges,
        "now_ms": status.progress.now_ms,
        "streams": status.progress.streams,
        "sources": status.progress.sources,
        "sinks": status.progress.sinks,
        "collections": status.progress.collections,
        "warnings": status.progress.warnings,
        "builds": status.builds,
    }))
}

/// Reads a result to its end, and returns how many rows were left in it, unless that takes too long.
async fn count_rest(mut batches: impl Stream<Item = Result<RecordBatch>> + Unpin) -> Result<Option<usize>> {
    let deadline = Instant::now() + COUNTING_TIME_MAX;
    let mut count = 0;
    while Instant::now() < deadline
        && let Ok(batch) = timeout_at(deadline, batches.try_next()).await
    {
        let Some(batch) = batch? else { return Ok(Some(count)) };
        count += batch.num_rows();
        tokio::task::yield_now().await;
    }
    Ok(None)
}

/// The first rows of a result, as text, and the number of all its rows if the query has finished.
async fn first_rows(Rows { schema, mut batches }: Rows, reservation: &mut Reservation) -> Result<Value> {
    let mut rows = Vec::new();
    let mut bytes = 0;
    let mut rows_read = 0;
    let mut is_truncated = false;
    while !is_truncated && let Some(batch) = batches.try_next().await? {
        let mut room = if bytes < BYTES_MAX { batch.num_rows().min(ROWS_MAX - rows.len()) } else { 0 };
        while room > 1 && size_in_bytes(&batch.slice(0, room)) > BYTES_MAX {
            room /= 2;
        }
        reservation.grow(TEXT_COPIES * size_in_bytes(&batch.slice(0, room))).await?;
        let mut columns = cell_texts(&batch.slice(0, room))?;
        bytes += columns.iter().flatten().flatten().map(String::len).sum::<usize>();
        for row in 0..room {
            rows.push(columns.iter_mut().map(|texts| texts[row].take()).collect::<Vec<_>>());
        }
        rows_read += batch.num_rows();
        is_truncated = room < batch.num_rows();
    }
    let rest = if is_truncated { count_rest(batches).await? } else { Some(0) };
    let row_count = rest.map(|rest| rows_read + rest);
    let columns: Vec<_> = schema.fields().iter().map(|field| field.name()).collect();
    Ok(json!({"columns": columns, "rows": rows, "is_cut": is_truncated, "row_count": row_count}))
}

async fn run_script(
    State(roles): State<Arc<Roles>>,
    Extension(access): Extension<Access>,
    headers: HeaderMap,
    body: Body,
) -> impl IntoResponse {
    let mut results = Vec::new();
    let run = async {
        let session = sql::session(&roles, access, headers).await?;
        let mut reservation = session.reservation();
        let mut outcomes = sql::run(session, body).await?;
        while let Some(outcome) = outcomes.try_next().await? {
            results.push(match outcome {
                Outcome::Rows(rows) => first_rows(rows, &mut reservation).await?,
                Outcome::Done(notice, _) => json!({"notice": notice}),
            });
        }
        Result::<_>::Ok(())
    };
    let error = run.await.err().map(|error| error.to_string());
    json_response(json!({"results": results, "error": error}))
}

pub fn routes() -> Router<Arc<Roles>> {
    let mut routes = Router::new().route("/console/overview", get(overview)).route("/console/sql", post(run_script));
    for file in &FILES {
        routes = routes.route(file.path, get(([(CONTENT_TYPE, file.content_type)], file.text)));
    }
    routes
}
