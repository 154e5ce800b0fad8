//! The console's files, and the two routes that feed it. Those are its own, and may change with it.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use futures::TryStreamExt;
use serde_json::{Value, json};
use ticklane_core::Result;
use ticklane_sql::Rows;

use super::sql;
use crate::proxy::Outcome;
use crate::render::all_texts;
use crate::server::Roles;
use crate::server::status::Picture;

const ROWS_MAX: usize = 1000;
const BYTES_MAX: usize = 8 << 20;

pub struct File {
    pub path: &'static str,
    kind: &'static str,
    text: &'static str,
}

pub const FILES: [File; 5] = [
    File { path: "/", kind: "text/html; charset=utf-8", text: include_str!("console/index.html") },
    File { path: "/console/console.css", kind: "text/css", text: include_str!("console/console.css") },
    File { path: "/console/console.js", kind: "text/javascript", text: include_str!("console/console.js") },
    File { path: "/console/graph.js", kind: "text/javascript", text: include_str!("console/graph.js") },
    File { path: "/console/sql.js", kind: "text/javascript", text: include_str!("console/sql.js") },
];

fn reply(value: Value) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], value.to_string())
}

async fn overview(State(roles): State<Arc<Roles>>) -> impl IntoResponse {
    let status = roles.status().await;
    let Picture { vertices, edges } = Picture::new(&status, &roles.proxy.known_catalog());
    let (holder, lines) = (status.holder_in_words(), status.lines());
    reply(json!({"problem": status.problem, "holder": holder, "lines": lines, "vertices": vertices, "edges": edges}))
}

/// The first rows of a result, as text.
async fn table(Rows { schema, mut batches }: Rows) -> Result<Value> {
    let (mut rows, mut bytes, mut is_cut) = (Vec::new(), 0, false);
    while !is_cut && let Some(batch) = batches.try_next().await? {
        let room = if bytes < BYTES_MAX { batch.num_rows().min(ROWS_MAX - rows.len()) } else { 0 };
        let mut columns = all_texts(&batch.slice(0, room))?;
        bytes += columns.iter().flatten().flatten().map(String::len).sum::<usize>();
        rows.extend((0..room).map(|row| Vec::from_iter(columns.iter_mut().map(|texts| texts[row].take()))));
        is_cut = room < batch.num_rows();
    }
    let columns = Vec::from_iter(schema.fields().iter().map(|field| field.name()));
    Ok(json!({"columns": columns, "rows": rows, "is_cut": is_cut}))
}

async fn script(State(roles): State<Arc<Roles>>, headers: HeaderMap, body: Body) -> impl IntoResponse {
    let mut results = Vec::new();
    let run = async {
        let mut outcomes = sql::run(&roles, headers, body).await?;
        while let Some(outcome) = outcomes.try_next().await? {
            results.push(match outcome {
                Outcome::Rows(rows) => table(rows).await?,
                Outcome::Done(notice, _) => json!({"notice": notice}),
            });
        }
        Result::<_>::Ok(())
    };
    let error = run.await.err().map(|error| error.to_string());
    reply(json!({"results": results, "error": error}))
}

pub fn routes() -> Router<Arc<Roles>> {
    let routes = Router::new().route("/console/overview", get(overview)).route("/console/sql", post(script));
    FILES.iter().fold(routes, |routes, file| routes.route(file.path, get(([(CONTENT_TYPE, file.kind)], file.text))))
}
