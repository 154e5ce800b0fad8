//! Origins put rows in one total order, whatever the number of workers.
//!
//! A row's origin is a list of numbers, compared from the left: the timestamp of its write or timer, and then its
//! *path*, which is its row number and its output number at each step since. On any edge, no origin of a tick is a
//! prefix of another, and each batch is sorted. Every operator keeps both true.
//!
//! Every path starts in one of the constructors `Origins::of_…`. A replay must give the order that sinks have already
//! seen, so these paths are frozen. At one timestamp, the first number of a path sorts rows like this:
//!
//! | first number | rows |
//! | --- | --- |
//! | below 2^30 | the rows of a write |
//! | from 2^30 | the rows that the write's `UPDATE` or `DELETE` changes. A source's write can have both kinds. |
//! | from 2^31 | the rows that an operator generates, by the operator's depth, and so after all of its input |

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Timestamp;
use crate::placement::KeyGroup;

/// The words before the path: the instance that made the row, which is no part of the order, and the time.
const HEADER_WORDS: usize = 3;

/// The first number of the path of a row that a mutation changes.
fn mutated(shard: usize) -> u32 {
    1 << 30 | shard as u32
}

/// The first number of the path of a row that an operator generates, and that derives from no single input row.
#[inline]
fn generated(depth: u32) -> u32 {
    1 << 31 | depth
}

#[inline]
fn high(number: u64) -> u32 {
    (number >> 32) as u32
}

#[inline]
fn low(number: u64) -> u32 {
    number as u32
}

/// One row's origin.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a>(&'a [u32]);

impl Origin<'_> {
    /// The shard, key group or node instance that the row comes from.
    #[inline]
    pub fn instance(self) -> u32 {
        self.0[0]
    }

    /// The timestamp of the write or timer that the row comes from.
    #[inline]
    pub fn time(self) -> Timestamp {
        (u64::from(self.0[1]) << 32 | u64::from(self.0[2])).into()
    }

    /// The time and the path, without the zeros that pad it in its batch. They tell it from all others of its tick.
    pub fn significant_bytes(self) -> impl Iterator<Item = u8> {
        let end = self.0.iter().rposition(|&word| word != 0).map_or(1, |last| last + 1).max(1);
        self.0[1..end].iter().flat_map(|word| word.to_le_bytes())
    }
}

/// The origins of a batch, padded with zeros to one width.
#[derive(Clone, Debug, Default)]
pub struct Origins {
    /// The words of each origin, or 0 if the batch is unordered.
    width: usize,
    words: Vec<u32>,
}

/// The words go as one byte string: one by one they would cost more than the rows.
impl Serialize for Origins {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes: Bytes = self.words.iter().flat_map(|word| word.to_le_bytes()).collect();
        (self.width, bytes).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Origins {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (width, bytes): (usize, &[u8]) = Deserialize::deserialize(deserializer)?;
        Ok(Self { width, words: bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect() })
    }
}

/// Where origins start.
impl Origins {
    /// The origins of an unordered batch: none, however many rows it has.
    pub const UNORDERED: Self = Self { width: 0, words: Vec::new() };
    /// The path length of [`of_tick_timer`](Self::of_tick_timer).
    pub const TICK_TIMER_PATH_LEN: usize = 3;
    /// The path length of [`of_event_timer`](Self::of_event_timer).
    pub const EVENT_TIMER_PATH_LEN: usize = 6;

    fn new<const N: usize>(instance: usize, time: Timestamp, paths: impl ExactSizeIterator<Item = [u32; N]>) -> Self {
        let width = HEADER_WORDS + N;
        let header = [instance as u32, high(time.into()), low(time.into())];
        let mut words = vec![0; width * paths.len()];
        for (origin, path) in words.chunks_exact_mut(width).zip(paths) {
            origin[..HEADER_WORDS].copy_from_slice(&header);
            origin[HEADER_WORDS..].copy_from_slice(&path);
        }
        Self { width, words }
    }

    /// Rows that come from no write, in the order that they have.
    pub fn numbered(rows: usize) -> Self {
        Self::new(0, Timestamp::MIN, (0..rows as u32).map(|row| [row]))
    }

    /// One shard's rows of a write, by their numbers in the whole write.
    pub fn of_write(shard: usize, time: Timestamp, row_numbers: &[u32]) -> Self {
        Self::new(shard, time, row_numbers.iter().map(|&number| [number]))
    }

    /// The stored rows that an `UPDATE` or `DELETE` reads, by shard and row id.
    pub fn of_mutation(shard: usize, time: Timestamp, row_ids: &[u64]) -> Self {
        Self::new(shard, time, row_ids.iter().map(|&id| [mutated(shard), high(id), low(id)]))
    }

    /// The stored rows that fill a new view or graph, by shard and row id. Their tick has no writes.
    pub fn of_snapshot(shard: usize, tick: Timestamp, row_ids: &[u64]) -> Self {
        Self::new(shard, tick, row_ids.iter().map(|&id| [shard as u32, high(id), low(id)]))
    }

    /// One shard's consolidated changes of a view, retractions first. `source` tells apart views that write to one
    /// collection, as all do to `dead_letters`.
    pub fn of_view_output(source: u32, shard: usize, tick: Timestamp, is_added: bool, rows: Range<u32>) -> Self {
        Self::new(shard, tick, rows.map(|row| [generated(0), source, is_added.into(), shard as u32, row]))
    }

    /// The rows that an instance of a batch-level node emits, numbered through all of its outputs.
    pub fn of_node_output(depth: u32, instance: usize, tick: Timestamp, rows: Range<u32>) -> Self {
        Self::new(instance, tick, rows.map(|row| [generated(depth), instance as u32, row]))
    }

    /// A call of a batch-level node that has no input rows.
    pub fn of_node_call(depth: u32, tick: Timestamp) -> Self {
        Self::new(0, tick, std::iter::once([generated(depth)]))
    }

    /// A timer that was set for `time`. `sequence` counts the timers of its key group at that time.
    #[inline]
    pub fn of_tick_timer(depth: u32, group: KeyGroup, time: Timestamp, sequence: u32) -> Self {
        let path: [_; Self::TICK_TIMER_PATH_LEN] = [generated(depth), group.index() as u32, sequence];
        Self::new(group.index(), time, std::iter::once(path))
    }

    /// A timer that was set for `event_time` and fires in `tick`, after the timers in tick time.
    #[inline]
    pub fn of_event_timer(depth: u32, group: KeyGroup, tick: Timestamp, event_time: i64, sequence: u32) -> Self {
        const ABOVE_ALL_KEY_GROUPS: u32 = u32::MAX;
        let sortable = (event_time ^ i64::MIN) as u64;
        let path: [_; Self::EVENT_TIMER_PATH_LEN] =
            [generated(depth), ABOVE_ALL_KEY_GROUPS, high(sortable), low(sortable), group.index() as u32, sequence];
        Self::new(group.index(), tick, std::iter::once(path))
    }

    /// The dead letter of the row with this origin. One row can fail in several instances, and on several inputs.
    pub fn of_dead_letter(row: Origin<'_>, instance: usize, input: usize) -> Self {
        let words = [row.0, &[instance as u32, input as u32]].concat();
        Self { width: words.len(), words }
    }

    /// The dead letter of a source's bad record. Those are numbered apart from the rows of their write, which may
    /// fail too, so they count as an input of their own.
    pub fn of_rejected_record(record: Origin<'_>) -> Self {
        Self::of_dead_letter(record, 0, u32::MAX as usize)
    }

    /// The dead letters that are deleted because their view is dropped, by row id.
    pub fn of_dead_letter_purge(tick: Timestamp, row_ids: &[u64]) -> Self {
        Self::new(0, tick, row_ids.iter().map(|&id| [generated(0), 0, high(id), low(id)]))
    }

    /// The changes that keep `dead_letters` within its limits.
    pub fn of_dead_letter_eviction(tick: Timestamp, rows: Range<u32>) -> Self {
        Self::new(0, tick, rows.map(|row| [generated(1), row]))
    }
}

/// How origins pass through operators.
impl Origins {
    /// Room for `rows` origins whose paths have `path_len` numbers.
    #[inline]
    pub fn with_capacity(path_len: usize, rows: usize) -> Self {
        let width = HEADER_WORDS + path_len;
        Self { width, words: Vec::with_capacity(width * rows) }
    }

    /// Whether they belong to an unordered batch.
    #[inline]
    pub fn is_unordered(&self) -> bool {
        self.width == 0
    }

    /// The number of origins.
    #[inline]
    pub fn len(&self) -> usize {
        self.words.len().checked_div(self.width).unwrap_or(0)
    }

    /// Whether there are no origins.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// How many numbers follow the time.
    #[inline]
    pub fn path_len(&self) -> usize {
        self.width.saturating_sub(HEADER_WORDS)
    }

    /// One row's origin.
    #[inline]
    pub fn get(&self, row: usize) -> Origin<'_> {
        Origin(&self.words[row * self.width..][..self.width])
    }

    /// The origins in row order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Origin<'_>> {
        self.words.chunks_exact(self.width.max(1)).map(Origin)
    }

    /// Adds `origin` unchanged, for a row that passes through an operator.
    #[inline]
    pub fn push(&mut self, origin: Origin<'_>) {
        self.push_extended(origin.instance(), origin, &[]);
    }

    /// Adds the origin of the row that `instance` emits as its `output`th for the row or timer with `origin`.
    #[inline]
    pub fn push_output(&mut self, instance: u32, origin: Origin<'_>, output: u32) {
        self.push_extended(instance, origin, &[output]);
    }

    #[inline]
    fn push_extended(&mut self, instance: u32, origin: Origin<'_>, suffix: &[u32]) {
        let end = self.words.len() + self.width;
        self.words.push(instance);
        self.words.extend(origin.0[1..].iter().chain(suffix).copied());
        debug_assert!(self.words.len() <= end, "an origin is wider than its batch");
        self.words.resize(end, 0);
    }

    /// Records that all rows now belong to `instance`.
    pub fn set_instance(&mut self, instance: usize) {
        for word in self.words.iter_mut().step_by(self.width.max(1)) {
            *word = instance as u32;
        }
    }

    /// The origins of a range of rows.
    #[must_use]
    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self { width: self.width, words: self.words[rows.start * self.width..rows.end * self.width].to_vec() }
    }

    /// The origins of the rows with these numbers.
    #[must_use]
    pub fn take(&self, rows: impl Iterator<Item = usize>) -> Self {
        if self.is_unordered() {
            return Self::UNORDERED;
        }
        let mut taken = Self::with_capacity(self.path_len(), rows.size_hint().0);
        for row in rows {
            taken.words.extend_from_slice(self.get(row).0);
        }
        taken
    }

    /// Each origin with the output number of one more step.
    #[must_use]
    pub fn with_output(&self, output: u32) -> Self {
        let mut longer = Self::with_capacity(self.path_len() + 1, self.len());
        for origin in self.iter() {
            longer.push_output(origin.instance(), origin, output);
        }
        longer
    }

    /// Each origin marked with the edge that it arrives by, where edges merge.
    ///
    /// The mark goes right after the row number. At the end it would stand at different depths on different edges,
    /// and so could not tell them apart.
    #[must_use]
    pub fn with_edge(&self, edge: u32) -> Self {
        let mut marked = Self::with_capacity(self.path_len() + 1, self.len());
        for origin in self.iter() {
            let (start, steps) = origin.0.split_at(HEADER_WORDS + 1);
            marked.words.extend(start.iter().chain([&edge]).chain(steps));
        }
        marked
    }

    /// The order of the rows of several batches, as (batch, row).
    pub fn merge(batches: &[&Self]) -> Vec<(usize, usize)> {
        if let Some(order) = Self::disjoint_order(batches) {
            let rows_of = |batch: usize| (0..batches[batch].len()).map(move |row| (batch, row));
            return order.into_iter().flat_map(rows_of).collect();
        }
        /// A row with the start of its origin, which decides most comparisons.
        struct SortEntry {
            time: Timestamp,
            row_number: u32,
            batch: u32,
            row: u32,
        }
        let mut entries = Vec::with_capacity(batches.iter().map(|origins| origins.len()).sum());
        for (batch, origins) in (0..).zip(batches) {
            entries.extend((0..).zip(origins.iter()).map(|(row, origin)| SortEntry {
                time: origin.time(),
                row_number: origin.0[HEADER_WORDS],
                batch,
                row,
            }));
        }
        let steps = |entry: &SortEntry| &batches[entry.batch as usize].get(entry.row as usize).0[HEADER_WORDS + 1..];
        // The stable sort finds the sorted runs, and only merges them.
        entries
            .sort_by(|a, b| (a.time, a.row_number).cmp(&(b.time, b.row_number)).then_with(|| steps(a).cmp(steps(b))));
        entries.into_iter().map(|entry| (entry.batch as usize, entry.row as usize)).collect()
    }

    /// The order of the batches that have rows, unless their rows interleave.
    pub fn disjoint_order(batches: &[&Self]) -> Option<Vec<usize>> {
        let key = |batch: usize, row: usize| &batches[batch].get(row).0[1..];
        let mut order: Vec<_> = (0..batches.len()).filter(|&batch| !batches[batch].is_empty()).collect();
        order.sort_by_key(|&batch| key(batch, 0));
        order.is_sorted_by(|&a, &b| key(a, batches[a].len() - 1) < key(b, 0)).then_some(order)
    }

    /// The origins of these (batch, row) pairs of several batches.
    pub fn gather(batches: &[&Self], rows: &[(usize, usize)]) -> Self {
        let path_len = batches.iter().map(|origins| origins.path_len()).max().unwrap_or(0);
        let mut gathered = Self::with_capacity(path_len, rows.len());
        for &(batch, row) in rows {
            gathered.push(batches[batch].get(row));
        }
        gathered
    }
}
