//! A log whose only writer is this process, which so need not fetch the parts that it has just appended.
//!
//! A part is kept from when the log has taken it until a cursor does. Any other is read from the log: one from
//! before the start, one whose append failed, or one that found no room. Ticks always are.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ticklane_core::Result;
use ticklane_core::message::{Channel, Offset};
use tokio::time::timeout;

use super::{Cursor, Log};
use crate::Signal;

/// How long a cursor waits for appends under way before it turns to the log.
const PATIENCE: Duration = Duration::from_millis(50);
/// After this many parts in a row that memory had too, it turns back.
const HITS_MAX: usize = 16;

#[derive(Default)]
struct Kept {
    parts: BTreeMap<(Channel, Offset), Bytes>,
    bytes: usize,
    /// How many appends are under way on each channel.
    appending: BTreeMap<Channel, usize>,
}

impl Kept {
    /// Takes the part at an offset, and forgets those before it.
    fn take(&mut self, channel: Channel, offset: Offset) -> Option<Bytes> {
        let gone = self.parts.extract_if((channel, 0)..=(channel, offset), |_, _| true);
        let ((_, last), part) = gone.inspect(|(_, part)| self.bytes -= part.len()).last()?;
        (last == offset).then_some(part)
    }
}

/// Counts an append for as long as it is under way, however it ends.
struct Appending<'a>(&'a Signal<Kept>, Channel);

impl<'a> Appending<'a> {
    fn new(kept: &'a Signal<Kept>, channel: Channel) -> Self {
        *kept.lock().appending.entry(channel).or_default() += 1;
        Self(kept, channel)
    }
}

impl Drop for Appending<'_> {
    fn drop(&mut self) {
        self.0.update(|kept| *kept.appending.entry(self.1).or_default() -= 1);
    }
}

/// A [`Log`] that hands its newest parts over in memory.
pub struct CachedLog {
    log: Arc<dyn Log>,
    kept: Arc<Signal<Kept>>,
    bytes_max: usize,
}

impl CachedLog {
    /// Keeps up to `bytes_max` of parts. The log's appends must be durable when they return.
    pub fn new(log: impl Log + 'static, bytes_max: usize) -> Self {
        Self { log: Arc::new(log), kept: Arc::default(), bytes_max }
    }
}

#[async_trait]
impl Log for CachedLog {
    fn message_bytes_max(&self) -> usize {
        self.log.message_bytes_max()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        let _appending = Appending::new(&self.kept, channel);
        let offset = self.log.append(channel, message.clone()).await?;
        let kept = &mut *self.kept.lock();
        if channel != Channel::Ticks && kept.bytes + message.len() <= self.bytes_max {
            kept.bytes += message.len();
            kept.parts.insert((channel, offset), message);
        }
        Ok(offset)
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        if channel == Channel::Ticks {
            return self.log.read(channel, from);
        }
        let (log, kept) = (self.log.clone(), self.kept.clone());
        Ok(Box::new(CachedCursor { log, kept, channel, next: from, own: None }))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        self.log.end(channel).await
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        self.log.start(channel).await
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        before.checked_sub(1).and_then(|last| self.kept.lock().take(channel, last));
        self.log.trim(channel, before).await
    }
}

struct CachedCursor {
    log: Arc<dyn Log>,
    kept: Arc<Signal<Kept>>,
    channel: Channel,
    next: Offset,
    /// The log's own cursor, while there is need of one, and how many parts in a row memory has had as well.
    own: Option<(Box<dyn Cursor>, usize)>,
}

#[async_trait]
impl Cursor for CachedCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        let (kept, (channel, next)) = (self.kept.clone(), (self.channel, self.next));
        let (cursor, hits) = match &mut self.own {
            Some(own) => own,
            None => {
                // The news of an append may come later than that of the one behind it.
                let is_coming = |kept: &Kept| kept.appending.get(&channel).is_some_and(|&count| count > 0);
                let look =
                    |kept: &mut Kept| Some(kept.take(channel, next)).filter(|part| part.is_some() || !is_coming(kept));
                if let Ok(Some(part)) = timeout(PATIENCE, kept.until(look)).await {
                    self.next += 1;
                    return Ok((next, part));
                }
                self.own.insert((self.log.read(channel, next)?, 0))
            }
        };
        let (offset, part) = cursor.next().await?;
        *hits = kept.lock().take(channel, offset).map_or(0, |_| *hits + 1);
        self.own.take_if(|(_, hits)| *hits == HITS_MAX);
        self.next = offset + 1;
        Ok((offset, part))
    }
}
