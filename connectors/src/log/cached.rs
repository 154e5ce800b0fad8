//! A write-through cache for a log whose only writer is this process, which so need not fetch its own parts back.
//!
//! A part is cached from when the log has taken it until a cursor reads it. Any other part is read from the log: one
//! from before startup, one whose append failed, or one for which the cache had no room. Ticks are never cached.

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

/// How long a cursor waits for appends in flight before it falls back to the log.
const APPEND_WAIT_MAX: Duration = Duration::from_millis(50);
/// After this many parts in a row that the cache had too, a cursor returns to the cache.
const HITS_MAX: usize = 16;

#[derive(Default)]
struct Cache {
    parts: BTreeMap<(Channel, Offset), Bytes>,
    bytes: usize,
    /// How many appends are in flight on each channel.
    appending: BTreeMap<Channel, usize>,
}

impl Cache {
    /// Takes the part at an offset, and forgets those before it.
    fn take(&mut self, channel: Channel, offset: Offset) -> Option<Bytes> {
        let mut found = None;
        for ((_, removed), part) in self.parts.extract_if((channel, 0)..=(channel, offset), |_, _| true) {
            self.bytes -= part.len();
            if removed == offset {
                found = Some(part);
            }
        }
        found
    }

    fn is_appending(&self, channel: Channel) -> bool {
        self.appending.get(&channel).is_some_and(|&count| count > 0)
    }
}

/// Counts an append for as long as it is in flight, however it ends.
struct AppendGuard<'a> {
    cache: &'a Signal<Cache>,
    channel: Channel,
}

impl<'a> AppendGuard<'a> {
    fn new(cache: &'a Signal<Cache>, channel: Channel) -> Self {
        *cache.lock().appending.entry(channel).or_default() += 1;
        Self { cache, channel }
    }
}

impl Drop for AppendGuard<'_> {
    fn drop(&mut self) {
        self.cache.update(|cache| *cache.appending.entry(self.channel).or_default() -= 1);
    }
}

/// A [`Log`] that hands its newest parts over in memory.
pub struct CachedLog {
    log: Arc<dyn Log>,
    cache: Arc<Signal<Cache>>,
    bytes_max: usize,
}

impl CachedLog {
    /// Keeps up to `bytes_max` of parts. The log's appends must be durable when they return.
    pub fn new(log: impl Log + 'static, bytes_max: usize) -> Self {
        Self { log: Arc::new(log), cache: Arc::default(), bytes_max }
    }
}

#[async_trait]
impl Log for CachedLog {
    fn message_bytes_max(&self) -> usize {
        self.log.message_bytes_max()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        let _guard = AppendGuard::new(&self.cache, channel);
        let offset = self.log.append(channel, message.clone()).await?;
        let cache = &mut *self.cache.lock();
        if channel != Channel::Ticks && cache.bytes + message.len() <= self.bytes_max {
            cache.bytes += message.len();
            cache.parts.insert((channel, offset), message);
        }
        Ok(offset)
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        if channel == Channel::Ticks {
            return self.log.read(channel, from);
        }
        let log = self.log.clone();
        let cache = self.cache.clone();
        Ok(Box::new(CachedCursor { log, cache, channel, next: from, fallback: None }))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        self.log.end(channel).await
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        self.log.start(channel).await
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        if let Some(last) = before.checked_sub(1) {
            self.cache.lock().take(channel, last);
        }
        self.log.trim(channel, before).await
    }
}

struct CachedCursor {
    log: Arc<dyn Log>,
    cache: Arc<Signal<Cache>>,
    channel: Channel,
    next: Offset,
    fallback: Option<Fallback>,
}

/// The log's own cursor, which is open from a cache miss until the cache has caught up.
struct Fallback {
    cursor: Box<dyn Cursor>,
    /// How many parts in a row the cache has had as well.
    hits: usize,
}

/// Takes a part from the cache, and waits for it while it may be an append in flight: appends complete in any order.
async fn await_cached(cache: &Signal<Cache>, channel: Channel, offset: Offset) -> Option<Bytes> {
    let settled = cache.until(|cache| match cache.take(channel, offset) {
        None if cache.is_appending(channel) => None,
        hit_or_miss => Some(hit_or_miss),
    });
    timeout(APPEND_WAIT_MAX, settled).await.unwrap_or(None)
}

#[async_trait]
impl Cursor for CachedCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        let fallback = match &mut self.fallback {
            Some(fallback) => fallback,
            None => {
                let offset = self.next;
                if let Some(part) = await_cached(&self.cache, self.channel, offset).await {
                    self.next += 1;
                    return Ok((offset, part));
                }
                self.fallback.insert(Fallback { cursor: self.log.read(self.channel, offset)?, hits: 0 })
            }
        };
        let (offset, part) = fallback.cursor.next().await?;
        let was_cached = self.cache.lock().take(self.channel, offset).is_some();
        fallback.hits = if was_cached { fallback.hits + 1 } else { 0 };
        if fallback.hits == HITS_MAX {
            self.fallback = None;
        }
        self.next = offset + 1;
        Ok((offset, part))
    }
}
