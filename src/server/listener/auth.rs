//! Authenticates every request, whatever its protocol. A route needs the token unless it is listed as public. The token
//! that can only read opens the routes that are listed for it, and those learn the [`Access`] from the request.
//!
//! Any web page can make a browser send requests here, so cross-origin requests are rejected. A page can also point its
//! own host name at this machine (DNS rebinding), so a server that has no token answers only to local names.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN};
use axum::http::uri::Authority;
use axum::http::{StatusCode, Version};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;
use ticklane_connectors::Secret;
use ticklane_core::{Result, bail, err};
use tokio::sync::Semaphore;

use super::connection::ConnectionAuth;
use crate::access::Access;
use crate::server::http::{self, ClientStats};
use crate::settings::Settings;
use crate::{access, cluster};

pub struct AuthLayer {
    settings: Arc<Settings>,
    /// What the cluster's other processes present.
    password: u128,
    /// One for each client connection: the setting `clients_max`.
    client_permits: Arc<Semaphore>,
    accepted: AtomicU64,
    rejected: AtomicU64,
}

/// The middleware.
pub(super) async fn authenticate(
    State(auth): State<Arc<AuthLayer>>,
    Extension(connection): Extension<ConnectionAuth>,
    mut request: Request,
    next: Next,
) -> Response {
    let rejection = if let Err(reason) = auth.check_browser(&request) {
        (StatusCode::FORBIDDEN, reason).into_response()
    } else {
        match auth.check_credentials(&request, &connection) {
            Ok(access) => {
                request.extensions_mut().insert(access);
                return next.run(request).await;
            }
            Err(error) => http::error_response(request.headers(), error),
        }
    };
    auth.rejected.fetch_add(1, Relaxed);
    rejection
}

/// Whether a route changes nothing, or else checks a request's [`Access`] itself.
fn is_open_to_readers(path: &str) -> bool {
    ["/metrics", "/sql", "/console/overview", "/console/sql"].contains(&path)
        || ["/arrow.flight.protocol.FlightService/", "/milvus.proto.milvus."].iter().any(|it| path.starts_with(it))
}

impl AuthLayer {
    /// Fails if the token that can only read would restrict nobody.
    pub fn check_tokens(settings: &Settings) -> Result<()> {
        if let Some(read_token) = &settings.read_token
            && settings.token.as_ref().is_none_or(|token| token.expose() == read_token.expose())
        {
            bail!(Invalid, "the setting read_token needs the setting token too, with another value");
        }
        Ok(())
    }

    /// Fails if the port would be open to other machines with no token, unless the settings ask for that.
    pub fn check_address(settings: &Settings, listening: SocketAddr) -> Result<()> {
        if !listening.ip().to_canonical().is_loopback() && settings.token.is_none() && !settings.allow_anonymous {
            bail!(
                Invalid,
                "anyone who reaches {} could read and change everything; set TICKLANE_TOKEN, or insist with \
                 TICKLANE_ALLOW_ANONYMOUS=true",
                settings.listen
            );
        }
        Ok(())
    }

    pub fn new(settings: Arc<Settings>, password: u128) -> Self {
        let client_permits = Arc::new(Semaphore::new(settings.clients_max));
        Self { settings, password, client_permits, accepted: AtomicU64::new(0), rejected: AtomicU64::new(0) }
    }

    pub fn stats(&self) -> ClientStats {
        ClientStats {
            connections: self.settings.clients_max - self.client_permits.available_permits(),
            accepted_requests: self.accepted.load(Relaxed),
            rejected_requests: self.rejected.load(Relaxed),
        }
    }

    /// Rejects cross-origin requests and DNS rebinding.
    fn check_browser(&self, request: &Request) -> Result<(), &'static str> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let host = || request.uri().authority().cloned().or_else(|| header(HOST)?.parse::<Authority>().ok());
        if let Some(origin) = header(ORIGIN) {
            let is_same_origin = match (origin.split_once("://"), host()) {
                (Some((_, origin_host)), Some(host)) => host == origin_host,
                _ => false,
            };
            if !is_same_origin {
                return Err("a page from another origin may not call Ticklane\n");
            }
        }
        // Browsers speak HTTP/2 only over TLS, where the certificate has to match the name.
        let checks_name =
            request.version() < Version::HTTP_2 && self.settings.token.is_none() && !self.settings.allow_anonymous;
        if checks_name && host().is_some_and(|host| !self.is_local(host.host())) {
            return Err("with no token, Ticklane answers only to localhost or its address; set TICKLANE_TOKEN\n");
        }
        Ok(())
    }

    fn is_local(&self, name: &str) -> bool {
        let own = self.settings.listen.rsplit_once(':').map_or("", |(host, _)| host);
        ["localhost", own].iter().any(|local| name.eq_ignore_ascii_case(local))
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    }

    /// Checks the cluster password or the token, and records on the connection which of them it has shown.
    fn check_credentials(&self, request: &Request, connection: &ConnectionAuth) -> Result<Access> {
        let path = request.uri().path();
        let headers = request.headers();
        if http::is_public(path) {
            return Ok(Access::Read);
        }
        if path == cluster::METHOD {
            let presented =
                headers.get(cluster::PASSWORD_HEADER).and_then(|text| text.to_str().ok()?.parse::<u128>().ok());
            if !presented.is_some_and(|presented| presented.to_be_bytes().ct_eq(&self.password.to_be_bytes()).into()) {
                bail!(Unavailable, "the roles belong to different clusters, or have different tokens");
            }
            connection.set_cluster_peer();
            return Ok(Access::Full);
        }
        let presented = headers.get(AUTHORIZATION);
        let access = match self.access(|token| presented.is_some_and(|it| access::has_token(token, it.as_bytes()))) {
            Some(access) => access,
            None if presented.is_some() => bail!(Denied, "the token is wrong"),
            None => bail!(Denied, "this server needs its token: TICKLANE_TOKEN, or a bearer token"),
        };
        if !is_open_to_readers(path) {
            access.check_full(path)?;
        }
        self.admit(connection).map(|()| access)
    }

    /// What a client may do, if anything.
    fn access(&self, has_presented: impl Fn(&Secret) -> bool) -> Option<Access> {
        if self.settings.token.as_ref().is_none_or(&has_presented) {
            Some(Access::Full)
        } else {
            self.settings.read_token.as_ref().is_some_and(has_presented).then_some(Access::Read)
        }
    }

    /// Checks the password of a PostgreSQL client, which is a token.
    pub(super) fn admit_with_password(&self, password: Option<&[u8]>, connection: &ConnectionAuth) -> Result<Access> {
        let admitted = match self.access(|token| password.is_some_and(|it| it.ct_eq(token.expose().as_bytes()).into()))
        {
            Some(access) => self.admit(connection).map(|()| access),
            None => Err(err!(Denied, "the password is wrong; it must be the server's token")),
        };
        admitted.inspect_err(|_| _ = self.rejected.fetch_add(1, Relaxed))
    }

    fn admit(&self, connection: &ConnectionAuth) -> Result<()> {
        if !connection.try_set_client(&self.client_permits) {
            let clients_max = self.settings.clients_max;
            bail!(Full, "{clients_max} clients are connected, the most that the setting clients_max allows");
        }
        self.accepted.fetch_add(1, Relaxed);
        Ok(())
    }
}
