//! Where the embedded log's durable messages are, and which of its files are still needed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use ticklane_core::Error;
use ticklane_core::message::{Channel, Offset};

use super::segment::Location;

/// A channel's messages from `start` on.
#[derive(Default)]
struct Lane {
    start: Offset,
    locations: VecDeque<Location>,
}

#[derive(Default)]
pub(super) struct Index {
    lanes: BTreeMap<Channel, Lane>,
    /// The first positions of the files. Only the last can have records that are not listed here yet.
    pub files: BTreeSet<u64>,
    /// How much of the last file is synced.
    pub last_file_bytes: u64,
    /// New messages by position, until their first reader takes them.
    cache: BTreeMap<u64, Bytes>,
    cache_bytes: usize,
    pub cache_bytes_max: usize,
    pub failure: Option<Error>,
}

impl Index {
    pub fn new(starts: &BTreeMap<Channel, Offset>, cache_bytes_max: usize) -> Self {
        let lanes = starts.iter().map(|(&channel, &start)| (channel, Lane { start, ..Lane::default() })).collect();
        Self { lanes, cache_bytes_max, ..Self::default() }
    }

    pub fn start(&self, channel: Channel) -> Offset {
        self.lanes.get(&channel).map_or(0, |lane| lane.start)
    }

    pub fn end(&self, channel: Channel) -> Offset {
        self.lanes.get(&channel).map_or(0, |lane| lane.start + lane.locations.len() as Offset)
    }

    pub fn channels(&self) -> impl Iterator<Item = Channel> {
        self.lanes.keys().copied()
    }

    /// Where a channel's messages are, from an offset on. Nothing if that offset is not there.
    pub fn locations(&self, channel: Channel, from: Offset) -> impl Iterator<Item = Location> {
        let lane = self.lanes.get(&channel).filter(|lane| (lane.start..self.end(channel)).contains(&from));
        lane.into_iter().flat_map(move |lane| lane.locations.range((from - lane.start) as usize..)).copied()
    }

    /// Adds a channel's next message, and caches it if there is room.
    pub fn push(&mut self, channel: Channel, location: Location, message: Option<Bytes>) {
        self.lanes.entry(channel).or_default().locations.push_back(location);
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
        self.cache.remove(&location.position()).inspect(|message| self.cache_bytes -= message.len())
    }

    /// Forgets a channel's messages before an offset, as far as they are there.
    pub fn trim(&mut self, channel: Channel, before: Offset) {
        let Some(lane) = self.lanes.get_mut(&channel) else { return };
        let count = before.saturating_sub(lane.start).min(lane.locations.len() as Offset);
        lane.start += count;
        for location in lane.locations.drain(..count as usize) {
            self.cache_bytes -= self.cache.remove(&location.position()).map_or(0, |message| message.len());
        }
        lane.locations.shrink_to(2 * lane.locations.len());
    }

    /// The files whose every record is trimmed, each from its first position to that of the next file.
    pub fn spent_files(&self) -> Vec<Range<u64>> {
        let is_in = |lane: &Lane, file| lane.locations.binary_search_by_key(&file, |location| location.file).is_ok();
        let closed = self.files.iter().zip(self.files.iter().skip(1)).map(|(&file, &next)| file..next);
        closed.filter(|file| !self.lanes.values().any(|lane| is_in(lane, file.start))).collect()
    }
}
