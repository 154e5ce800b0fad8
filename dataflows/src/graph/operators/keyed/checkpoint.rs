//! A keyed node's stored state: how keys are saved, and how they are loaded as rows and timers need them.
//!
//! A key's entry with the empty name is its [`Header`] and then its state. A map has further entries.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{Delta, DirtyKey, KeyHash, OperatorState, SaveStep, Slot, StateRecord};

use super::KeyedOperator;
use super::key_state::{InEventTime, KeyState, NamedTimers, WaitingRows};
use crate::node::{KeyedNode, OldState, State};

/// It is generic so that it can be written from references.
#[derive(Serialize, Deserialize)]
pub(super) struct Header<TickTimers, EventTimers, Waiting> {
    /// The node's `STATE_VERSION`.
    version: u32,
    /// The name and timestamp of each timer in tick time.
    pub timers: TickTimers,
    /// When the key's time to live ends, if it has one.
    pub expires: Option<Timestamp>,
    /// The name and Unix microseconds of each timer in event time.
    pub event_timers: EventTimers,
    /// The rows that wait for the watermark, if any do.
    #[serde(default = "Option::default", skip_serializing_if = "Option::is_none")]
    pub waiting: Option<Waiting>,
}

const OTHER_KEYS: &str =
    "its state was saved under keys of another type, or by another kind of node; give it a new name";

type ReadHeader = Header<NamedTimers<Timestamp>, NamedTimers<i64>, WaitingRows>;

/// A record's header, and the encoded state after it.
pub(super) fn read_header(record: &StateRecord) -> Result<(ReadHeader, &[u8])> {
    let mut encoded = &record.entries[0].1[..];
    let Ok(header) = rmp_serde::from_read(&mut encoded) else { bail!(Invalid, "{OTHER_KEYS}") };
    Ok((header, encoded))
}

impl<N: KeyedNode> KeyedOperator<N> {
    /// How many of a key's entries are loaded with it.
    pub(super) const ENTRIES_LOADED: usize = if N::State::READS_LAZILY { 1 } else { usize::MAX };

    /// Loads small state whole. Of large state it tries one key, so that state which does not fit fails the start, and
    /// goes on through all keys only if they have to be migrated.
    pub(super) fn restore_keys(&mut self, state: &mut OperatorState) -> Result<()> {
        self.bytes_max = state.holder_bytes_max();
        let preloaded = self.keys.restore(state, "")?;
        self.entry_reader = self.keys.entry_reader().filter(|_| N::State::READS_LAZILY);
        for record in preloaded {
            self.load_key(&record)?;
        }
        self.keys.end_restore();
        let Some(runs) = self.keys.runs_to_fetch_from() else { return Ok(()) };
        let Some((group, key)) = runs.first_key()? else { return Ok(()) };
        let Some(first) = runs.reader().get_up_to(group, &key, Self::ENTRIES_LOADED)? else { return Ok(()) };
        if read_header(&first)?.0.version == N::STATE_VERSION {
            return self.decode(&first).map(drop);
        }
        runs.scan(|record| self.load_key(&record).and_then(|_| self.evict_if_too_large()))
    }

    pub(super) fn save_keys(&mut self, mut step: SaveStep<'_>) -> Result<bool> {
        // Such state reads from the runs what it has written, and so cannot wait for the end of a save.
        if N::State::READS_LAZILY && step.starts_save() {
            step = SaveStep::All;
        }
        let no_timers = NamedTimers::default();
        let mut encoded_value = Vec::new();
        let key_groups = self.key_groups;
        let encode_key = |key: &N::Key, hash: KeyHash, into: &mut Vec<u8>| {
            write_msgpack(key, into).map(|()| hash.key_group(key_groups))
        };
        let mut write = |DirtyKey { key, encoded_key, group, live, .. }: DirtyKey<'_, _, KeyState<N::State>>,
                         delta: &mut Delta| {
            let Some((_, value)) = live else {
                delta.clear(group, encoded_key);
                return Ok(());
            };
            let header = Header {
                version: N::STATE_VERSION,
                timers: &value.tick_timers,
                expires: (value.expires < Timestamp::MAX).then_some(value.expires),
                event_timers: value.in_event_time.as_ref().map_or(&no_timers, |it| &it.timers),
                waiting: value.in_event_time.as_ref().map(|it| &it.rows).filter(|rows| rows.len() > 0),
            };
            encoded_value.clear();
            write_msgpack(&header, &mut encoded_value)?;
            if delta.is_whole() {
                value.state.forget_saved();
            }
            value.state.save(&mut encoded_value, delta, group, encoded_key)?;
            if N::State::HAS_ENTRIES {
                delta.put(group, encoded_key, &[], &encoded_value);
            } else {
                delta.replace(group, encoded_key, &encoded_value);
            }
            if let Some(reader) = &self.entry_reader {
                value.state.read_from(reader.entries_of(group, encoded_key));
            }
            value.measure(key, &mut self.heap_bytes, &mut self.scratch);
            Ok(())
        };
        self.keys.save(step, &encode_key, &mut write)
    }

    /// It must be called before a key changes.
    #[inline]
    pub(super) fn save_if_frozen(&mut self, slot: Slot) -> Result<()> {
        if self.keys.is_frozen(slot) { self.save_keys(SaveStep::Slots(&[slot])).map(drop) } else { Ok(()) }
    }

    /// No slot may be in use.
    pub(super) fn evict_keys(&mut self) -> Result<()> {
        self.save_keys(SaveStep::All)?;
        self.heap_bytes = 0;
        self.fetched.forget();
        self.keys.evict()
    }

    /// Evicts in the middle of a tick or a restore, where the engine cannot.
    pub(super) fn evict_if_too_large(&mut self) -> Result<()> {
        if self.keys.size_in_bytes() + self.heap_bytes > self.bytes_max { self.evict_keys() } else { Ok(()) }
    }

    /// Loads a key that is not in memory, if the runs have it.
    #[inline]
    pub(super) fn fetch_key(&mut self, hash: KeyHash, key: &N::Key) -> Result<Option<Slot>> {
        let Some(runs) = self.keys.runs_to_fetch_from().filter(|_| !self.keys.was_removed(hash, key)) else {
            return Ok(None);
        };
        self.scratch.clear();
        write_msgpack(key, &mut self.scratch)?;
        runs.reader()
            .get_up_to(hash.key_group(self.key_groups), &self.scratch, Self::ENTRIES_LOADED)?
            .map(|record| self.load_key(&record))
            .transpose()
    }

    /// The slots of those of some encoded keys that exist, which are loaded if need be.
    pub(super) fn fetch_encoded_keys(&mut self, encoded_keys: Vec<Bytes>) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        for encoded in encoded_keys {
            let Some(key) = self.decode_key(&encoded) else { bail!(Invalid, "{OTHER_KEYS}") };
            let hash = KeyHash::of(&encoded);
            slots.extend(self.keys.find(hash, &key).map_or_else(|| self.fetch_key(hash, &key), |slot| Ok(Some(slot)))?);
        }
        Ok(slots)
    }

    /// Decodes a key. One that encodes to other bytes was of another type, and would hash to another group.
    pub(super) fn decode_key(&mut self, encoded: &[u8]) -> Option<N::Key> {
        let key = from_msgpack(encoded).ok()?;
        self.scratch.clear();
        write_msgpack(&key, &mut self.scratch).ok()?;
        (self.scratch == encoded).then_some(key)
    }

    /// A record's key, its state in the current version, and the version that it was saved in.
    fn decode(&mut self, record: &StateRecord) -> Result<(N::Key, KeyState<N::State>, u32)> {
        let (header, encoded_value) = read_header(record)?;
        let Some(key) = self.decode_key(&record.key) else { bail!(Invalid, "{OTHER_KEYS}") };
        let reader = self.entry_reader.as_ref().filter(|_| header.version == N::STATE_VERSION);
        let entries = if reader.is_some() { &[] } else { &record.entries[1..] };
        let old = OldState { version: header.version, value: encoded_value, entries };
        let in_event_time = InEventTime { timers: header.event_timers, rows: header.waiting.unwrap_or_default() };
        let mut value = KeyState {
            tick_timers: header.timers,
            in_event_time: in_event_time.first().map(|_| Box::new(in_event_time)),
            expires: header.expires.unwrap_or(Timestamp::MAX),
            ..KeyState::new(old.upgrade(N::STATE_VERSION, |old| self.plan.node.migrate(&key, old))?)
        };
        if let Some(reader) = reader {
            value.state.read_from(reader.entries_of(record.group, &record.key));
        }
        Ok((key, value, header.version))
    }

    pub(super) fn load_key(&mut self, record: &StateRecord) -> Result<Slot> {
        let (key, mut value, version) = self.decode(record)?;
        value.measure(&key, &mut self.heap_bytes, &mut self.scratch);
        let slot = self.keys.insert(KeyHash::of(&record.key), key, value);
        self.schedule_tick_timers(slot);
        self.schedule_event_timers(slot);
        self.keys.mark_loaded(slot);
        if version != N::STATE_VERSION {
            self.keys.get_mut(slot).1.state.forget_saved();
            self.keys.mark_replaced(slot);
        }
        Ok(slot)
    }
}
