//! Carries timely's data over a TLS connection whose handshake is done.
//!
//! Both directions share the state of TLS, which is never locked during I/O. Otherwise two processes that both send more than
//! their sockets hold would wait for each other. No `close_notify` is sent, as timely marks the end of its stream itself.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use parking_lot::Mutex;
use ticklane_dataflows::engine::Transport;
use tokio_rustls::TlsStream;
use tokio_rustls::rustls::Connection;

const INCOMING_BYTES: usize = 256 << 10;

pub(super) struct TlsTransport {
    tcp: TcpStream,
    tls: Mutex<Connection>,
    /// Records that have yet to be decrypted.
    incoming: Mutex<BufReader<TcpStream>>,
    /// The records of one write. Its lock keeps them in order.
    outgoing: Mutex<Vec<u8>>,
}

impl TlsTransport {
    pub fn new(stream: TlsStream<tokio::net::TcpStream>) -> io::Result<Self> {
        let (tcp, tls): (_, Connection) = match stream {
            TlsStream::Client(stream) => {
                let (tcp, tls) = stream.into_inner();
                (tcp, tls.into())
            }
            TlsStream::Server(stream) => {
                let (tcp, tls) = stream.into_inner();
                (tcp, tls.into())
            }
        };
        let tcp = tcp.into_std()?;
        let incoming = BufReader::with_capacity(INCOMING_BYTES, tcp.try_clone()?).into();
        Ok(Self { tcp, tls: tls.into(), incoming, outgoing: Mutex::default() })
    }

    /// Decrypts what has arrived, as far as it fits. Returns `None` if that is nothing, and more may come.
    fn decrypt(&self, incoming: &mut BufReader<TcpStream>, into: &mut [u8]) -> io::Result<Option<usize>> {
        let mut tls = self.tls.lock();
        let mut filled = 0;
        loop {
            match tls.reader().read(&mut into[filled..]) {
                Ok(0) => return Ok(Some(filled)),
                Ok(count) => filled += count,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) if incoming.buffer().is_empty() => return Ok((filled > 0).then_some(filled)),
                Err(_) => {
                    let count = tls.read_tls(&mut incoming.buffer())?;
                    incoming.consume(count);
                    tls.process_new_packets().map_err(io::Error::other)?;
                }
            }
        }
    }
}

impl Transport for TlsTransport {
    fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    fn receive(&self, into: &mut [u8]) -> io::Result<usize> {
        let mut incoming = self.incoming.lock();
        loop {
            if let Some(count) = self.decrypt(&mut incoming, into)? {
                return Ok(count);
            }
            if incoming.fill_buf()?.is_empty() {
                return Ok(0);
            }
        }
    }

    /// It takes no more than rustls buffers, which is 64 KiB.
    fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut outgoing = self.outgoing.lock();
        outgoing.clear();
        let mut tls = self.tls.lock();
        let count = tls.writer().write(bytes)?;
        while tls.wants_write() {
            tls.write_tls(&mut *outgoing)?;
        }
        drop(tls);
        self.tcp().write_all(&outgoing).map(|()| count)
    }
}
