//! Where the embedded log's durable messages are, and which of its files are still needed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use ticklane_core::Error;
use ticklane_core::message::{Channel, Offset};

use super::segment::Location;

/// A channel's messages from `start` on.
#[derive(Default)]
struct ChannelIndex {
    start: Offset,
    locations: VecDeque<Location>,
}

#[derive(Default)]
pub(super) struct Index {
    channels: BTreeMap<Channel, ChannelIndex>,
    /// The first positions of the files. Only the last can have records that are not listed here yet.
    pub files: BTreeSet<u64>,
    /// How much of the last file is synced.
    pub last_file_bytes: u64,
    /// New messages by position, until their first reader takes them.
    cache: BTreeMap<u64, Bytes>,
    cache_bytes: usize,
    pub cache_bytes_max: usize,
    /// Why the writer has stopped, if a write has failed.
    pub failure: Option<Error>,
}

impl Index {
    pub fn new(starts: &BTreeMap<Channel, Offset>, cache_bytes_max: usize) -> Self {
        let empty_from = |start| ChannelIndex { start, locations: VecDeque::new() };
        let channels = starts.iter().map(|(&channel, &start)| (channel, empty_from(start))).collect();
        Self { channels, cache_bytes_max, ..Self::default() }
    }

    pub fn start(&self, channel: Channel) -> Offset {
        self.channels.get(&channel).map_or(0, |entries| entries.start)
    }

    pub fn end(&self, channel: Channel) -> Offset {
        self.channels.get(&channel).map_or(0, |entries| entries.start + entries.locations.len() as Offset)
    }

    pub fn channels(&self) -> impl Iterator<Item = Channel> {
        self.channels.keys().copied()
    }

    /// Where a channel's messages are, from an offset on. Nothing if that offset is not there.
    pub fn locations(&self, channel: Channel, from: Offset) -> impl Iterator<Item = Location> {
        let entries = self.channels.get(&channel).filter(|entries| (entries.start..self.end(channel)).contains(&from));
        entries.into_iter().flat_map(move |entries| entries.locations.range((from - entries.start) as usize..)).copied()
    }

    /// Adds a channel's next message, and caches it if there is room.
    pub fn push(&mut self, channel: Channel, location: Location, message: Option<Bytes>) {
        self.channels.entry(channel).or_default().locations.push_back(location);
        self.files.insert(location.file);
        if let Some(message) = message.filter(|message| message.len() <= self.cache_room()) {
            self.cache_bytes += message.len();
            self.cache.insert(location.position(), message);
        }
    }

    pub fn cache_room(&self) -> usize {
        self.cache_bytes_max.saturating_sub(self.cache_bytes)
    }

    pub fn is_cached(&self, location: Location) -> bool {
        self.cache.contains_key(&location.position())
    }

    pub fn take_cached(&mut self, location: Location) -> Option<Bytes> {
        let message = self.cache.remove(&location.position())?;
        self.cache_bytes -= message.len();
        Some(message)
    }

    /// Forgets a channel's messages before an offset, as far as they are there.
    pub fn trim(&mut self, channel: Channel, before: Offset) {
        let Some(entries) = self.channels.get_mut(&channel) else { return };
        let count = before.saturating_sub(entries.start).min(entries.locations.len() as Offset);
        entries.start += count;
        for location in entries.locations.drain(..count as usize) {
            if let Some(message) = self.cache.remove(&location.position()) {
                self.cache_bytes -= message.len();
            }
        }
        entries.locations.shrink_to(2 * entries.locations.len());
    }

    /// The files whose every record is trimmed, each from its first position to that of the next file.
    pub fn obsolete_files(&self) -> Vec<Range<u64>> {
        let is_in = |entries: &ChannelIndex, file| {
            entries.locations.binary_search_by_key(&file, |location| location.file).is_ok()
        };
        let closed = self.files.iter().zip(self.files.iter().skip(1)).map(|(&file, &next)| file..next);
        closed.filter(|file| !self.channels.values().any(|entries| is_in(entries, file.start))).collect()
    }
}
