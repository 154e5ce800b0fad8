//! A keyed node's part in checkpoints: only the keys that have changed are written.
//!
//! A key's entry with the empty name is its [`Header`] and then its state. A `StateMap` has further entries.

use serde::{Deserialize, Serialize};
use ticklane_core::key::{Key, range_of};
use ticklane_core::message::{pack, unpack};
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{Delta, Record};

use super::Keyed;
use crate::node::{KeyedNode, OldState, State, TimerName};

#[derive(Serialize, Deserialize)]
struct Header<Timers, EventTimers> {
    version: u32,
    timers: Timers,
    expires: Option<Timestamp>,
    event_timers: EventTimers,
}

/// What has changed since the last checkpoint.
#[derive(Default)]
pub(super) struct Unsaved {
    /// A bit for each slot.
    touched: Vec<u64>,
    /// Encoded keys whose saved entries must go.
    pub forgotten: Vec<Vec<u8>>,
}

impl Unsaved {
    #[inline]
    pub fn touch(&mut self, slot: u32) {
        let word = slot as usize / 64;
        if word >= self.touched.len() {
            self.touched.resize(word + 1, 0);
        }
        self.touched[word] |= 1 << (slot % 64);
    }
}

impl<N: KeyedNode> Keyed<N> {
    pub(super) fn save_changes(&mut self, delta: &mut Delta) -> Result<()> {
        let Unsaved { touched, forgotten } = std::mem::take(&mut self.unsaved);
        for key in forgotten {
            delta.clear(range_of(Key::String(&key).hash(), self.site.key_groups), &key);
        }
        let words = touched.into_iter().enumerate().filter(|(_, bits)| *bits != 0);
        let numbers = words
            .flat_map(|(word, bits)| (0..64).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| word * 64 + bit));
        let (mut key, mut value) = (Vec::new(), Vec::new());
        for number in numbers {
            let Some(slot) = &mut self.slots[number] else { continue };
            key.clear();
            value.clear();
            pack(&slot.key, &mut key)?;
            let expires = Some(slot.expires).filter(|&expires| expires < Timestamp::MAX);
            let event_timers = self.events.of(number as u32);
            pack(&Header { version: N::STATE_VERSION, timers: &slot.timers, expires, event_timers }, &mut value)?;
            let group = range_of(slot.hash, self.site.key_groups);
            slot.state.save(&mut value, delta, group, &key)?;
            delta.put(group, &key, &[], &value);
            slot.is_saved = true;
            slot.measure(&mut self.heap_bytes, &mut self.scratch);
        }
        Ok(())
    }

    pub(super) fn restore(&mut self, record: &Record) -> Result<()> {
        let mut value = &record.entries[0].1[..];
        let header = rmp_serde::from_read::<_, Header<Vec<(TimerName, Timestamp)>, Vec<(TimerName, i64)>>>(&mut value);
        let key = unpack::<N::Key>(&record.key).ok().filter(|key| {
            self.scratch.clear();
            pack(key, &mut self.scratch).is_ok() && self.scratch == record.key
        });
        let (Ok(header), Some(key)) = (header, key) else {
            bail!(
                Invalid,
                "its state was saved under keys of another type, or by another kind of node; give it a new name"
            )
        };
        let old = OldState { version: header.version, value, entries: &record.entries[1..] };
        let state = old.upgrade(N::STATE_VERSION, |old| self.node.migrate(&key, old))?;

        let number = self.slot_of(Key::String(&record.key).hash(), key);
        let Some(slot) = &mut self.slots[number as usize] else { return Ok(()) };
        (slot.state, slot.timers, slot.is_saved) = (state, header.timers, true);
        slot.expires = header.expires.unwrap_or(Timestamp::MAX);
        slot.measure(&mut self.heap_bytes, &mut self.scratch);
        if header.version != N::STATE_VERSION {
            slot.state.forget_saved();
            self.unsaved.forgotten.push(record.key.to_vec());
            self.unsaved.touch(number);
        }
        header.event_timers.into_iter().for_each(|(name, time)| self.events.set(number, name, Some(time)));
        self.schedule(number);
        Ok(())
    }
}
