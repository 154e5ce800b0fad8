//! A TCP relay that can be cut without either side being told.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

/// It ends with its test's runtime.
pub struct Relay {
    pub address: String,
    /// Odd while cut. A connection carries bytes only in the epoch in which it was made.
    epoch: Arc<AtomicU64>,
}

impl Relay {
    pub async fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self { address: listener.local_addr().unwrap().to_string(), epoch: Arc::default() };
        let epoch = relay.epoch.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let Ok(server) = TcpStream::connect(&target).await else { continue };
                let (from_client, to_client) = client.into_split();
                let (from_server, to_server) = server.into_split();
                let opened_in = epoch.load(SeqCst);
                tokio::spawn(forward(from_client, to_server, epoch.clone(), opened_in));
                tokio::spawn(forward(from_server, to_client, epoch.clone(), opened_in));
            }
        });
        relay
    }

    pub fn cut(&self) {
        self.epoch.fetch_or(1, SeqCst);
    }

    /// Lets new connections through. The old ones stay silent for ever.
    pub fn restore(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }
}

async fn forward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, epoch: Arc<AtomicU64>, opened_in: u64) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if !opened_in.is_multiple_of(2) || epoch.load(SeqCst) != opened_in {
            return std::future::pending().await;
        }
        _ = to.write_all(&buffer[..length]).await;
    }
}
