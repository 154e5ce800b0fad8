//! The bytes that this proxy has committed and the workers may not have processed yet.

use std::collections::BTreeMap;

use ticklane_core::Timestamp;

#[derive(Default)]
pub(super) struct Backlog {
    bytes_by_tick: BTreeMap<Timestamp, usize>,
    bytes: usize,
}

impl Backlog {
    pub fn add(&mut self, tick: Timestamp, bytes: usize) {
        // Entries go only once they add up to the bound, which those of a quiet source never would.
        if bytes == 0 {
            return;
        }
        *self.bytes_by_tick.entry(tick).or_default() += bytes;
        self.bytes += bytes;
    }

    /// The oldest tick, if the backlog is larger than `bytes_max`.
    pub fn oldest_if_over(&self, bytes_max: usize) -> Option<Timestamp> {
        if self.bytes > bytes_max { self.bytes_by_tick.keys().next().copied() } else { None }
    }

    /// Removes the ticks up to and including `finished`.
    pub fn remove_up_to(&mut self, finished: Timestamp) {
        for (_, bytes) in self.bytes_by_tick.extract_if(..=finished, |_, _| true) {
            self.bytes -= bytes;
        }
    }
}
