//! The HTTP routes: health checks, metrics, SQL and the console.
//!
//! An error is a status code with its cause as plain text. Nothing that users wrote is ever served as HTML.

mod answer;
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

pub(super) use self::metrics::ClientStats;
use crate::roles::Roles;
use crate::{access, wire};

/// An anonymous connection is soon closed, so a health checker must not try to reuse it.
const CLOSE_CONNECTION: [(HeaderName, &str); 1] = [(CONNECTION, "close")];

/// An error as an HTTP response.
struct HttpError(Error);

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::Denied if access::is_forbidden(&self.0) => StatusCode::FORBIDDEN,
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

/// An error as a gRPC or an HTTP response, whichever the request with these headers expects.
pub(super) fn error_response(request: &HeaderMap, error: Error) -> Response {
    if is_grpc(request) { wire::to_status(error).into_http() } else { HttpError(error).into_response() }
}

/// Whether a path is served without the token.
pub(super) fn is_public(path: &str) -> bool {
    ["/healthz", "/readyz"].contains(&path) || console::FILES.iter().any(|file| file.path == path)
}

/// This route needs no token, so it gives no reason. `status` does.
async fn readiness(State(roles): State<Arc<Roles>>) -> impl IntoResponse {
    if roles.is_ready().await {
        (StatusCode::OK, CLOSE_CONNECTION, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, CLOSE_CONNECTION, "not ready\n")
    }
}

async fn not_found(uri: Uri, request: HeaderMap) -> Response {
    if is_grpc(&request) {
        return tonic::Status::unimplemented("Ticklane has no such service").into_http();
    }
    HttpError(err!(NotFound, "there is nothing at {}; the console is at /", uri.path())).into_response()
}

async fn add_security_headers(response: Response) -> impl IntoResponse {
    let policy = (CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'");
    ([policy, (X_CONTENT_TYPE_OPTIONS, "nosniff"), (CACHE_CONTROL, "no-store")], response)
}

pub(super) fn routes(
    roles: Arc<Roles>,
    client_stats: impl Fn() -> ClientStats + Clone + Send + Sync + 'static,
) -> Router {
    console::routes()
        .route("/healthz", get((CLOSE_CONNECTION, "alive\n")))
        .route("/readyz", get(readiness))
        .route(
            "/metrics",
            get(async move |State(roles): State<Arc<Roles>>| metrics::scrape(&roles, client_stats()).await),
        )
        .route("/sql", post(sql::handle))
        .fallback(not_found)
        .layer(axum::middleware::map_response(add_security_headers))
        .with_state(roles)
}
