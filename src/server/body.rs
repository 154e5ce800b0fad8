//! Reserves the memory of a gRPC request's message as it arrives. tonic buffers all of it before any handler runs.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use futures::TryStreamExt;
use tokio::sync::Mutex;
use tonic::Status;

use crate::proxy::Proxy;
use crate::wire::to_status;

/// A message is held as bytes, once decoded, and then as a script or as rows.
const COPIES: usize = 3;

/// Whether a call is a client's, with one message. The rows of a `DoPut` are reserved as they are collected.
fn is_buffered(path: &str) -> bool {
    path.starts_with("/milvus.") || (path.starts_with("/arrow.flight.") && !path.ends_with("/DoPut"))
}

/// Holds the reservation until the response starts, and gives the handler the request's account as an extension.
pub(super) async fn reserve(State(proxy): State<Arc<Proxy>>, mut request: Request, next: Next) -> Response {
    if !is_buffered(request.uri().path()) {
        return next.run(request).await;
    }
    let memory = proxy.request_memory();
    let reservation = Arc::new(Mutex::new(memory.reservation(proxy.settings.read_timeout)));
    request.extensions_mut().insert(memory);
    let growing = reservation.clone();
    let reserve_chunk = move |chunk: bytes::Bytes| {
        let reservation = growing.clone();
        async move { reservation.lock().await.grow(COPIES * chunk.len()).await.map(|()| chunk).map_err(to_status) }
    };
    let metered = |body: Body| {
        let chunks = body.into_data_stream().map_err(|error| Status::from_error(error.into_inner()));
        Body::from_stream(chunks.and_then(reserve_chunk))
    };
    next.run(request.map(metered)).await
}
