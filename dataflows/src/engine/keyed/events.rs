//! A keyed node's timers in event time. They are kept apart, so that a node with none pays nothing.
//!
//! They fire after a tick's rows and other timers: by their time, then key group, encoded key and name.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use ticklane_core::batch::origin::{Origins, own_row};
use ticklane_core::catalog::CollectionId;
use ticklane_core::event_time::Watermark;
use ticklane_core::key::range_of;
use ticklane_core::{Result, Timestamp};

use super::{Call, Emitted, Keyed};
use crate::engine::{Faults, Moment};
use crate::node::{KeyedNode, TimerName};

/// How many numbers a timer's origin has after its time.
pub(super) const PATH: usize = 6;

#[derive(Default)]
pub(super) struct EventTimers {
    /// The streams whose lowest watermark is the node's.
    pub streams: Vec<CollectionId>,
    /// The watermark as calls see it just now.
    pub watermark: i64,
    /// The last tick that the node has run in.
    last_tick: Timestamp,
    by_slot: HashMap<u32, Vec<(TimerName, i64)>>,
    /// The first timer of each slot that has one.
    first: BTreeSet<(i64, u32)>,
}

impl EventTimers {
    pub fn of(&self, slot: u32) -> &[(TimerName, i64)] {
        self.by_slot.get(&slot).map_or(&[], Vec::as_slice)
    }

    /// Sets or cancels a timer.
    pub fn set(&mut self, slot: u32, name: TimerName, time: Option<i64>) {
        let mut timers = self.take(slot);
        timers.retain(|timer| timer.0 != name);
        timers.extend(time.map(|time| (name, time)));
        if let Some(first) = timers.iter().map(|timer| timer.1).min() {
            self.first.insert((first, slot));
            self.by_slot.insert(slot, timers);
        }
    }

    /// Cancels all timers of a slot.
    pub fn take(&mut self, slot: u32) -> Vec<(TimerName, i64)> {
        let timers = self.by_slot.remove(&slot).unwrap_or_default();
        timers.iter().map(|timer| timer.1).min().map(|first| self.first.remove(&(first, slot)));
        timers
    }

    /// Any tick may move the watermark, so while there are timers the node runs in each.
    pub fn alarm(&self) -> Option<Timestamp> {
        self.first.first().map(|_| self.last_tick.step(1))
    }

    /// Takes one of the watermarks of a tick as the node's.
    pub fn enter(&mut self, moment: &Moment, which: fn(Watermark) -> i64) {
        let watermarks = self.streams.iter().map(|&stream| which(moment.watermarks.of(stream)));
        (self.watermark, self.last_tick) = (watermarks.min().unwrap_or(i64::MIN), moment.time);
    }

    pub fn size_in_bytes(&self) -> usize {
        self.first.len() * (64 + 4 * size_of::<(TimerName, i64)>())
    }
}

impl<N: KeyedNode> Keyed<N> {
    /// Fires the timers that the tick's watermark has reached.
    pub(super) fn fire_events(
        &mut self,
        moment: &Moment,
        emitted: &mut Emitted<N::Out>,
        faults: &mut Faults,
    ) -> Result<()> {
        self.events.enter(moment, |watermark| watermark.after);
        while let Some(&(time, _)) = self.events.first.first().filter(|first| first.0 <= self.events.watermark) {
            let mut due = Vec::new();
            for &(_, number) in self.events.first.range(..=(time, u32::MAX)) {
                let Some(slot) = &self.slots[number as usize] else { continue };
                due.push((range_of(slot.hash, self.site.key_groups) as u32, slot.encoded_key()?, number));
            }
            due.sort_unstable();
            let rising = (time ^ i64::MIN) as u64;
            for keys in due.chunk_by(|a, b| a.0 == b.0) {
                let mut sequence = 0..;
                for &(group, _, number) in keys {
                    let next =
                        |events: &EventTimers| events.of(number).iter().filter(|timer| timer.1 == time).min().cloned();
                    while let Some((name, _)) = next(&self.events) {
                        self.events.set(number, name.clone(), None);
                        // No key group is as high as this, so these come after the other timers.
                        let (after, count) = (u32::MAX, sequence.next().unwrap_or_default());
                        let path: [_; PATH] =
                            [own_row(self.site.depth), after, (rising >> 32) as u32, rising as u32, group, count];
                        let origins = Origins::new(group, moment.time, [path].into_iter());
                        let call = Call { number, origin: origins.get(0), timer: Some(&name), event_time: Some(time) };
                        self.call_timer(call, emitted, faults);
                    }
                }
            }
        }
        Ok(())
    }
}
