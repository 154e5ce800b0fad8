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
    /// Odd while cut. A connection carries bytes only in the era in which it was made.
    era: Arc<AtomicU64>,
}

impl Relay {
    pub async fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self { address: listener.local_addr().unwrap().to_string(), era: Arc::default() };
        let era = relay.era.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&target).await else { continue };
                let (near, far, born) = (near.into_split(), far.into_split(), era.load(SeqCst));
                tokio::spawn(carry(near.0, far.1, era.clone(), born));
                tokio::spawn(carry(far.0, near.1, era.clone(), born));
            }
        });
        relay
    }

    pub fn cut(&self) {
        self.era.fetch_or(1, SeqCst);
    }

    /// Lets new connections through. The old ones stay silent for ever.
    pub fn mend(&self) {
        self.era.fetch_add(1, SeqCst);
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, era: Arc<AtomicU64>, born: u64) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if !born.is_multiple_of(2) || era.load(SeqCst) != born {
            return std::future::pending().await;
        }
        _ = to.write_all(&buffer[..length]).await;
    }
}
