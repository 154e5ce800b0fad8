//! Accepts connections on a process's one port, and routes their requests.
//!
//! The first byte of a connection says whether it is for the workers' mesh, or for gRPC and HTTP.

mod auth;
mod connection;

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
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

pub(super) use self::auth::AuthLayer;
use self::connection::{Connection, Socket};
use super::{body, flight, http, milvus};
use crate::roles::Roles;
use crate::worker::PeerAcceptor;
use crate::{cluster, wire};

/// A connection that has not authenticated within this time is closed.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The most connections that may be waiting to authenticate.
const HANDSHAKES_MAX: usize = 1024;
/// How many file descriptors connections leave for the log, the store, Kafka and other processes.
const RESERVED_DESCRIPTORS: usize = 256;
const TLS_HANDSHAKE_BYTE: u8 = 22;
const NEEDS_TLS_RESPONSE: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nthis port needs TLS; use https://\n";

/// Hands a mesh connection to the worker. Returns any other, after its TLS handshake, to be served as gRPC or HTTP.
async fn detect_protocol(
    mut socket: TcpStream,
    peer_acceptor: &PeerAcceptor,
    tls: Option<TlsAcceptor>,
) -> io::Result<Option<Box<dyn Socket>>> {
    socket.set_nodelay(true)?;
    let mut first = [0];
    if socket.peek(&mut first).await? == 0 {
        return Ok(None);
    }
    if PeerAcceptor::is_peer_protocol(first[0]) {
        peer_acceptor.accept(socket).await?;
        return Ok(None);
    }
    let Some(tls) = tls else { return Ok(Some(Box::new(socket))) };
    if first[0] == TLS_HANDSHAKE_BYTE {
        return Ok(Some(Box::new(tls.accept(socket).await?)));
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
        tokio::spawn(async move {
            let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
            if let Ok(Ok(Some(socket))) = timeout_at(deadline, detect_protocol(socket, &peer_acceptor, tls)).await {
                _ = connections.send(Connection::new(socket, descriptor, permit, deadline)).await;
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
    let accepting = accept(listener, roles.peer_acceptor.clone(), tls, sender);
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
}
