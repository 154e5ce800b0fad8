//! The sockets between the worker processes of a generation.
//!
//! Each pair has two: one for timely, and one for pings and votes, as timely would never notice a frozen
//! peer. The later member dials the earlier one's only port. It must greet with the cluster's password, the
//! generation and the same graphs; whatever does not is hung up on, and disturbs nothing.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use futures::future::{select_all, try_join_all};
use ticklane_connectors::Signal;
use ticklane_core::protocol::{Generation, Recruit};
use ticklane_core::{Error, Result, err};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

/// No HTTP or TLS client starts with its first byte.
const MAGIC: u64 = 0xfe54_4c4d_4553_4801;
/// The first member installs the graphs before it answers.
const MEET_TIME_MAX: Duration = Duration::from_secs(20);
const PING: u8 = 0;
const NO: u8 = 1;
const YES: u8 = 2;

/// The generation, the hash of the graphs, the dialler's place, and which of its two sockets this is.
type Greeting = [u64; 4];

/// Where other workers' sockets wait until this process starts their generation.
pub struct Lobby {
    password: u128,
    arrivals: Signal<BTreeMap<Greeting, TcpStream>>,
}

impl Lobby {
    pub fn new(password: u128) -> Self {
        Self { password, arrivals: Signal::default() }
    }

    /// Whether a connection that starts with this byte is for the lobby.
    pub fn takes(first: u8) -> bool {
        first == MAGIC.to_be_bytes()[0]
    }

    /// The caller bounds the wait.
    pub async fn admit(&self, mut socket: TcpStream) -> io::Result<()> {
        if (socket.read_u64().await?, socket.read_u128().await?) != (MAGIC, self.password) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let mut greeting = Greeting::default();
        for word in &mut greeting {
            *word = socket.read_u64().await?;
        }
        self.arrivals.update(|arrivals| {
            arrivals.retain(|other, _| other[0] >= greeting[0]);
            arrivals.insert(greeting, socket);
        });
        Ok(())
    }

    async fn dial(&self, address: &str, greeting: Greeting) -> io::Result<TcpStream> {
        let mut socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let words = [MAGIC, (self.password >> 64) as u64, self.password as u64].into_iter().chain(greeting);
        socket.write_all(&Vec::from_iter(words.flat_map(u64::to_be_bytes))).await?;
        if socket.read_u64().await? == MAGIC { Ok(socket) } else { Err(io::Error::other("it is no worker")) }
    }

    async fn receive(&self, greeting: Greeting) -> io::Result<TcpStream> {
        let mut socket = self.arrivals.until(|arrivals| arrivals.remove(&greeting)).await;
        socket.write_u64(MAGIC).await.map(|()| socket)
    }

    /// Connects the member at `own` to all others, and gives timely's sockets.
    pub(super) async fn meet(
        &self,
        generation: &Generation,
        own: usize,
    ) -> Result<(Vec<Option<std::net::TcpStream>>, Peers)> {
        let meet_one = async |place: usize, other: &Recruit| {
            let socket = async |which| {
                let greeting = [generation.number, generation.members[own].graphs, own.max(place) as u64, which];
                if place < own { self.dial(&other.address, greeting).await } else { self.receive(greeting).await }
            };
            let both = async { io::Result::Ok((socket(0).await?.into_std()?, socket(1).await?.into_split())) };
            let name = format!("worker {} at {}", other.id, other.address);
            let (data, (from, to)) = timeout(MEET_TIME_MAX, both)
                .await
                .unwrap_or_else(|late| Err(late.into()))
                .map_err(|error| err!(Unavailable, "cannot connect with {name}: {error}"))?;
            Result::<_>::Ok((Some(data), Peer { name, from: from.into(), to: to.into(), votes: Signal::default() }))
        };
        let others = generation.members.iter().enumerate().filter(|(place, _)| *place != own);
        let others: Vec<_> = others.map(|(place, other)| meet_one(place, other)).collect();
        let (mut sockets, peers): (Vec<_>, _) = try_join_all(others).await?.into_iter().unzip();
        sockets.insert(own, None);
        Ok((sockets, Peers(peers)))
    }
}

struct Peer {
    name: String,
    from: Mutex<OwnedReadHalf>,
    to: Mutex<OwnedWriteHalf>,
    /// Two at most, as it waits for ours in its turn.
    votes: Signal<Vec<bool>>,
}

impl Peer {
    fn lost(&self, error: io::Error) -> Error {
        err!(Unavailable, "{} is gone: {error}", self.name)
    }

    async fn send(&self, byte: u8) -> Result<()> {
        self.to.lock().await.write_u8(byte).await.map_err(|error| self.lost(error))
    }

    async fn listen(&self, patience: Duration) -> Error {
        let mut from = self.from.lock().await;
        loop {
            match timeout(patience, from.read_u8()).await {
                Ok(Ok(PING)) => {}
                Ok(Ok(vote)) => self.votes.update(|votes| votes.insert(0, vote == YES)),
                Ok(Err(error)) => return self.lost(error),
                Err(_) => return err!(Unavailable, "{} has been silent for {patience:?}", self.name),
            }
        }
    }

    async fn ping(&self, interval: Duration) -> Error {
        loop {
            match self.send(PING).await {
                Ok(()) => sleep(interval).await,
                Err(error) => return error,
            }
        }
    }
}

/// The other processes of a generation.
pub(super) struct Peers(Vec<Peer>);

impl Peers {
    /// Keeps in touch until one is gone or has been silent for `patience`, and says which.
    pub async fn watch(&self, patience: Duration) -> Error {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let watch = |peer| async move {
            tokio::select! {
                error = Peer::listen(peer, patience) => error,
                error = Peer::ping(peer, patience / 5) => error,
            }
        };
        select_all(Vec::from_iter(self.0.iter().map(watch).map(Box::pin))).await.0
    }

    /// Waits until every process has called this, and says whether all voted yes. It needs [`Self::watch`] to run.
    pub async fn agree(&self, mut vote: bool) -> Result<bool> {
        for peer in &self.0 {
            peer.send(if vote { YES } else { NO }).await?;
        }
        for peer in &self.0 {
            vote &= peer.votes.until(Vec::pop).await;
        }
        Ok(vote)
    }
}
