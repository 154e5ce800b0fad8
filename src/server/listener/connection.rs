//! One accepted connection. It is anonymous until one of its requests authenticates.
//!
//! Anonymous connections are limited in number, and are closed at a deadline.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep_until};
use tonic::transport::server::Connected;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// A permit is released when the state changes, or the connection closes.
enum AuthState {
    Anonymous { _handshake_permit: OwnedSemaphorePermit },
    Client { _client_permit: OwnedSemaphorePermit },
    ClusterPeer,
}

/// A connection's authentication state. Each of its requests carries a handle to it.
#[derive(Clone)]
pub struct ConnectionAuth(Arc<Mutex<AuthState>>);

impl ConnectionAuth {
    /// Marks an anonymous connection as a client's. Returns false if there is no permit left for it.
    pub fn try_set_client(&self, client_permits: &Arc<Semaphore>) -> bool {
        let mut state = self.0.lock();
        if let AuthState::Anonymous { .. } = *state {
            let Ok(permit) = client_permits.clone().try_acquire_owned() else { return false };
            *state = AuthState::Client { _client_permit: permit };
        }
        true
    }

    /// Marks the connection as a cluster peer's. Peers need no permit, so clients cannot crowd them out.
    pub fn set_cluster_peer(&self) {
        *self.0.lock() = AuthState::ClusterPeer;
    }
}

pub struct Connection {
    socket: Box<dyn Socket>,
    _descriptor_permit: OwnedSemaphorePermit,
    auth: ConnectionAuth,
    /// When to close the connection if it is still anonymous.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Connection {
    pub fn new(
        socket: Box<dyn Socket>,
        descriptor_permit: OwnedSemaphorePermit,
        handshake_permit: OwnedSemaphorePermit,
        deadline: Instant,
    ) -> Self {
        let auth = ConnectionAuth(Arc::new(Mutex::new(AuthState::Anonymous { _handshake_permit: handshake_permit })));
        Self { socket, _descriptor_permit: descriptor_permit, auth, deadline: Some(Box::pin(sleep_until(deadline))) }
    }

    /// The socket, or a timeout error if the connection is still anonymous after its deadline.
    fn socket(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut dyn Socket>> {
        if let Some(deadline) = &mut self.deadline
            && deadline.as_mut().poll(cx).is_ready()
        {
            if let AuthState::Anonymous { .. } = *self.auth.0.lock() {
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.deadline = None;
        }
        Ok(Pin::new(self.socket.as_mut()))
    }
}

impl Connected for Connection {
    type ConnectInfo = ConnectionAuth;

    fn connect_info(&self) -> ConnectionAuth {
        self.auth.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_read(cx, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.socket(cx)?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket(cx)?.poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_shutdown(cx)
    }
}
