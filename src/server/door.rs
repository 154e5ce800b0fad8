//! A process's one port. The first byte of a connection says whether it is for gRPC or for the workers' mesh.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::{Roles, flight, milvus, wire};
use crate::cluster;
use crate::worker::Lobby;

/// A connection that has not said what it is within this time is closed.
const GREETING_TIME_MAX: Duration = Duration::from_secs(10);
const GREETINGS_MAX: usize = 1024;
/// Accepting fails mostly for want of descriptors, which only time mends.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Gives the connection back if it is for gRPC.
async fn sort(socket: TcpStream, lobby: &Lobby) -> std::io::Result<Option<TcpStream>> {
    socket.set_nodelay(true)?;
    let mut first = [0];
    match socket.peek(&mut first).await? {
        0 => Ok(None),
        _ if Lobby::takes(first[0]) => lobby.admit(socket).await.map(|()| None),
        _ => Ok(Some(socket)),
    }
}

async fn accept(listener: TcpListener, lobby: Arc<Lobby>, for_grpc: mpsc::Sender<TcpStream>) {
    let room = Arc::new(Semaphore::new(GREETINGS_MAX));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (lobby, for_grpc) = (lobby.clone(), for_grpc.clone());
        tokio::spawn(async move {
            if let Ok(Ok(Some(socket))) = timeout(GREETING_TIME_MAX, sort(socket, &lobby)).await {
                _ = for_grpc.send(socket).await;
            }
            drop(place);
        });
    }
}

/// Serves until `closing`, and then until the requests under way have finished.
pub(super) async fn serve(listener: TcpListener, roles: Arc<Roles>, closing: CancellationToken) {
    let (for_grpc, mut sorted) = mpsc::channel(1);
    let sorted = stream::poll_fn(move |cx| sorted.poll_recv(cx)).map(Ok::<_, Infallible>).boxed();
    let _accepting = AbortOnDropHandle::new(tokio::spawn(closing.clone().run_until_cancelled_owned(accept(
        listener,
        roles.lobby.clone(),
        for_grpc,
    ))));

    let answering = roles.clone();
    let between_roles =
        cluster::Service { secret: roles.secret, answer: Arc::new(move |message| answering.clone().answer(message)) };
    let server = tonic::transport::Server::builder()
        .initial_stream_window_size(wire::WINDOW_BYTES)
        .initial_connection_window_size(4 * wire::WINDOW_BYTES)
        .max_frame_size(wire::FRAME_BYTES)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        // One proxy's connection carries all its clients' calls, and each read drops a pin.
        .max_concurrent_streams(u32::MAX >> 1)
        .http2_max_pending_accept_reset_streams(Some(GREETINGS_MAX))
        .add_service(flight::service(roles.clone(), closing.clone()))
        .add_service(milvus::Service::<false>(roles.clone()))
        .add_service(milvus::Service::<true>(roles.clone()))
        .add_service(between_roles)
        .serve_with_incoming_shutdown(sorted, closing.cancelled_owned())
        .boxed();
    if let Err(error) = server.await {
        tracing::error!("the port has failed: {error}");
    }
}
