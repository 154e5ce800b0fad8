//! A keyed node's saved state. A checkpoint writes only the keys that have changed.
//!
//! A key's entry with the empty name is its [`Header`] and then its state. A `StateMap` has further entries.

use serde::{Deserialize, Serialize};
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{Delta, DirtyKey, KeyHash, StateRecord};

use super::KeyedOperator;
use super::key_state::{KeyState, NamedTimers};
use crate::node::{KeyedNode, OldState, State};

/// It is generic so that it can be written from references.
#[derive(Serialize, Deserialize)]
struct Header<TickTimers, EventTimers> {
    /// The node's `STATE_VERSION`.
    version: u32,
    /// The name and timestamp of each timer in tick time.
    timers: TickTimers,
    /// When the key's time to live ends, if it has one.
    expires: Option<Timestamp>,
    /// The name and Unix microseconds of each timer in event time.
    event_timers: EventTimers,
}

impl<N: KeyedNode> KeyedOperator<N> {
    pub(super) fn save_dirty_keys(&mut self, delta: &mut Delta) -> Result<()> {
        if delta.is_whole() {
            self.keys.forget_saved();
        }
        let no_timers = NamedTimers::default();
        let mut encoded_key = Vec::new();
        let mut encoded_value = Vec::new();
        self.keys.save(|DirtyKey { key, hash, live, .. }| {
            let group = hash.key_group(self.key_groups);
            encoded_key.clear();
            write_msgpack(key, &mut encoded_key)?;
            let Some((_, value)) = live else {
                delta.clear(group, &encoded_key);
                return Ok(());
            };
            let header = Header {
                version: N::STATE_VERSION,
                timers: &value.tick_timers,
                expires: (value.expires < Timestamp::MAX).then_some(value.expires),
                event_timers: value.event_timers.as_deref().unwrap_or(&no_timers),
            };
            encoded_value.clear();
            write_msgpack(&header, &mut encoded_value)?;
            if delta.is_whole() {
                value.state.forget_saved();
            }
            value.state.save(&mut encoded_value, delta, group, &encoded_key)?;
            delta.put(group, &encoded_key, &[], &encoded_value);
            value.measure(key, &mut self.heap_bytes, &mut self.scratch);
            Ok(())
        })
    }

    /// Decodes a key. One that encodes to other bytes was of another type, and would hash to another group.
    fn decode_key(&mut self, encoded: &[u8]) -> Option<N::Key> {
        let key = from_msgpack(encoded).ok()?;
        self.scratch.clear();
        write_msgpack(&key, &mut self.scratch).ok()?;
        (self.scratch == encoded).then_some(key)
    }

    pub(super) fn restore_key(&mut self, record: &StateRecord) -> Result<()> {
        let mut encoded_value = &record.entries[0].1[..];
        let header = rmp_serde::from_read::<_, Header<NamedTimers<Timestamp>, NamedTimers<i64>>>(&mut encoded_value);
        let (Ok(header), Some(key)) = (header, self.decode_key(&record.key)) else {
            bail!(
                Invalid,
                "its state was saved under keys of another type, or by another kind of node; give it a new name"
            )
        };
        let old = OldState { version: header.version, value: encoded_value, entries: &record.entries[1..] };
        let mut value = KeyState {
            tick_timers: header.timers,
            event_timers: header.event_timers.first().map(|_| Box::new(header.event_timers)),
            expires: header.expires.unwrap_or(Timestamp::MAX),
            ..KeyState::new(old.upgrade(N::STATE_VERSION, |old| self.node.migrate(&key, old))?)
        };
        value.measure(&key, &mut self.heap_bytes, &mut self.scratch);

        let slot = self.keys.insert(KeyHash::of(&record.key), key, value);
        self.keys.mark_restored(slot);
        if header.version != N::STATE_VERSION {
            self.keys.get_mut(slot).1.state.forget_saved();
            self.keys.mark_replaced(slot);
        }
        self.schedule_tick_timers(slot);
        self.schedule_event_timers(slot);
        Ok(())
    }
}
