//! One connection. It is a stranger's until a request on it has been let in, and strangers are few and soon hung up on.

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

enum Standing {
    Stranger { _place: OwnedSemaphorePermit },
    Client { _seat: OwnedSemaphorePermit },
    Role,
}

/// What a connection has shown itself to be. Each of its requests carries this.
#[derive(Clone)]
pub struct Badge(Arc<Mutex<Standing>>);

impl Badge {
    /// Makes it a client's, unless all seats are taken.
    pub fn seat(&self, seats: &Arc<Semaphore>) -> bool {
        let mut standing = self.0.lock();
        if let Standing::Stranger { .. } = *standing {
            let Ok(_seat) = seats.clone().try_acquire_owned() else { return false };
            *standing = Standing::Client { _seat };
        }
        true
    }

    /// Makes it another role's. Those need no seat, so that clients cannot crowd them out.
    pub fn trust(&self) {
        *self.0.lock() = Standing::Role;
    }
}

pub struct Visit {
    socket: Box<dyn Socket>,
    badge: Badge,
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Visit {
    pub fn new(socket: Box<dyn Socket>, place: OwnedSemaphorePermit, deadline: Instant) -> Self {
        let badge = Badge(Arc::new(Mutex::new(Standing::Stranger { _place: place })));
        Self { socket, badge, deadline: Some(Box::pin(sleep_until(deadline))) }
    }

    /// The socket, unless this is still a stranger's at the deadline.
    fn socket(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut dyn Socket>> {
        if self.deadline.as_mut().is_some_and(|deadline| deadline.as_mut().poll(cx).is_ready()) {
            if let Standing::Stranger { .. } = *self.badge.0.lock() {
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.deadline = None;
        }
        Ok(Pin::new(self.socket.as_mut()))
    }
}

impl Connected for Visit {
    type ConnectInfo = Badge;

    fn connect_info(&self) -> Badge {
        self.badge.clone()
    }
}

impl AsyncRead for Visit {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.socket(cx)?.poll_read(cx, into)
    }
}

impl AsyncWrite for Visit {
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
