//! Channels: ordered, durable logs of messages, on Kafka or in a folder.

mod cached;
mod embedded;
mod kafka;
mod pack_reader;

use async_trait::async_trait;
use bytes::Bytes;
pub use cached::CachedLog;
pub use embedded::EmbeddedLog;
pub use kafka::KafkaLog;
pub use pack_reader::PackReader;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, bail};

/// A fixed pool of channels. Offsets count up from 0 in each, with no holes.
#[async_trait]
pub trait Log: Send + Sync {
    /// The largest message that every channel takes.
    fn message_bytes_max(&self) -> usize;

    /// Fails while its disk is known to be full, and so no tick can be appended.
    fn check_space(&self) -> Result<()> {
        Ok(())
    }

    /// Appends a message, in bounded time.
    ///
    /// A tick is durable once this returns, and so is every part whose append had returned before.
    /// After an error the outcome is unknown: the message may yet land, even behind later ones.
    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset>;

    /// Reads a channel from an offset on.
    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>>;

    /// The offset after the last message that can be read.
    async fn end(&self, channel: Channel) -> Result<Offset>;

    /// The first offset that can still be read. Reading one before it is a `Damaged` error.
    async fn start(&self, channel: Channel) -> Result<Offset>;

    /// Deletes the messages before an offset, or before the channel's end if that is lower.
    ///
    /// This never lowers the start. After a crash, messages whose space was not yet freed may be back.
    async fn trim(&self, channel: Channel, before: Offset) -> Result<()>;
}

fn check_size(message: &[u8], bytes_max: usize) -> Result<()> {
    if message.len() > bytes_max {
        bail!(Invalid, "a message of {} bytes is over the log's limit of {bytes_max}", message.len());
    }
    Ok(())
}

/// A read position in one channel.
#[async_trait]
pub trait Cursor: Send {
    /// Waits for the next durable message. An outage is waited out; a lost message is an error.
    ///
    /// Nothing is lost if the call is cancelled.
    async fn next(&mut self) -> Result<(Offset, Bytes)>;
}
