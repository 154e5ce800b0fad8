//! What a keyed node keeps for one key: the user's state, the named timers, the waiting rows, and the expiry.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::Timestamp;

use crate::node::{State, TimerName, heap_bytes};

/// One key's timers on one clock. Most keys have at most one, so a list is the fastest map.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct NamedTimers<T>(pub Vec<(TimerName, T)>);

impl<T> Default for NamedTimers<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy + Ord> NamedTimers<T> {
    /// Sets the timer of this name, or with no time cancels it.
    #[inline]
    pub fn set(&mut self, name: TimerName, time: Option<T>) {
        self.0.retain(|(other, _)| *other != name);
        if let Some(time) = time {
            self.0.push((name, time));
        }
    }

    /// The earliest time.
    #[inline]
    pub fn first(&self) -> Option<T> {
        self.0.iter().map(|&(_, time)| time).min()
    }

    /// Removes the timer with the lowest name among those that are set for `time`, and returns that name.
    pub fn pop_at(&mut self, time: T) -> Option<TimerName> {
        let due = (0..self.0.len()).filter(|&index| self.0[index].1 == time);
        let index = due.min_by_key(|&index| &self.0[index].0)?;
        Some(self.0.swap_remove(index).0)
    }

    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<(TimerName, T)>()
    }
}

/// A row that waits for the watermark. Rows sort in the order in which the node gets them.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct WaitingRow {
    time: i64,
    /// Counts the rows as they arrive.
    sequence: u64,
    /// The number of the node's input.
    pub input: usize,
    pub row: Bytes,
}

impl WaitingRow {
    pub fn size_in_bytes(&self) -> usize {
        size_of::<Self>() * 3 / 2 + self.row.len()
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct WaitingRows {
    rows: BinaryHeap<Reverse<WaitingRow>>,
    arrived: u64,
    bytes: usize,
}

impl WaitingRows {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn first(&self) -> Option<i64> {
        self.rows.peek().map(|Reverse(row)| row.time)
    }

    /// Adds a row, and returns its size.
    pub fn push(&mut self, time: i64, input: usize, row: Vec<u8>) -> usize {
        let row = WaitingRow { time, sequence: self.arrived, input, row: row.into_boxed_slice().into() };
        let bytes = row.size_in_bytes();
        self.arrived += 1;
        self.bytes += bytes;
        self.rows.push(Reverse(row));
        bytes
    }

    /// Removes the first row, if it has this time.
    pub fn pop_at(&mut self, time: i64) -> Option<WaitingRow> {
        self.first().filter(|&first| first == time)?;
        self.rows.pop().map(|Reverse(row)| row).inspect(|row| self.bytes -= row.size_in_bytes())
    }
}

/// What a key has waiting for the watermark.
#[derive(Default)]
pub(super) struct InEventTime {
    pub timers: NamedTimers<i64>,
    pub rows: WaitingRows,
}

impl InEventTime {
    pub fn first(&self) -> Option<i64> {
        self.timers.first().into_iter().chain(self.rows.first()).min()
    }
}

pub(super) struct KeyState<S> {
    pub state: S,
    pub tick_timers: NamedTimers<Timestamp>,
    /// Boxed, so that a node with no event time pays one word for each key.
    pub in_event_time: Option<Box<InEventTime>>,
    /// When its time to live ends, or `Timestamp::MAX`.
    pub expires: Timestamp,
    /// How many times the node has been called for it.
    pub calls: u32,
    /// Roughly what it and its key have on the heap, as of when it was last measured.
    pub heap_bytes: u32,
}

impl<S: State> KeyState<S> {
    pub fn new(state: S) -> Self {
        let tick_timers = NamedTimers::default();
        Self { state, tick_timers, in_event_time: None, expires: Timestamp::MAX, calls: 0, heap_bytes: 0 }
    }

    /// The earliest of its timers in tick time and its expiry, or `Timestamp::MAX`.
    #[inline]
    pub fn tick_deadline(&self) -> Timestamp {
        self.tick_timers.first().map_or(self.expires, |first| first.min(self.expires))
    }

    /// The earliest of its timers in event time and its waiting rows.
    #[inline]
    pub fn event_deadline(&self) -> Option<i64> {
        self.in_event_time.as_ref()?.first()
    }

    /// Measures it anew, and corrects `total` by the difference.
    pub fn measure(&mut self, key: &impl Serialize, total: &mut usize, scratch: &mut Vec<u8>) {
        let in_event_time =
            self.in_event_time.as_deref().map_or(0, |it| size_of_val(it) + it.timers.heap_bytes() + it.rows.bytes);
        let own_bytes = self.tick_timers.heap_bytes() + in_event_time;
        self.set_heap_bytes(own_bytes + heap_bytes(key, scratch) + self.state.estimate_bytes(scratch), total);
    }

    pub fn set_heap_bytes(&mut self, bytes: usize, total: &mut usize) {
        *total -= self.heap_bytes as usize;
        self.heap_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        *total += self.heap_bytes as usize;
    }
}
