//! The sockets between the worker processes of a generation.
//!
//! Each pair has two: one for timely's data, and one for pings and votes, as timely would never notice a frozen peer.
//! The later member connects to the earlier one's only port. Its handshake must have the cluster's password, the
//! generation and the same graphs. Any other connection is closed, and disturbs nothing. If the port has TLS, so have both
//! sockets, from before the password.

mod tls;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{select_all, try_join_all};
use subtle::ConstantTimeEq;
use ticklane_connectors::Signal;
use ticklane_core::protocol::Generation;
use ticklane_core::{Error, Result, err};
use ticklane_dataflows::engine::Transport;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsConnector, TlsStream};
use tokio_util::either::Either;

use self::tls::TlsTransport;
use crate::access;
use crate::settings::Settings;

type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// No HTTP or TLS client starts with its first byte.
const MAGIC: u64 = 0xfe54_4c4d_4553_4801;
/// Long, as the first member installs the graphs before it answers.
const CONNECT_TIME_MAX: Duration = Duration::from_secs(20);

const DATA_SOCKET: u64 = 0;
const CONTROL_SOCKET: u64 = 1;

// The bytes on a control socket.
const PING: u8 = 0;
const VOTE_NO: u8 = 1;
const VOTE_YES: u8 = 2;

/// What follows the magic number and the password on a new socket: these fields in order, big-endian.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Handshake {
    generation: u64,
    /// The fingerprint of the program's graphs.
    graphs: u64,
    /// The index of the member that connects.
    process: u64,
    /// [`DATA_SOCKET`] or [`CONTROL_SOCKET`].
    socket: u64,
}

/// Accepts other workers' sockets, and keeps them until this process starts their generation.
pub struct PeerAcceptor {
    password: u128,
    tls: Option<TlsConnector>,
    accepted: Signal<BTreeMap<Handshake, Socket>>,
}

impl PeerAcceptor {
    pub fn new(password: u128, settings: &Settings) -> Result<Self> {
        Ok(Self { password, tls: access::peer_connector(settings)?, accepted: Signal::default() })
    }

    /// Whether a connection that starts with this byte is from another worker.
    pub fn is_peer_protocol(first_byte: u8) -> bool {
        first_byte == MAGIC.to_be_bytes()[0]
    }

    /// Reads a socket's handshake, and keeps the socket. The caller bounds the wait.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<()> {
        self.keep(Either::Left(socket)).await
    }

    /// As [`Self::accept`], after the handshake of TLS.
    pub async fn accept_tls(&self, socket: TlsStream<TcpStream>) -> io::Result<()> {
        self.keep(Either::Right(Box::new(socket))).await
    }

    async fn keep(&self, mut socket: Socket) -> io::Result<()> {
        let magic = socket.read_u64().await?;
        let password = socket.read_u128().await?;
        if magic != MAGIC || bool::from(password.to_be_bytes().ct_ne(&self.password.to_be_bytes())) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let handshake = Handshake {
            generation: socket.read_u64().await?,
            graphs: socket.read_u64().await?,
            process: socket.read_u64().await?,
            socket: socket.read_u64().await?,
        };
        self.accepted.update(|accepted| {
            accepted.retain(|other, _| other.generation >= handshake.generation);
            accepted.insert(handshake, socket);
        });
        Ok(())
    }

    /// Connects the member with the index `own` to all others. Returns timely's sockets, and the control connections.
    pub(super) async fn connect_peers(
        &self,
        generation: &Generation,
        own: usize,
    ) -> Result<(Vec<Option<Arc<dyn Transport>>>, Peers)> {
        let others = (0..generation.members.len()).filter(|&other| other != own);
        let connections: Vec<_> = others.map(|other| self.connect_peer(generation, own, other)).collect();
        let mut data_sockets = Vec::new();
        let mut peers = Vec::new();
        for (data_socket, peer) in try_join_all(connections).await? {
            data_sockets.push(Some(data_socket));
            peers.push(peer);
        }
        data_sockets.insert(own, None);
        Ok((data_sockets, Peers(peers)))
    }

    async fn connect_peer(
        &self,
        generation: &Generation,
        own: usize,
        other: usize,
    ) -> Result<(Arc<dyn Transport>, Peer)> {
        let member = &generation.members[other];
        let name = format!("worker {} at {}", member.id, member.address);
        let graphs = generation.members[own].graphs_hash;
        let open = async |socket| {
            let handshake = Handshake { generation: generation.number, graphs, process: own.max(other) as u64, socket };
            if other < own { self.dial(&member.address, handshake).await } else { self.take_accepted(handshake).await }
        };
        let open_both = async {
            let data: Arc<dyn Transport> = match open(DATA_SOCKET).await? {
                Either::Left(plain) => Arc::new(plain.into_std()?),
                Either::Right(tls) => Arc::new(TlsTransport::new(*tls)?),
            };
            let control = open(CONTROL_SOCKET).await?;
            io::Result::Ok((data, control))
        };
        let (data, control) = timeout(CONNECT_TIME_MAX, open_both)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .map_err(|error| err!(Unavailable, "cannot connect with {name}: {error}"))?;
        let (reader, writer) = tokio::io::split(control);
        Ok((data, Peer { name, reader: reader.into(), writer: writer.into(), votes: Signal::default() }))
    }

    async fn dial(&self, address: &str, handshake: Handshake) -> io::Result<Socket> {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)?;
        let mut socket: Socket = match &self.tls {
            Some(tls) => {
                let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
                Either::Right(Box::new(tls.connect(name, tcp).await?.into()))
            }
            None => Either::Left(tcp),
        };
        let mut bytes = MAGIC.to_be_bytes().to_vec();
        bytes.extend(self.password.to_be_bytes());
        for word in [handshake.generation, handshake.graphs, handshake.process, handshake.socket] {
            bytes.extend(word.to_be_bytes());
        }
        socket.write_all(&bytes).await?;
        socket.flush().await?;
        if socket.read_u64().await? != MAGIC {
            return Err(io::Error::other("it is not a worker, or only it has TLS"));
        }
        Ok(socket)
    }

    /// Waits for the socket with this handshake, and answers it.
    async fn take_accepted(&self, handshake: Handshake) -> io::Result<Socket> {
        let mut socket = self.accepted.until(|accepted| accepted.remove(&handshake)).await;
        socket.write_u64(MAGIC).await?;
        socket.flush().await?;
        Ok(socket)
    }
}

/// The control socket to one other process.
struct Peer {
    name: String,
    reader: Mutex<ReadHalf<Socket>>,
    writer: Mutex<WriteHalf<Socket>>,
    /// Two at most, as the peer waits for this process's vote at each barrier.
    votes: Signal<VecDeque<bool>>,
}

impl Peer {
    fn disconnected(&self, error: io::Error) -> Error {
        // For this, rustls has a long message about a missing `close_notify`.
        let error = if error.kind() == io::ErrorKind::UnexpectedEof { error.kind().into() } else { error };
        err!(Unavailable, "{} is gone: {error}", self.name)
    }

    async fn send(&self, byte: u8) -> Result<()> {
        let mut writer = self.writer.lock().await;
        writer.write_u8(byte).await.map_err(|error| self.disconnected(error))?;
        writer.flush().await.map_err(|error| self.disconnected(error))
    }

    async fn monitor(&self, silence_max: Duration) -> Error {
        tokio::select! {
            error = self.receive(silence_max) => error,
            error = self.ping(silence_max / 5) => error,
        }
    }

    async fn receive(&self, silence_max: Duration) -> Error {
        let mut reader = self.reader.lock().await;
        loop {
            match timeout(silence_max, reader.read_u8()).await {
                Ok(Ok(PING)) => {}
                Ok(Ok(vote)) => self.votes.update(|votes| votes.push_back(vote == VOTE_YES)),
                Ok(Err(error)) => return self.disconnected(error),
                Err(_) => return err!(Unavailable, "{} has been silent for {silence_max:?}", self.name),
            }
        }
    }

    async fn ping(&self, interval: Duration) -> Error {
        loop {
            if let Err(error) = self.send(PING).await {
                return error;
            }
            sleep(interval).await;
        }
    }
}

/// The other processes of a generation.
pub(super) struct Peers(Vec<Peer>);

impl Peers {
    /// Exchanges pings until a peer has disconnected or been silent for `silence_max`, and returns which.
    pub async fn monitor(&self, silence_max: Duration) -> Error {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let monitors: Vec<_> = self.0.iter().map(|peer| Box::pin(peer.monitor(silence_max))).collect();
        let (error, ..) = select_all(monitors).await;
        error
    }

    /// Waits until every process has called this, and returns whether all voted yes. [`Self::monitor`] must be running.
    pub async fn all_agree(&self, vote: bool) -> Result<bool> {
        for peer in &self.0 {
            peer.send(if vote { VOTE_YES } else { VOTE_NO }).await?;
        }
        let mut is_unanimous = vote;
        for peer in &self.0 {
            is_unanimous &= peer.votes.until(VecDeque::pop_front).await;
        }
        Ok(is_unanimous)
    }
}
