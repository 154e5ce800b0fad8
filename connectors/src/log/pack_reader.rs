//! The time-ticked stream: one pack for each tick that counts, with exactly the parts that it lists.
//!
//! A channel is read only as far as a tick points into it. So memory is bounded by the writes that
//! were under way together, however long ticks stall, and a part that no tick lists is never seen.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ticklane_core::catalog::Catalog;
use ticklane_core::message::{Channel, Mark, Message, Offset, Pack, Tick};
use ticklane_core::protocol::{Bookmark, Chain};
use ticklane_core::{Result, Timestamp, bail, err};

use super::{Cursor, Log};

/// How long a listed part is waited for before the log is asked whether it has it at all.
const PATIENCE: Duration = Duration::from_secs(5);

struct Lane {
    cursor: Box<dyn Cursor>,
    next: Offset,
    /// Messages that have been read but not used: offsets are not in timestamp order.
    early: BTreeMap<Offset, (Timestamp, Bytes)>,
}

/// The data channels that are being read.
struct Lanes {
    log: Arc<dyn Log>,
    start: Mark,
    open: BTreeMap<Channel, Lane>,
    /// Whether the parts on channels that are not open are somebody else's.
    is_fixed: bool,
}

impl Lanes {
    fn reads(&self, channel: Channel) -> bool {
        !self.is_fixed || self.open.contains_key(&channel)
    }

    /// Moves past what a checkpoint lets the log trim. A quiet channel may not have been read that far.
    fn skip_to(&mut self, mark: &Mark) -> Result<()> {
        for (&channel, lane) in &mut self.open {
            if let Channel::Data(number) = channel
                && lane.next < mark.start_of(number)
            {
                lane.cursor = self.log.read(channel, mark.start_of(number))?;
                lane.next = mark.start_of(number);
            }
        }
        self.start = mark.clone();
        Ok(())
    }

    fn get(&mut self, channel: Channel) -> Result<&mut Lane> {
        Ok(match (self.open.entry(channel), channel) {
            (Entry::Occupied(lane), _) => lane.into_mut(),
            (Entry::Vacant(_), Channel::Ticks) => bail!(Damaged, "a tick lists a part on {channel}"),
            (Entry::Vacant(lane), Channel::Data(number)) => {
                let next = self.start.start_of(number);
                lane.insert(Lane { cursor: self.log.read(channel, next)?, next, early: BTreeMap::new() })
            }
        })
    }
}

/// Reads a log from a checkpoint, or from its start.
pub struct PackReader {
    log: Arc<dyn Log>,
    ticks: Box<dyn Cursor>,
    chain: Chain,
    catalog: Arc<Catalog>,
    lanes: Lanes,
    /// A tick that counts, until its parts are all here.
    pending: Option<Tick>,
}

impl PackReader {
    /// Starts with the tick after `from`. A channel is connected when a tick first needs it.
    pub fn new(log: Arc<dyn Log>, from: &Bookmark) -> Result<Self> {
        let ticks = log.read(Channel::Ticks, from.chain.next_offset())?;
        let lanes = Lanes { log: log.clone(), start: from.mark.clone(), open: BTreeMap::new(), is_fixed: false };
        Ok(Self { log, ticks, chain: from.chain.clone(), catalog: from.catalog.clone(), lanes, pending: None })
    }

    /// Connects these data channels at once, and leaves the parts on all others out of the packs.
    pub fn only(mut self, channels: impl IntoIterator<Item = u16>) -> Result<Self> {
        channels.into_iter().try_for_each(|number| self.lanes.get(Channel::Data(number)).map(drop))?;
        self.lanes.is_fixed = true;
        Ok(self)
    }

    /// Waits for the next pack. Nothing is lost if the call is cancelled.
    ///
    /// A listed part that is missing or corrupt is an error that names it, and is never skipped.
    pub async fn next(&mut self) -> Result<Pack> {
        self.next_before(Offset::MAX).await?.ok_or_else(|| err!(Internal, "the tick channel has run out of offsets"))
    }

    /// The same, but `None` once the tick channel has been read up to `end`.
    pub async fn next_before(&mut self, end: Offset) -> Result<Option<Pack>> {
        let tick = loop {
            if let Some(tick) = &self.pending {
                break tick;
            }
            if self.chain.next_offset() >= end {
                return Ok(None);
            }
            let (offset, bytes) = self.ticks.next().await?;
            let tick = Chain::decode(offset, &bytes)?;
            self.pending = self.chain.judge(offset, &tick)?.then_some(tick);
        };

        let listed: BTreeSet<_> = tick
            .writes
            .iter()
            .flat_map(|write| &write.parts)
            .copied()
            .filter(|part| self.lanes.reads(part.0))
            .collect();
        for &(channel, offset) in &listed {
            let lane = self.lanes.get(channel)?;
            while lane.next <= offset {
                let Ok(read) = tokio::time::timeout(PATIENCE, lane.cursor.next()).await else {
                    match self.log.end(channel).await {
                        Ok(end) if end <= offset => {
                            bail!(Damaged, "tick {} lists offset {offset} of {channel}, which ends at {end}", tick.time)
                        }
                        _ => continue,
                    }
                };
                let (found, bytes) = read
                    .map_err(|error| error.at(format_args!("tick {} lists offset {offset} of {channel}", tick.time)))?;
                let time = Message::peek_time(&bytes).unwrap_or_default();
                if time > tick.time || listed.contains(&(channel, found)) {
                    lane.early.insert(found, (time, bytes));
                }
                lane.next = found + 1;
            }
        }

        let (mut parts, mut bytes) = (Vec::with_capacity(listed.len()), 0);
        for write in &tick.writes {
            for &(channel, offset) in write.parts.iter().filter(|part| self.lanes.reads(part.0)) {
                let message = self
                    .lanes
                    .open
                    .get(&channel)
                    .and_then(|lane| lane.early.get(&offset))
                    .ok_or_else(|| err!(Damaged, "it is missing"));
                let part = message.and_then(|(_, message)| match Message::decode(message)? {
                    Message::Part(part) if (part.time, part.collection) == (write.time, write.collection) => {
                        Ok((part, message.len()))
                    }
                    _ => bail!(Damaged, "it is not a part of the write at {}", write.time),
                });
                let (part, size) = part
                    .map_err(|error| error.at(format_args!("tick {} lists offset {offset} of {channel}", tick.time)))?;
                parts.push(part);
                bytes += size;
            }
        }
        tick.mark.iter().try_for_each(|mark| self.lanes.skip_to(mark))?;
        let Tick { time, edits, mark, watermarks, .. } = self.pending.take().unwrap_or_default();
        self.lanes.open.values_mut().for_each(|lane| lane.early.retain(|_, (stamp, _)| *stamp > time));
        edits.iter().for_each(|edit| Arc::make_mut(&mut self.catalog).apply(edit));
        Ok(Some(Pack { time, edits, catalog: self.catalog.clone(), parts, bytes, mark, watermarks }))
    }
}
