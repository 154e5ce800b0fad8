//! A process's one port. The first byte of a connection says whether it is for the workers' mesh, or for gRPC and HTTP.

mod guard;
mod visit;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

pub(super) use self::guard::Guard;
use self::visit::{Socket, Visit};
use super::{Roles, flight, http, milvus, wire};
use crate::cluster;
use crate::worker::Lobby;

/// A connection that has not been let in within this time is closed.
const GREETING_TIME_MAX: Duration = Duration::from_secs(10);
const GREETINGS_MAX: usize = 1024;
/// Accepting fails mostly for want of descriptors, which only time mends.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const TLS_HANDSHAKE: u8 = 22;
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nthis port needs TLS; use https://\n";

/// Gives the connection back if it is for gRPC or HTTP.
async fn sort(mut socket: TcpStream, lobby: &Lobby, tls: Option<TlsAcceptor>) -> io::Result<Option<Box<dyn Socket>>> {
    socket.set_nodelay(true)?;
    let mut first = [0];
    match (socket.peek(&mut first).await?, tls) {
        (0, _) => Ok(None),
        _ if Lobby::takes(first[0]) => lobby.admit(socket).await.map(|()| None),
        (_, None) => Ok(Some(Box::new(socket))),
        (_, Some(tls)) if first[0] == TLS_HANDSHAKE => Ok(Some(Box::new(tls.accept(socket).await?))),
        (_, Some(_)) => {
            socket.write_all(NEEDS_TLS).await?;
            socket.shutdown().await?;
            // Closing with the request unread would reset the connection, and lose the answer.
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(|_| None)
        }
    }
}

async fn accept(listener: TcpListener, lobby: Arc<Lobby>, tls: Option<TlsAcceptor>, sorted: mpsc::Sender<Visit>) {
    let porch = Arc::new(Semaphore::new(GREETINGS_MAX));
    while let Ok(place) = porch.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (lobby, tls, sorted) = (lobby.clone(), tls.clone(), sorted.clone());
        tokio::spawn(async move {
            let deadline = Instant::now() + GREETING_TIME_MAX;
            if let Ok(Ok(Some(socket))) = timeout_at(deadline, sort(socket, &lobby, tls)).await {
                _ = sorted.send(Visit::new(socket, place, deadline)).await;
            }
        });
    }
}

/// Serves until `closing`, and then until the requests under way have finished.
pub(super) async fn serve(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    guard: Arc<Guard>,
    roles: Arc<Roles>,
    closing: CancellationToken,
) {
    let (sender, mut sorted) = mpsc::channel(1);
    let sorted = stream::poll_fn(move |cx| sorted.poll_recv(cx)).map(Ok::<_, Infallible>).boxed();
    let accepting = accept(listener, roles.lobby.clone(), tls, sender);
    let _accepting = AbortOnDropHandle::new(tokio::spawn(closing.clone().run_until_cancelled_owned(accepting)));

    let answering = roles.clone();
    let routes = Routes::from(http::routes(roles.clone(), guard.clone()))
        .add_service(flight::service(roles.clone(), closing.clone()))
        .add_service(milvus::Service::<false>(roles.clone()))
        .add_service(milvus::Service::<true>(roles))
        .add_service(cluster::Service(Arc::new(move |message| answering.clone().answer(message))))
        .into_axum_router()
        .layer(axum::middleware::from_fn_with_state(guard, guard::check));
    let server = tonic::transport::Server::builder()
        .accept_http1(true)
        .initial_stream_window_size(wire::WINDOW_BYTES)
        .initial_connection_window_size(4 * wire::WINDOW_BYTES)
        .max_frame_size(wire::FRAME_BYTES)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        // One proxy's connection carries all its clients' calls, and each read drops a pin.
        .max_concurrent_streams(u32::MAX >> 1)
        .http2_max_pending_accept_reset_streams(Some(GREETINGS_MAX))
        .add_routes(routes.into())
        .serve_with_incoming_shutdown(sorted, closing.cancelled_owned())
        .boxed();
    if let Err(error) = server.await {
        tracing::error!("the port has failed: {error}");
    }
}
