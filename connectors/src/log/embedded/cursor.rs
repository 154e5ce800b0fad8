//! Reads one channel of the embedded log: from the cache where it can, and else from the files, reading ahead.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, bail};

use super::index::Index;
use super::segment::{self, Location};
use crate::log::Cursor;
use crate::{Signal, blocking};

const READ_AHEAD_BYTES: usize = 1 << 20;
/// What each message counts for beside its own bytes, which bounds the number of small ones that are read ahead.
const MESSAGE_OVERHEAD_BYTES: usize = 256;

/// Where a cursor's next message is.
enum NextMessage {
    Trimmed,
    Cached(Bytes),
    /// With the messages to read ahead.
    OnDisk(Vec<Location>),
}

pub(super) struct EmbeddedCursor {
    folder: Arc<PathBuf>,
    index: Arc<Signal<Index>>,
    channel: Channel,
    next: Offset,
    /// The messages from `next` on that have been read already.
    ahead: VecDeque<Bytes>,
}

impl EmbeddedCursor {
    pub fn new(folder: Arc<PathBuf>, index: Arc<Signal<Index>>, channel: Channel, from: Offset) -> Self {
        Self { folder, index, channel, next: from, ahead: VecDeque::new() }
    }

    /// Takes the next message from the cache, or says where it is. `None` means that it is not durable yet.
    fn take_next(&self, index: &mut Index) -> Option<NextMessage> {
        if self.next < index.start(self.channel) {
            return Some(NextMessage::Trimmed);
        }
        let first = index.locations(self.channel, self.next).next()?;
        if let Some(message) = index.take_cached(first) {
            return Some(NextMessage::Cached(message));
        }
        let mut locations = Vec::new();
        let mut bytes = 0;
        for location in index.locations(self.channel, self.next) {
            if bytes >= READ_AHEAD_BYTES || index.is_cached(location) {
                break;
            }
            bytes += MESSAGE_OVERHEAD_BYTES + location.length as usize;
            locations.push(location);
        }
        Some(NextMessage::OnDisk(locations))
    }

    fn check_start(&self) -> Result<()> {
        let Self { channel, next, .. } = *self;
        let start = self.index.lock().start(channel);
        if next < start {
            bail!(
                Damaged,
                "offsets {next} to {} of {channel} have been trimmed from {}",
                start - 1,
                self.folder.display()
            );
        }
        Ok(())
    }
}

#[async_trait]
impl Cursor for EmbeddedCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        loop {
            if let Some(message) = self.ahead.pop_front() {
                self.next += 1;
                return Ok((self.next - 1, message));
            }
            match self.index.until(|index| self.take_next(index)).await {
                NextMessage::Trimmed => self.check_start()?,
                NextMessage::Cached(message) => self.ahead.push_back(message),
                NextMessage::OnDisk(locations) => {
                    let folder = self.folder.clone();
                    let messages = blocking(move || segment::read(&folder, &locations)).await;
                    // A trim may have deleted the file meanwhile.
                    self.check_start()?;
                    self.ahead.extend(messages?);
                }
            }
        }
    }
}
