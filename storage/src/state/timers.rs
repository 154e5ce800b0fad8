//! The timer queue of a [`KeyedState`](super::KeyedState) for one clock.

use std::collections::BTreeSet;

use super::Slot;
use super::slot_set::SlotSet;

/// At most one deadline for each slot, in the order of time. It allocates nothing until a deadline is set.
pub struct Timers<T> {
    queue: BTreeSet<(T, Slot)>,
    /// The slots that are in `queue`.
    pending: SlotSet,
    /// The deadline of each pending slot.
    deadlines: Vec<T>,
}

impl<T> Default for Timers<T> {
    fn default() -> Self {
        Self { queue: BTreeSet::new(), pending: SlotSet::default(), deadlines: Vec::new() }
    }
}

impl<T: Copy + Ord> Timers<T> {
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

    /// The earliest deadline.
    #[inline]
    pub fn first(&self) -> Option<T> {
        self.queue.first().map(|&(deadline, _)| deadline)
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

    pub(super) fn size_in_bytes(&self) -> usize {
        // The nodes of a B-tree are about two thirds full.
        self.queue.len() * (size_of::<(T, Slot)>() * 3 / 2 + size_of::<T>())
    }
}
