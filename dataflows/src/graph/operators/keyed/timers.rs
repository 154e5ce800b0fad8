//! Where a keyed node's timers are set, and where they fire.
//!
//! A timer in tick time fires between the rows, after those with its own timestamp. A timer in event time fires after
//! all of a tick's rows and other timers. On either clock, timers fire by time, then key group, encoded key and name.
//! A row in event-time order comes just before its key's timers of the same time.
//! The keys that are not in memory are loaded a batch of deadlines at a time, before any timer of those deadlines fires.

use ticklane_core::batch::Origins;
use ticklane_core::message::write_msgpack;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::Slot;

use super::{KeyedOperator, Output, Trigger};
use crate::node::{Effects, KeyedNode};
use crate::operator::RowErrors;

/// A key whose timers are about to fire. Keys sort in the order in which they do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DueKey {
    group: KeyGroup,
    encoded_key: Vec<u8>,
    slot: Slot,
}

impl<N: KeyedNode> KeyedOperator<N> {
    /// Sets and cancels timers in tick time as a call has asked.
    #[inline]
    pub(super) fn apply_tick_timers(&mut self, slot: Slot, effects: &mut Effects<N::Out>) {
        let (_, value) = self.keys.get_mut(slot);
        let before = value.tick_deadline();
        for (name, time) in effects.tick_timers.drain(..) {
            value.tick_timers.set(name, time);
        }
        let after = value.tick_deadline();
        if after < before {
            self.keys.tick_timers.set_if_earlier(slot, after);
        }
    }

    /// Sets and cancels timers in event time as a call has asked.
    pub(super) fn apply_event_timers(&mut self, slot: Slot, effects: &mut Effects<N::Out>) {
        let timers = &mut self.keys.get_mut(slot).1.in_event_time.get_or_insert_default().timers;
        for (name, time) in effects.event_timers.drain(..) {
            timers.set(name, time);
        }
        self.schedule_event_timers(slot);
    }

    /// Sets the time at which a key's time to live ends.
    #[inline]
    pub(super) fn set_expiry(&mut self, slot: Slot, expires: Timestamp) {
        let before = std::mem::replace(&mut self.keys.get_mut(slot).1.expires, expires);
        if expires < before {
            self.keys.tick_timers.set_if_earlier(slot, expires);
        }
    }

    /// Queues a key for its first timer in tick time, or its expiry.
    pub(super) fn schedule_tick_timers(&mut self, slot: Slot) {
        let deadline = self.keys.value(slot).tick_deadline();
        if deadline < Timestamp::MAX {
            self.keys.tick_timers.set_if_earlier(slot, deadline);
        }
    }

    /// Queues a key for its first timer in event time. With none it leaves the queue, so that the node can sleep.
    pub(super) fn schedule_event_timers(&mut self, slot: Slot) {
        if let Some(deadline) = self.keys.value(slot).event_deadline() {
            self.keys.event_timers.set_if_earlier(slot, deadline);
        } else {
            self.keys.event_timers.cancel(slot);
            self.keys.get_mut(slot).1.in_event_time = None;
        }
    }

    /// Fires the timers in tick time that are before `limit`, and forgets the keys that expire before it.
    pub(super) fn fire_tick_timers(
        &mut self,
        limit: Timestamp,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) -> Result<()> {
        let last = Timestamp::from(u64::from(limit).saturating_sub(1));
        while self.keys.tick_timers.has_stored_up_to(last) {
            let (keys, latest) = self.keys.tick_timers.take_stored(last, true)?;
            for slot in self.fetch_encoded_keys(keys)? {
                self.keys.tick_timers.renew(slot);
            }
            if let Some(latest) = latest {
                self.fire_loaded_tick_timers(latest, output, errors)?;
                self.evict_if_too_large()?;
            }
        }
        self.fire_loaded_tick_timers(last, output, errors)
    }

    /// All keys that have a deadline up to `last` must be in memory.
    fn fire_loaded_tick_timers(
        &mut self,
        last: Timestamp,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) -> Result<()> {
        while let Some(time) = self.keys.tick_timers.first().filter(|&time| time <= last) {
            let mut due = Vec::new();
            for slot in self.keys.tick_timers.pop_while(|deadline| deadline == time) {
                if self.keys.value(slot).tick_deadline() == time {
                    due.push(self.due_key(slot)?);
                } else {
                    self.schedule_tick_timers(slot);
                }
            }
            due.sort_unstable();
            for keys in due.chunk_by(|a, b| a.group == b.group) {
                let mut sequence = 0;
                for &DueKey { group, slot, .. } in keys {
                    while self.keys.contains(slot)
                        && let Some(name) = self.keys.get_mut(slot).1.tick_timers.pop_at(time)
                    {
                        let origin = Origins::of_tick_timer(self.depth, group, time, sequence);
                        sequence += 1;
                        let trigger = Trigger { slot, origin: origin.get(0), timer: Some(&name), event_time: None };
                        self.call_on_timer(trigger, output, errors);
                    }
                    if !self.keys.contains(slot) {
                        continue;
                    }
                    if self.keys.value(slot).expires <= time {
                        self.forget_key(slot);
                    } else {
                        self.schedule_tick_timers(slot);
                    }
                }
            }
        }
        Ok(())
    }

    /// Fires the timers in event time that the watermark has reached.
    pub(super) fn fire_event_timers(
        &mut self,
        tick: Timestamp,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) -> Result<()> {
        while self.keys.event_timers.has_stored_up_to(self.watermark) {
            let (keys, latest) = self.keys.event_timers.take_stored(self.watermark, true)?;
            for slot in self.fetch_encoded_keys(keys)? {
                self.keys.event_timers.renew(slot);
            }
            if let Some(latest) = latest {
                self.fire_loaded_event_timers(tick, latest, output, errors)?;
                self.evict_if_too_large()?;
            }
        }
        self.fire_loaded_event_timers(tick, self.watermark, output, errors)
    }

    /// All keys that have a deadline up to `last` must be in memory.
    fn fire_loaded_event_timers(
        &mut self,
        tick: Timestamp,
        last: i64,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) -> Result<()> {
        while let Some(time) = self.keys.event_timers.first().filter(|&time| time <= last) {
            let mut due = Vec::new();
            for slot in self.keys.event_timers.pop_while(|deadline| deadline == time) {
                if self.keys.value(slot).event_deadline() == Some(time) {
                    due.push(self.due_key(slot)?);
                } else {
                    self.schedule_event_timers(slot);
                }
            }
            due.sort_unstable();
            for keys in due.chunk_by(|a, b| a.group == b.group) {
                let mut sequence = 0;
                for &DueKey { group, slot, .. } in keys {
                    while self.keys.contains(slot)
                        && let Some(due) = &mut self.keys.get_mut(slot).1.in_event_time
                    {
                        let origin = Origins::of_event_timer(self.depth, group, tick, time, sequence);
                        let trigger = Trigger { slot, origin: origin.get(0), timer: None, event_time: Some(time) };
                        if let Some(row) = due.rows.pop_at(time) {
                            self.call_on_waiting_row(trigger, &row, output, errors);
                        } else if let Some(name) = due.timers.pop_at(time) {
                            self.call_on_timer(Trigger { timer: Some(&name), ..trigger }, output, errors);
                        } else {
                            break;
                        }
                        sequence += 1;
                    }
                    if self.keys.contains(slot) {
                        self.schedule_event_timers(slot);
                    }
                }
            }
        }
        Ok(())
    }

    fn due_key(&mut self, slot: Slot) -> Result<DueKey> {
        self.save_if_frozen(slot)?;
        let mut encoded_key = Vec::new();
        write_msgpack(self.keys.key(slot), &mut encoded_key)?;
        Ok(DueKey { group: self.keys.hash(slot).key_group(self.key_groups), encoded_key, slot })
    }

    fn call_on_timer(&mut self, trigger: Trigger<'_>, output: &mut Output<N::Out>, errors: &mut RowErrors) {
        if let Err(error) = self.call(trigger, output, N::on_timer) {
            // A failed call cannot have forgotten its key.
            let key = serde_json::to_value(self.keys.key(trigger.slot)).ok();
            errors.add(trigger.origin, &error, serde_json::json!({ "key": key, "timer": trigger.timer }).to_string());
        }
    }
}
