//! The body of a response that is buffered whole. Its memory is reserved as it is rendered, and freed as it is sent.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use futures::stream;
use ticklane_core::Result;
use ticklane_sql::Reservation;
use tokio::sync::mpsc;
use tokio::time::timeout;

/// Smaller pieces are joined.
const CHUNK_BYTES_MIN: usize = 64 << 10;

pub(super) struct Answer {
    chunks: Vec<Vec<u8>>,
    bytes: usize,
    reservation: Reservation,
}

impl Answer {
    pub fn new(reservation: Reservation) -> Self {
        Self { chunks: Vec::new(), bytes: 0, reservation }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub async fn push(&mut self, mut piece: Vec<u8>) -> Result<()> {
        self.reservation.grow(piece.len()).await?;
        self.bytes += piece.len();
        match self.chunks.last_mut() {
            Some(last) if last.len() < CHUNK_BYTES_MIN => last.append(&mut piece),
            _ => {
                piece.shrink_to_fit();
                self.chunks.push(piece);
            }
        }
        Ok(())
    }

    /// A client that has not read the body after `time_max` loses the rest, so that it cannot hold the memory for ever.
    pub fn into_body(self, time_max: Duration) -> Body {
        let Self { chunks, bytes, mut reservation } = self;
        if bytes <= CHUNK_BYTES_MIN {
            return chunks.concat().into();
        }
        reservation.settle();
        let (sender, mut receiver) = mpsc::channel(1);
        tokio::spawn(timeout(time_max, async move {
            for chunk in chunks {
                let bytes = chunk.len();
                if sender.send(Ok::<_, Infallible>(chunk)).await.is_err() || sender.reserve().await.is_err() {
                    return;
                }
                reservation.shrink(bytes);
            }
        }));
        Body::from_stream(stream::poll_fn(move |cx| receiver.poll_recv(cx)))
    }
}
