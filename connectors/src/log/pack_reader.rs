//! Reads the log as one pack for each committed tick, with exactly the parts that it lists.
//!
//! A channel is read only as far as a tick points into it. So memory is bounded by the writes that
//! were in flight together, however long ticks stall, and a part that no tick lists is never seen.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use ticklane_core::catalog::{Catalog, CollectionId};
use ticklane_core::message::{Channel, CheckpointBarrier, Message, Offset, Pack, Part, Tick, Write};
use ticklane_core::protocol::{ReplayPoint, TickChain};
use ticklane_core::{Error, Result, Timestamp, bail, err};

use super::{Cursor, Log};
use crate::compute::{compute, cores, threads_for};

/// How long a listed part is waited for before the log is asked whether it has it at all.
const PART_WAIT_MAX: Duration = Duration::from_secs(5);
/// About how many times faster a part is decoded than records of its size.
const PART_DECODING_SPEEDUP: usize = 8;

/// Reads one data channel.
struct ChannelReader {
    cursor: Box<dyn Cursor>,
    next: Offset,
    /// Messages that have been read but not used: offsets are not in timestamp order.
    buffered: BTreeMap<Offset, (Timestamp, Bytes)>,
}

/// The data channels that are being read.
struct DataChannels {
    log: Arc<dyn Log>,
    /// The last checkpoint barrier, which says where a channel that is not open yet starts.
    start: CheckpointBarrier,
    open: BTreeMap<Channel, ChannelReader>,
    /// The parts on other data channels are left out of the packs, as another worker reads them.
    is_own: Box<dyn Fn(u16) -> bool + Send + Sync>,
}

impl DataChannels {
    fn reads(&self, channel: Channel) -> bool {
        !matches!(channel, Channel::Data(number) if !(self.is_own)(number))
    }

    /// Moves past what a checkpoint lets the log trim. A quiet channel may not have been read that far.
    fn skip_to(&mut self, barrier: &CheckpointBarrier) -> Result<()> {
        for (&channel, reader) in &mut self.open {
            if let Channel::Data(number) = channel
                && reader.next < barrier.replay_offset(number)
            {
                reader.cursor = self.log.read(channel, barrier.replay_offset(number))?;
                reader.next = barrier.replay_offset(number);
            }
        }
        self.start = barrier.clone();
        Ok(())
    }

    fn get_or_open(&mut self, channel: Channel) -> Result<&mut ChannelReader> {
        match (self.open.entry(channel), channel) {
            (Entry::Occupied(entry), _) => Ok(entry.into_mut()),
            (Entry::Vacant(_), Channel::Ticks) => bail!(Damaged, "a tick lists a part on {channel}"),
            (Entry::Vacant(entry), Channel::Data(number)) => {
                let next = self.start.replay_offset(number);
                Ok(entry.insert(ChannelReader {
                    cursor: self.log.read(channel, next)?,
                    next,
                    buffered: BTreeMap::new(),
                }))
            }
        }
    }

    /// Reads each channel up to the last part that `tick` lists in it. Nothing is lost if the call is cancelled.
    async fn read_parts(&mut self, tick: &Tick) -> Result<()> {
        let parts = tick.writes.iter().flat_map(|write| &write.parts).copied();
        let listed: BTreeSet<_> = parts.filter(|&(channel, _)| self.reads(channel)).collect();
        let log = self.log.clone();
        for &(channel, offset) in &listed {
            let reader = self.get_or_open(channel)?;
            while reader.next <= offset {
                let Ok(read) = tokio::time::timeout(PART_WAIT_MAX, reader.cursor.next()).await else {
                    if let Ok(end) = log.end(channel).await
                        && end <= offset
                    {
                        bail!(Damaged, "tick {} lists offset {offset} of {channel}, which ends at {end}", tick.time);
                    }
                    continue;
                };
                let (found, bytes) = read.map_err(|error| name_part(error, tick.time, channel, offset))?;
                let time = Message::peek_time(&bytes).unwrap_or_default();
                if time > tick.time || listed.contains(&(channel, found)) {
                    reader.buffered.insert(found, (time, bytes));
                }
                reader.next = found + 1;
            }
        }
        Ok(())
    }

    /// The parts of a tick that are on its own channels.
    fn listed_parts(&self, tick: &Tick) -> Vec<ListedPart> {
        let mut listed = Vec::new();
        for write in &tick.writes {
            for &(channel, offset) in write.parts.iter().filter(|(channel, _)| self.reads(*channel)) {
                let buffered = self.open.get(&channel).and_then(|reader| reader.buffered.get(&offset));
                let message = buffered.map(|(_, message)| message.clone());
                let (time, collection) = (write.time, write.collection);
                listed.push(ListedPart { tick: tick.time, time, collection, channel, offset, message });
            }
        }
        listed
    }

    /// Drops the buffered messages that no tick after `time` can list.
    fn discard_through(&mut self, time: Timestamp) {
        for reader in self.open.values_mut() {
            reader.buffered.retain(|_, (stamped, _)| *stamped > time);
        }
    }
}

/// A part as its tick lists it, and what its channel has there.
#[derive(Clone)]
struct ListedPart {
    tick: Timestamp,
    time: Timestamp,
    collection: CollectionId,
    channel: Channel,
    offset: Offset,
    message: Option<Bytes>,
}

impl ListedPart {
    fn decode(&self) -> Result<Part> {
        let decoded = match self.message.as_ref().map(Message::decode) {
            Some(Ok(Message::Part(part))) if (part.time, part.collection) == (self.time, self.collection) => Ok(part),
            Some(Ok(_)) => Err(err!(Damaged, "it is not a part of the write at {}", self.time)),
            Some(Err(error)) => Err(error),
            None => Err(err!(Damaged, "it is missing")),
        };
        decoded.map_err(|error| name_part(error, self.tick, self.channel, self.offset))
    }
}

/// Decodes parts, side by side if they are large. Returns their size too.
async fn decode_parts(listed: Vec<ListedPart>) -> Result<(Vec<Part>, usize)> {
    let bytes = listed.iter().flat_map(|part| &part.message).map(|message| Message::peek_size(message)).sum();
    let decode = |listed: &[ListedPart]| listed.iter().map(ListedPart::decode).collect::<Result<Vec<_>>>();
    let threads = threads_for(bytes / PART_DECODING_SPEEDUP, cores());
    if threads == 1 {
        return Ok((decode(&listed)?, bytes));
    }
    let mut shares = Vec::new();
    for share in listed.chunks(listed.len().div_ceil(threads)).map(<[_]>::to_vec) {
        shares.push(compute(async move { decode(&share) }));
    }
    Ok((try_join_all(shares).await?.concat(), bytes))
}

fn name_part(error: Error, tick: Timestamp, channel: Channel, offset: Offset) -> Error {
    error.at(format_args!("tick {tick} lists offset {offset} of {channel}"))
}

/// Reads a log from a checkpoint, or from its start.
pub struct PackReader {
    ticks: Box<dyn Cursor>,
    chain: TickChain,
    catalog: Arc<Catalog>,
    channels: DataChannels,
    /// A committed tick, until its parts are all here.
    pending: Option<Tick>,
}

impl PackReader {
    /// Starts with the tick after `from`. A channel is connected when a tick first needs it.
    pub fn new(log: Arc<dyn Log>, from: &ReplayPoint) -> Result<Self> {
        let ticks = log.read(Channel::Ticks, from.chain.next_offset())?;
        let channels =
            DataChannels { log, start: from.barrier.clone(), open: BTreeMap::new(), is_own: Box::new(|_| true) };
        Ok(Self { ticks, chain: from.chain.clone(), catalog: from.catalog.clone(), channels, pending: None })
    }

    /// Leaves out of the packs the parts on data channels that are not its own. Those below `connected` are connected at once.
    pub fn only(mut self, is_own: impl Fn(u16) -> bool + Send + Sync + 'static, connected: u16) -> Result<Self> {
        for number in (0..connected).filter(|&number| is_own(number)) {
            self.channels.get_or_open(Channel::Data(number))?;
        }
        self.channels.is_own = Box::new(is_own);
        Ok(self)
    }

    /// Waits for the next pack. Nothing is lost if the call is cancelled.
    ///
    /// A listed part that is missing or corrupt is an error that names it, and is never skipped.
    pub async fn next(&mut self) -> Result<Pack> {
        self.next_before(Offset::MAX).await?.ok_or_else(|| err!(Internal, "the tick channel has run out of offsets"))
    }

    /// Like [`next`](Self::next), but returns `None` once the tick channel has been read up to `end`.
    pub async fn next_before(&mut self, end: Offset) -> Result<Option<Pack>> {
        let tick = loop {
            if let Some(tick) = &self.pending {
                break tick;
            }
            if self.chain.next_offset() >= end {
                return Ok(None);
            }
            let (offset, bytes) = self.ticks.next().await?;
            let tick = TickChain::decode(offset, &bytes)?;
            self.pending = self.chain.observe(offset, &tick)?.then_some(tick);
        };

        self.channels.read_parts(tick).await?;
        let (parts, bytes) = decode_parts(self.channels.listed_parts(tick)).await?;
        if let Some(barrier) = &tick.barrier {
            self.channels.skip_to(barrier)?;
        }
        let Tick { time, writes, edits, barrier, watermarks, .. } = self.pending.take().unwrap_or_default();
        let reads_in_place = |write: &Write| write.in_place().is_some_and(|read| !read.ranges.is_empty());
        let with_rows = writes.iter().filter(|write| !write.parts.is_empty() || reads_in_place(write));
        let written = with_rows.map(|write| write.collection).collect();
        let in_place = writes.into_iter().filter(reads_in_place).collect();
        self.channels.discard_through(time);
        for edit in &edits {
            Arc::make_mut(&mut self.catalog).apply(edit);
        }
        Ok(Some(Pack {
            time,
            edits,
            catalog: self.catalog.clone(),
            written,
            parts,
            bytes,
            in_place,
            barrier,
            watermarks,
        }))
    }
}
