//! The HTTP routes: health checks, metrics, SQL and the console.
//!
//! A failure is a status with its cause as plain text. Nothing that users wrote is ever served as a page.

mod console;
mod metrics;
mod sql;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::{
    CACHE_CONTROL, CONNECTION, CONTENT_SECURITY_POLICY, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderName, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use ticklane_core::{Error, ErrorKind, err};

use super::door::Guard;
use super::{Roles, wire};

/// A connection that has shown no token is soon hung up on, so a prober must not count on using it again.
const ONCE: [(HeaderName, &str); 1] = [(CONNECTION, "close")];

/// An error on its way to an HTTP client.
struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::Denied => StatusCode::UNAUTHORIZED,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Exists | ErrorKind::Misplaced => StatusCode::CONFLICT,
            ErrorKind::Full => StatusCode::TOO_MANY_REQUESTS,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let challenge = (status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, format!("{}\n", self.0)).into_response()
    }
}

fn is_grpc(request: &HeaderMap) -> bool {
    request.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// An error in the protocol of the request with these headers.
pub(super) fn refuse(request: &HeaderMap, error: Error) -> Response {
    if is_grpc(request) { wire::to_status(error).into_http() } else { Failure(error).into_response() }
}

/// Whether a path is served without the token.
pub(super) fn is_open(path: &str) -> bool {
    ["/healthz", "/readyz"].contains(&path) || console::FILES.iter().any(|file| file.path == path)
}

/// Anyone may ask, so the reason is left to `status`.
async fn readiness(State(roles): State<Arc<Roles>>) -> impl IntoResponse {
    match roles.is_ready().await {
        true => (StatusCode::OK, ONCE, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, ONCE, "not ready\n"),
    }
}

async fn unknown(uri: Uri, request: HeaderMap) -> Response {
    match is_grpc(&request) {
        true => tonic::Status::unimplemented("Ticklane has no such service").into_http(),
        false => Failure(err!(NotFound, "there is nothing at {}; the console is at /", uri.path())).into_response(),
    }
}

async fn harden(response: Response) -> impl IntoResponse {
    let policy = (CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'");
    ([policy, (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CACHE_CONTROL, "no-store")], response)
}

pub(super) fn routes(roles: Arc<Roles>, guard: Arc<Guard>) -> Router {
    console::routes()
        .route("/healthz", get((ONCE, "alive\n")))
        .route("/readyz", get(readiness))
        .route("/metrics", get(async move |State(roles): State<Arc<Roles>>| metrics::scrape(&roles, &guard)))
        .route("/sql", post(sql::answer))
        .fallback(unknown)
        .layer(axum::middleware::map_response(harden))
        .with_state(roles)
}
