//! The embedded log's writer thread. It appends all that is queued, syncs once if anyone waits for that (group
//! commit), and only then shows the messages to readers.

use std::sync::mpsc;

use bytes::Bytes;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, err};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::index::Index;
use super::segment::{Appender, Location};
use crate::Signal;

/// A trim closes a file that is longer than this, so that a later trim can free it.
pub(super) const ROLL_BYTES: u64 = 1 << 20;

pub(super) enum Job {
    Append {
        channel: Channel,
        offset: Offset,
        message: Bytes,
        /// Asks for a sync, and is told when that is done.
        synced: Option<oneshot::Sender<()>>,
        /// The message's share of the queue's bound.
        _permit: OwnedSemaphorePermit,
    },
    /// Starts a new file if the current one is longer than [`ROLL_BYTES`].
    Roll(oneshot::Sender<()>),
}

struct UnsyncedMessage {
    channel: Channel,
    location: Location,
    /// The message itself, if the cache is likely to have room for it.
    cached: Option<Bytes>,
}

struct Writer<'a> {
    appender: Appender,
    index: &'a Signal<Index>,
    unsynced: Vec<UnsyncedMessage>,
    unsynced_bytes: usize,
    /// Who waits for the next sync.
    waiters: Vec<oneshot::Sender<()>>,
}

/// Works until the queue is closed, or a write fails.
pub(super) fn run(appender: Appender, queue: &mpsc::Receiver<Job>, index: &Signal<Index>) {
    let mut writer = Writer { appender, index, unsynced: Vec::new(), unsynced_bytes: 0, waiters: Vec::new() };
    while let Ok(first) = queue.recv() {
        // The queue is taken as it stands, so that a steady flow of parts cannot put off a tick's sync.
        let jobs = [first].into_iter().chain(queue.try_iter()).collect();
        if let Err(error) = writer.write(jobs) {
            let error = err!(Io, "{error}; the log takes no more writes until Ticklane is started again");
            index.update(|index| index.failure = Some(error));
            return;
        }
    }
}

impl Writer<'_> {
    fn write(&mut self, jobs: Vec<Job>) -> Result<()> {
        let cache_room = self.index.lock().cache_room();
        for job in jobs {
            match job {
                Job::Append { channel, offset, message, synced, _permit } => {
                    self.waiters.extend(synced);
                    let location = self.appender.append(channel, offset, &message)?;
                    self.unsynced_bytes += message.len();
                    let cached = (self.unsynced_bytes <= cache_room).then_some(message);
                    self.unsynced.push(UnsyncedMessage { channel, location, cached });
                }
                Job::Roll(rolled) => {
                    self.waiters.push(rolled);
                    if self.appender.length > ROLL_BYTES {
                        self.appender.roll()?;
                    }
                }
            }
        }
        if self.waiters.is_empty() { Ok(()) } else { self.sync() }
    }

    fn sync(&mut self) -> Result<()> {
        self.appender.sync()?;
        self.index.update(|index| {
            for UnsyncedMessage { channel, location, cached } in self.unsynced.drain(..) {
                index.push(channel, location, cached);
            }
            index.files.insert(self.appender.start);
            index.last_file_bytes = self.appender.length;
        });
        self.unsynced_bytes = 0;
        for waiter in self.waiters.drain(..) {
            _ = waiter.send(());
        }
        Ok(())
    }
}
