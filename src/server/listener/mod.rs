//! Accepts connections on a process's one port, and routes their requests.
//!
//! The first byte of a connection says whether it is for the workers' mesh, for PostgreSQL's protocol, or for gRPC and HTTP.
//! Over TLS, the name that the client asks for says so.

mod auth;
mod connection;
mod postgres;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use ticklane_connectors::retry::Retry;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tonic::service::Routes;

pub(super) use self::auth::AuthLayer;
use self::connection::{Connection, Socket};
use super::postgres::{Opening, Service};
use super::{body, flight, http, milvus};
use crate::roles::Roles;
use crate::worker::PeerAcceptor;
use crate::{access, cluster, wire};

/// A connection that has not authenticated within this time is closed.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most connections that may be waiting to authenticate.
const HANDSHAKES_MAX: usize = 1024;
/// How many file descriptors connections leave for the log, the store, Kafka and other processes.
const RESERVED_DESCRIPTORS: usize = 256;
const TLS_HANDSHAKE_BYTE: u8 = 22;
const NEEDS_TLS_RESPONSE: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nthis port needs TLS; use https://\n";

/// A connection's socket, and its first packet if it is a PostgreSQL client's.
type Detected = (Box<dyn Socket>, Option<Opening>);
/// Starts to serve a PostgreSQL client.
type StartSession = Arc<dyn Fn(Connection, Opening) + Send + Sync>;

/// Hands a mesh connection to the worker. Returns any other, after its TLS handshake.
async fn detect_protocol(
    mut socket: TcpStream,
    peer_acceptor: &PeerAcceptor,
    tls: Option<TlsAcceptor>,
) -> io::Result<Option<Detected>> {
    socket.set_nodelay(true)?;
    let mut first = [0];
    if socket.peek(&mut first).await? == 0 {
        return Ok(None);
    }
    if tls.is_none() && PeerAcceptor::is_peer_protocol(first[0]) {
        peer_acceptor.accept(socket).await?;
        return Ok(None);
    }
    if first[0] == postgres::FIRST_BYTE {
        return postgres::negotiate(socket, tls).await.map(|(socket, opening)| Some((socket, Some(opening))));
    }
    let Some(tls) = tls else { return Ok(Some((Box::new(socket), None))) };
    if first[0] == TLS_HANDSHAKE_BYTE {
        let mut socket = tls.accept(socket).await?;
        if socket.get_ref().1.alpn_protocol() == Some(access::PEER_ALPN) {
            peer_acceptor.accept_tls(socket.into()).await?;
            return Ok(None);
        }
        let is_postgres = socket.get_ref().1.alpn_protocol() == Some(access::POSTGRES_ALPN);
        let opening = if is_postgres { Some(Opening::read(&mut socket).await?) } else { None };
        return Ok(Some((Box::new(socket), opening)));
    }
    socket.write_all(NEEDS_TLS_RESPONSE).await?;
    socket.shutdown().await?;
    // Closing with the request unread would reset the connection, and the client would lose the response.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await?;
    Ok(None)
}

/// Raises the process's limit on file descriptors as far as it may, and returns how many connections fit within it.
fn connections_max() -> usize {
    let descriptors = rlimit::increase_nofile_limit(u32::MAX.into()).map_or(u32::MAX as usize, |limit| limit as usize);
    descriptors - RESERVED_DESCRIPTORS.min(descriptors / 2)
}

/// Accepts connections forever, and sends on those that are for gRPC or HTTP.
async fn accept(
    listener: TcpListener,
    peer_acceptor: Arc<PeerAcceptor>,
    tls: Option<TlsAcceptor>,
    connections: mpsc::Sender<Connection>,
    start_session: StartSession,
) {
    let handshake_permits = Arc::new(Semaphore::new(HANDSHAKES_MAX));
    let descriptors = Arc::new(Semaphore::new(connections_max()));
    let mut backoff = Retry::SERVICE.backoff();
    while let Ok(descriptor) = descriptors.clone().acquire_owned().await
        && let Ok(permit) = handshake_permits.clone().acquire_owned().await
    {
        let Ok((socket, _)) = listener.accept().await else {
            // Usually file descriptors have run out, so trying again at once would only spin.
            backoff.sleep().await;
            continue;
        };
        backoff.reset();
        let peer_acceptor = peer_acceptor.clone();
        let tls = tls.clone();
        let connections = connections.clone();
        let start_session = start_session.clone();
        tokio::spawn(async move {
            let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
            if let Ok(Ok(Some((socket, opening)))) =
                timeout_at(deadline, detect_protocol(socket, &peer_acceptor, tls)).await
            {
                let connection = Connection::new(socket, descriptor, permit, deadline);
                match opening {
                    Some(opening) => start_session(connection, opening),
                    None => _ = connections.send(connection).await,
                }
            }
        });
    }
}

/// Serves until `closing` is cancelled, and then until the requests in progress have finished.
pub(super) async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    auth: Arc<AuthLayer>,
    roles: Arc<Roles>,
    closing: CancellationToken,
) {
    let (sender, mut receiver) = mpsc::channel(1);
    let connections = stream::poll_fn(move |cx| receiver.poll_recv(cx)).map(Ok::<_, Infallible>).boxed();
    let sessions = TaskTracker::new();
    let start_session = {
        let (service, auth, sessions) =
            (Arc::new(Service::new(roles.clone(), closing.clone())), auth.clone(), sessions.clone());
        move |connection, opening| {
            let (service, auth) = (service.clone(), auth.clone());
            sessions.spawn(async move { postgres::serve(&service, &auth, connection, opening).await }.boxed());
        }
    };
    let accepting = accept(listener, roles.peer_acceptor.clone(), tls, sender, Arc::new(start_session));
    let _accepting = AbortOnDropHandle::new(tokio::spawn(closing.clone().run_until_cancelled_owned(accepting)));

    let peer_roles = roles.clone();
    let proxy = roles.proxy.clone();
    let stats_source = auth.clone();
    let routes = Routes::from(http::routes(roles.clone(), move || stats_source.stats()))
        .add_service(flight::service(roles.clone(), closing.clone()))
        .add_service(milvus::Service::<false>(roles.clone()))
        .add_service(milvus::Service::<true>(roles))
        .add_service(cluster::RpcService(Arc::new(move |message| peer_roles.clone().handle_message(message))))
        .into_axum_router()
        .layer(axum::middleware::from_fn_with_state(proxy, body::reserve))
        .layer(axum::middleware::from_fn_with_state(auth, auth::authenticate));
    let server = tonic::transport::Server::builder()
        .accept_http1(true)
        .initial_stream_window_size(wire::WINDOW_BYTES)
        .initial_connection_window_size(4 * wire::WINDOW_BYTES)
        .max_frame_size(wire::FRAME_BYTES)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        // One proxy's connection carries all its clients' calls, and each read ends by resetting the stream of its pin.
        .max_concurrent_streams(u32::MAX >> 1)
        .http2_max_pending_accept_reset_streams(Some(HANDSHAKES_MAX))
        .add_routes(routes.into())
        .serve_with_incoming_shutdown(connections, closing.cancelled_owned())
        .boxed();
    if let Err(error) = server.await {
        tracing::error!("the port has failed: {error}");
    }
    sessions.close();
    sessions.wait().await;
}
