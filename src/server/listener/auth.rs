//! Authenticates every request, whatever its protocol. A route needs the token unless it is listed as public.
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
use ticklane_core::{Result, bail, err};
use tokio::sync::Semaphore;

use super::connection::ConnectionAuth;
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
    request: Request,
    next: Next,
) -> Response {
    let rejection = if let Err(reason) = auth.check_browser(&request) {
        (StatusCode::FORBIDDEN, reason).into_response()
    } else if let Err(error) = auth.check_credentials(&request, &connection) {
        http::error_response(request.headers(), error)
    } else {
        return next.run(request).await;
    };
    auth.rejected.fetch_add(1, Relaxed);
    rejection
}

impl AuthLayer {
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
    fn check_credentials(&self, request: &Request, connection: &ConnectionAuth) -> Result<()> {
        let path = request.uri().path();
        let headers = request.headers();
        if http::is_public(path) {
            return Ok(());
        }
        if path == cluster::METHOD {
            let presented =
                headers.get(cluster::PASSWORD_HEADER).and_then(|text| text.to_str().ok()?.parse::<u128>().ok());
            if !presented.is_some_and(|presented| presented.to_be_bytes().ct_eq(&self.password.to_be_bytes()).into()) {
                bail!(Unavailable, "the roles belong to different clusters, or have different tokens");
            }
            connection.set_cluster_peer();
            return Ok(());
        }
        match (&self.settings.token, headers.get(AUTHORIZATION)) {
            (Some(_), None) => bail!(Denied, "this server needs its token: TICKLANE_TOKEN, or a bearer token"),
            (Some(token), Some(presented)) if !access::has_token(token, presented.as_bytes()) => {
                bail!(Denied, "the token is wrong")
            }
            _ => {}
        }
        self.admit(connection)
    }

    /// Checks the password of a PostgreSQL client, which is the token.
    pub(super) fn admit_with_password(&self, password: Option<&[u8]>, connection: &ConnectionAuth) -> Result<()> {
        let admitted = match &self.settings.token {
            Some(token) if !password.is_some_and(|password| password.ct_eq(token.expose().as_bytes()).into()) => {
                Err(err!(Denied, "the password is wrong; it must be the server's token"))
            }
            _ => self.admit(connection),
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
