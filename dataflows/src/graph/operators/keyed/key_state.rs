//! What a keyed node keeps for one key: the user's state, the named timers, and the expiry.

use serde::{Deserialize, Serialize};
use ticklane_core::Timestamp;

use crate::node::{State, TimerName, heap_bytes};

/// One key's timers on one clock. Most keys have at most one, so a list is the fastest map.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct NamedTimers<T>(Vec<(TimerName, T)>);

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

pub(super) struct KeyState<S> {
    pub state: S,
    pub tick_timers: NamedTimers<Timestamp>,
    /// Boxed, so that a node with no such timers pays one word for each key.
    pub event_timers: Option<Box<NamedTimers<i64>>>,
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
        Self { state, tick_timers, event_timers: None, expires: Timestamp::MAX, calls: 0, heap_bytes: 0 }
    }

    /// The earliest of its timers in tick time and its expiry, or `Timestamp::MAX`.
    #[inline]
    pub fn tick_deadline(&self) -> Timestamp {
        self.tick_timers.first().map_or(self.expires, |first| first.min(self.expires))
    }

    /// The earliest of its timers in event time.
    #[inline]
    pub fn event_deadline(&self) -> Option<i64> {
        self.event_timers.as_ref()?.first()
    }

    /// Measures it anew, and corrects `total` by the difference.
    pub fn measure(&mut self, key: &impl Serialize, total: &mut usize, scratch: &mut Vec<u8>) {
        let event_timers = self.event_timers.as_ref().map_or(0, |timers| size_of_val(&**timers) + timers.heap_bytes());
        let timers = self.tick_timers.heap_bytes() + event_timers;
        let bytes = timers + heap_bytes(key, scratch) + self.state.estimate_bytes(scratch);
        *total -= self.heap_bytes as usize;
        self.heap_bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        *total += self.heap_bytes as usize;
    }
}
