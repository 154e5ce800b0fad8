//! The timers of a [`KeyedState`](super::KeyedState) for one clock: a queue for the keys in memory, and runs for all keys.
//!
//! A stored timer only says when to look at a key, whose own state has its true deadline. So one that is too early or
//! has been cancelled does no harm, and none is ever removed: it is dropped once the clock has passed it.

use std::collections::BTreeSet;

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, Timestamp};

use super::Slot;
use super::slot_set::SlotSet;
use crate::run::{Delta, ReservedRun, Runs};

/// How many stored timers are taken at a time.
const BATCH_TIMERS: usize = 4096;

/// A time on some clock.
pub trait Deadline: Copy + Ord {
    /// A number that sorts as the time does.
    fn to_bits(self) -> u64;
    /// The reverse.
    fn from_bits(bits: u64) -> Self;
}

impl Deadline for Timestamp {
    fn to_bits(self) -> u64 {
        self.into()
    }

    fn from_bits(bits: u64) -> Self {
        bits.into()
    }
}

impl Deadline for i64 {
    fn to_bits(self) -> u64 {
        (self ^ Self::MIN).cast_unsigned()
    }

    fn from_bits(bits: u64) -> Self {
        bits.cast_signed() ^ Self::MIN
    }
}

/// At most one deadline for each slot, in the order of time. It allocates nothing until a deadline is set.
pub struct Timers<T> {
    queue: BTreeSet<(T, Slot)>,
    /// The slots that are in `queue`.
    pending: SlotSet,
    /// The deadline of each pending slot.
    deadlines: Vec<T>,
    /// The slots for which the runs may have no timer that is early enough.
    unsaved: SlotSet,
    /// Those whose timers the save that is under way writes.
    frozen: SlotSet,
    /// What that save has written so far.
    save: Option<Box<(Delta, ReservedRun)>>,
    pub(super) runs: Option<Runs>,
    /// Whether the runs may have timers of keys that are not in memory.
    has_cold_keys: bool,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        let (queue, pending, deadlines, unsaved, frozen) = Default::default();
        Self { queue, pending, deadlines, unsaved, frozen, save: None, runs: None, has_cold_keys: false }
    }
}

impl<T: Deadline> Timers<T> {
    #[inline]
    fn deadline(&self, slot: Slot) -> Option<T> {
        self.pending.contains(slot).then(|| self.deadlines[slot as usize])
    }

    /// Sets a slot's deadline, in place of any that it has.
    pub fn set(&mut self, slot: Slot, deadline: T) {
        if self.deadline(slot) == Some(deadline) {
            return;
        }
        self.cancel(slot);
        if slot as usize >= self.deadlines.len() {
            self.deadlines.resize(slot as usize + 1, deadline);
        }
        self.deadlines[slot as usize] = deadline;
        self.pending.insert(slot);
        self.unsaved.insert(slot);
        self.queue.insert((deadline, slot));
    }

    /// Sets a slot's deadline, unless it has an earlier one.
    pub fn set_if_earlier(&mut self, slot: Slot, deadline: T) {
        if self.deadline(slot).is_none_or(|current| deadline < current) {
            self.set(slot, deadline);
        }
    }

    /// Removes a slot's deadline, if it has one.
    #[inline]
    pub fn cancel(&mut self, slot: Slot) {
        if let Some(deadline) = self.deadline(slot) {
            self.pending.remove(slot);
            self.queue.remove(&(deadline, slot));
        }
    }

    /// The earliest deadline of the keys in memory.
    #[inline]
    pub fn first(&self) -> Option<T> {
        self.queue.first().map(|&(deadline, _)| deadline)
    }

    /// No key has an earlier deadline than this, in memory or not.
    pub fn earliest(&self) -> Option<T> {
        self.first().into_iter().chain(self.first_stored()).min()
    }

    #[inline]
    fn first_stored(&self) -> Option<T> {
        self.runs.as_ref().filter(|_| self.has_cold_keys)?.first_deadline().map(T::from_bits)
    }

    /// Removes the earliest deadlines for as long as `is_due` holds, and returns their slots.
    pub fn pop_while(&mut self, is_due: impl Fn(T) -> bool) -> Vec<Slot> {
        let mut due = Vec::new();
        while self.first().is_some_and(&is_due)
            && let Some((_, slot)) = self.queue.pop_first()
        {
            self.pending.remove(slot);
            due.push(slot);
        }
        due
    }

    /// Whether some key that is not in memory may have a deadline up to `last`.
    #[inline]
    pub fn has_stored_up_to(&self, last: T) -> bool {
        self.first_stored().is_some_and(|first| first <= last)
    }

    /// Takes a batch of the earliest stored timers up to `last`, and returns their encoded keys.
    ///
    /// The caller must load each of those keys, and call [`renew`](Self::renew) for it. A batch that `ends_with_deadline`
    /// has all timers of its last deadline, however many those are. It comes with that deadline.
    pub fn take_stored(&mut self, last: T, ends_with_deadline: bool) -> Result<(Vec<Bytes>, Option<T>)> {
        let Some(runs) = &self.runs else { return Ok((Vec::new(), None)) };
        let (mut count, mut latest) = (0, None);
        let keys = runs.take_timers(last.to_bits(), |deadline| {
            count += 1;
            let is_taken = count <= BATCH_TIMERS || (ends_with_deadline && latest == Some(deadline));
            latest = if is_taken { Some(deadline) } else { latest };
            is_taken
        })?;
        Ok((keys, latest.map(T::from_bits)))
    }

    /// Has a slot's deadline saved again, as its stored timer has been taken.
    pub fn renew(&mut self, slot: Slot) {
        self.unsaved.insert(slot);
    }

    /// Records that a slot has been loaded from the runs, which so have a timer for it.
    pub(super) fn mark_saved(&mut self, slot: Slot) {
        self.unsaved.remove(slot);
    }

    /// Takes over from the runs, once all keys have been loaded.
    pub(super) fn mark_all_loaded(&mut self) {
        self.has_cold_keys = false;
        self.unsaved = self.pending.clone();
        self.runs.iter().for_each(Runs::clear);
    }

    /// Starts a save of the deadlines that have been set, and returns their slots.
    pub(super) fn freeze(&mut self) -> &SlotSet {
        let Some(runs) = &self.runs else { return &self.frozen };
        if !self.has_cold_keys {
            // With all keys in memory, each deadline in the queue is stored exactly, so the earlier ones are over.
            self.first().map_or_else(|| runs.clear(), |first| runs.drop_timers_before(first.to_bits()));
        }
        self.frozen = std::mem::take(&mut self.unsaved);
        self.frozen.keep_only(&self.pending);
        self.save = Some(Box::new((Delta::default(), runs.reserve())));
        &self.frozen
    }

    /// Writes a slot's deadline if it is frozen. It may have left the queue or been put off since, but its key has not
    /// changed, so it is still no later than the key's true deadline.
    #[inline]
    pub(super) fn write_frozen(&mut self, slot: Slot, group: KeyGroup, key: &[u8]) {
        if let Some(save) = self.save.as_mut().filter(|_| self.frozen.contains(slot)) {
            save.0.add_timer(self.deadlines[slot as usize].to_bits(), group, key);
        }
    }

    pub(super) fn end_save(&mut self) {
        self.frozen = SlotSet::default();
        if let Some((delta, run)) = self.save.take().map(|save| *save) {
            run.add(delta);
        }
    }

    /// Frees the queue, which must have been saved.
    pub(super) fn evict(&mut self) {
        *self = Self { runs: self.runs.take(), has_cold_keys: true, ..Self::default() };
    }

    pub(super) fn size_in_bytes(&self) -> usize {
        // The nodes of a B-tree are about two thirds full.
        self.queue.len() * (size_of::<(T, Slot)>() * 3 / 2 + size_of::<T>())
    }
}
