//! Every request passes here first, whatever its protocol. A route is closed unless it is named as open.
//!
//! A browser can be made to send requests by any page, so those from another origin are refused. A page can also
//! point its own host name at this machine; with no token to stop that, only local names are answered.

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
use ticklane_core::{Result, bail};
use tokio::sync::Semaphore;

use super::visit::Badge;
use crate::server::http;
use crate::settings::Settings;
use crate::{access, cluster};

pub struct Guard {
    settings: Arc<Settings>,
    password: u128,
    seats: Arc<Semaphore>,
    /// Clients' requests that were let in.
    pub admitted: AtomicU64,
    pub refused: AtomicU64,
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    Extension(badge): Extension<Badge>,
    request: Request,
    next: Next,
) -> Response {
    let verdict = match guard.check_page(&request) {
        Err(why) => Err((StatusCode::FORBIDDEN, why).into_response()),
        Ok(()) => guard.admit(&request, &badge).map_err(|error| http::refuse(request.headers(), error)),
    };
    match verdict {
        Ok(()) => next.run(request).await,
        Err(refusal) => {
            guard.refused.fetch_add(1, Relaxed);
            refusal
        }
    }
}

impl Guard {
    /// Refuses to leave a port open to other machines by accident.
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
        let seats = Arc::new(Semaphore::new(settings.clients_max));
        Self { settings, password, seats, admitted: AtomicU64::new(0), refused: AtomicU64::new(0) }
    }

    /// How many clients are connected.
    pub fn clients(&self) -> usize {
        self.settings.clients_max - self.seats.available_permits()
    }

    fn check_page(&self, request: &Request) -> Result<(), &'static str> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let host = || request.uri().authority().cloned().or_else(|| header(HOST)?.parse::<Authority>().ok());
        if let Some(origin) = header(ORIGIN)
            && origin.split_once("://").zip(host()).is_none_or(|((_, page), host)| host != page)
        {
            return Err("a page from another origin may not call Ticklane\n");
        }
        // Browsers speak HTTP/2 only over TLS, where the certificate has to fit the name.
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

    fn admit(&self, request: &Request, badge: &Badge) -> Result<()> {
        let (path, headers) = (request.uri().path(), request.headers());
        if http::is_open(path) {
            return Ok(());
        }
        if path == cluster::METHOD {
            let shown = headers.get(cluster::PASSWORD).and_then(|text| text.to_str().ok()?.parse::<u128>().ok());
            if !shown.is_some_and(|shown| shown.to_be_bytes().ct_eq(&self.password.to_be_bytes()).into()) {
                bail!(Unavailable, "the roles belong to different clusters, or have different tokens");
            }
            badge.trust();
            return Ok(());
        }
        match (&self.settings.token, headers.get(AUTHORIZATION)) {
            (Some(_), None) => bail!(Denied, "this server needs its token: TICKLANE_TOKEN, or a bearer token"),
            (Some(token), Some(shown)) if !access::presents(token, shown.as_bytes()) => {
                bail!(Denied, "the token is wrong")
            }
            _ => {}
        }
        if !badge.seat(&self.seats) {
            let clients_max = self.settings.clients_max;
            bail!(Full, "{clients_max} clients are connected, the most that the setting clients_max allows");
        }
        self.admitted.fetch_add(1, Relaxed);
        Ok(())
    }
}
