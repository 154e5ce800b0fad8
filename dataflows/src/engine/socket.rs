//! A connection to another process, as timely uses it: one thread reads while another writes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;

use timely::communication::allocator::zero_copy::stream::Stream;

/// A blocking stream of bytes over TCP. A read that waits must not hold up a write, nor the other way round.
pub trait Transport: Send + Sync {
    /// The connection under it. Shutting that down ends every wait.
    fn tcp(&self) -> &TcpStream;

    /// As [`Read::read`].
    fn receive(&self, into: &mut [u8]) -> io::Result<usize>;

    /// As [`Write::write`]. What it has taken needs no flush.
    fn send(&self, bytes: &[u8]) -> io::Result<usize>;
}

impl Transport for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }

    fn receive(&self, into: &mut [u8]) -> io::Result<usize> {
        self.tcp().read(into)
    }

    fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        self.tcp().write(bytes)
    }
}

pub(super) struct Socket(pub Arc<dyn Transport>);

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.receive(into)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for Socket {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(self.0.clone()))
    }

    fn set_nonblocking(&self, is_nonblocking: bool) -> io::Result<()> {
        self.0.tcp().set_nonblocking(is_nonblocking)
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.0.tcp().shutdown(how)
    }
}
