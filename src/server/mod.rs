//! The protocols that a process serves on its one port: Flight SQL, PostgreSQL's, Milvus, HTTP, and the calls of other processes.
//!
//! The port answers `status` from the start. Other requests wait until the roles are ready.

mod apply;
mod body;
mod cluster_rpc;
mod flight;
mod http;
mod listener;
mod milvus;
mod postgres;
mod session;
mod status;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub use flight::StatementHandle;
pub use status::{Status, StatusRow};
use ticklane_core::{Result, err};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use self::listener::AuthLayer;
use crate::access;
use crate::roles::Roles;
use crate::settings::Settings;

/// A port that is bound, but not yet served. So a bad address or certificate fails before any data is opened.
pub struct Port {
    pub address: SocketAddr,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Port {
    pub async fn bind(settings: &Settings) -> Result<Self> {
        AuthLayer::check_tokens(settings)?;
        let cannot_listen = |error: io::Error| {
            err!(Io, "cannot listen on {}: {error}; give another address with --listen", settings.listen)
        };
        let listener = TcpListener::bind(&settings.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;
        AuthLayer::check_address(settings, address)?;
        Ok(Self { address, listener, tls: access::tls_acceptor(settings)? })
    }

    /// Serves until `closing` is cancelled, and then until the requests in progress have finished.
    ///
    /// `password` is what the cluster's other processes must present.
    pub async fn serve(self, roles: Arc<Roles>, password: u128, closing: CancellationToken) {
        let auth = Arc::new(AuthLayer::new(roles.proxy.settings.clone(), password));
        listener::serve(self.listener, self.tls, auth, roles, closing).await;
    }
}
