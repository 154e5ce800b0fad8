//! [`KeyTable`]: a [`KeyedState`] whose keys are encoded rows, and the records in which a view saves it.
//!
//! What an operator keeps for a key lives in its own columns, at the key's slot. It is saved in one or more *sections*.
//! Each is a record whose key is the section's number, in two bytes, and then the encoded key.
//!
//! Where rows are routed by only the first columns of the key, those name a *partition*, whose keys are fetched together. It
//! has a record of its own, in the last section, with an entry for the rest of each key.

use std::collections::BTreeSet;
use std::ops::Range;

use arrow_schema::DataType;
use bytes::Bytes;
use ticklane_core::catalog::CollectionId;
use ticklane_core::codec::{prefix, read_time};
use ticklane_core::placement::KeyGroup;
use ticklane_core::plan::StateCleanup;
use ticklane_core::{Result, bail};
use ticklane_storage::run::{KeyReader, run_order};
use ticklane_storage::state::{Delta, DirtyKey, KeyHash, KeyedState, OperatorState, SaveStep, Slot, StateRecord};

use super::blob::KeyBlob;
use crate::operator::TickContext;

const PARTITION_SECTION: u16 = u16::MAX;

fn write_record_key(section: u16, key: &[u8], into: &mut Vec<u8>) {
    into.clear();
    into.extend(section.to_be_bytes());
    into.extend_from_slice(key);
}

/// The key group of an encoded key. It decides both where rows go and which worker restores saved state.
#[inline]
pub(super) fn key_group_of(key: &[u8], key_groups: usize) -> KeyGroup {
    KeyHash::of(key).key_group(key_groups)
}

/// What a view's timers are compared with, in Unix microseconds: the lowest watermark of some streams once the tick is
/// over, or with no streams the tick's own time.
pub(super) fn clock(tick: &TickContext, streams: &BTreeSet<CollectionId>) -> i64 {
    let watermarks = streams.iter().map(|&stream| tick.watermarks.of(stream).after);
    watermarks.min().unwrap_or(tick.time.millis() as i64 * 1000)
}

/// The record in which one section of one key is saved.
pub(super) struct SectionRecord<'a> {
    pub slot: Slot,
    pub section: u16,
    pub group: KeyGroup,
    pub key: &'a [u8],
    /// Whether the runs may have entries in this record.
    pub was_saved: bool,
}

pub(super) struct KeyTable {
    state: KeyedState<KeyBlob, ()>,
    key_groups: usize,
    sections: Range<u16>,
    /// The types of the columns that rows are routed by, where those are only the first of the key.
    routed_by: Option<Vec<DataType>>,
    /// One more than the highest slot so far.
    slot_count: usize,
    heap_bytes: usize,
}

impl KeyTable {
    pub fn new(key_groups: usize, sections: Range<u16>, routed_by: Option<Vec<DataType>>) -> Self {
        Self { state: KeyedState::default(), key_groups, sections, routed_by, slot_count: 0, heap_bytes: 0 }
    }

    /// The number of keys in memory.
    pub fn len(&self) -> usize {
        self.state.len()
    }

    /// The length that the operator's columns need.
    pub fn slot_count(&self) -> usize {
        self.slot_count
    }

    #[inline]
    pub fn key(&self, slot: Slot) -> &[u8] {
        self.state.key(slot)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Slot> {
        self.state.find(KeyHash::of(key), key)
    }

    /// The slot of a key, and whether the key is new.
    #[inline]
    pub fn find_or_insert(&mut self, key: &[u8]) -> (Slot, bool) {
        let hash = KeyHash::of(key);
        match self.state.find(hash, key) {
            Some(slot) => (slot, false),
            None => (self.insert(hash, key), true),
        }
    }

    fn insert(&mut self, hash: KeyHash, key: &[u8]) -> Slot {
        let slot = self.state.insert(hash, KeyBlob::new(key), ());
        self.slot_count = self.slot_count.max(slot as usize + 1);
        self.heap_bytes += KeyBlob::heap_bytes(key);
        slot
    }

    /// Frees a slot. The operator resets its own columns there.
    pub fn remove(&mut self, slot: Slot) {
        self.heap_bytes -= KeyBlob::heap_bytes(self.key(slot));
        self.state.remove(slot);
    }

    #[inline]
    pub fn mark_dirty(&mut self, slot: Slot) {
        self.state.mark_dirty(slot);
    }

    /// Sets a key's one timer, or with no deadline cancels it.
    pub fn set_timer(&mut self, slot: Slot, deadline: Option<i64>) {
        match deadline {
            Some(deadline) => self.state.event_timers.set(slot, deadline),
            None => self.state.event_timers.cancel(slot),
        }
    }

    /// Sets a key's timer to when its state is cleaned up, if ever. `key_types` are those of the key's columns.
    pub fn set_cleanup_timer(
        &mut self,
        slot: Slot,
        cleanup: Option<&StateCleanup>,
        key_types: &[DataType],
    ) -> Result<()> {
        let Some(cleanup) = cleanup else { return Ok(()) };
        let mut earliest = None;
        for &(column, lag) in &cleanup.columns {
            if let Some(time) = read_time(&key_types[..column], self.key(slot))? {
                earliest = Some(time.saturating_add(lag).min(earliest.unwrap_or(i64::MAX)));
            }
        }
        self.set_timer(slot, earliest);
        Ok(())
    }

    /// Removes the timers in memory that are before `clock`, and returns their slots.
    pub fn pop_due(&mut self, clock: i64) -> Vec<Slot> {
        self.state.event_timers.pop_while(|deadline| deadline < clock)
    }

    /// Takes a batch of the stored timers that are before `clock`, and returns their keys, or `None` if there are no more.
    ///
    /// The operator must load those keys, and then call [`renew_timers`](Self::renew_timers).
    pub fn take_stored_timers(&mut self, clock: i64) -> Result<Option<Vec<Bytes>>> {
        let timers = &mut self.state.event_timers;
        let Some(last) = clock.checked_sub(1).filter(|&last| timers.has_stored_up_to(last)) else { return Ok(None) };
        Ok(Some(timers.take_stored(last, false)?.0))
    }

    pub fn renew_timers(&mut self, keys: &[Bytes]) {
        for key in keys {
            if let Some(slot) = self.find(key) {
                self.state.event_timers.renew(slot);
            }
        }
    }

    /// Takes a step of a [save](KeyedState::save): clears the records of removed keys, and calls `write` for each section of
    /// each dirty key.
    pub fn save(
        &mut self,
        step: SaveStep<'_>,
        mut write: impl FnMut(SectionRecord<'_>, &mut Delta) -> Result<()>,
    ) -> Result<bool> {
        let Self { state, key_groups, sections, routed_by, .. } = self;
        let encode_key = |key: &KeyBlob, hash: KeyHash, into: &mut Vec<u8>| {
            into.extend_from_slice(key);
            Ok(match &routed_by {
                Some(types) => key_group_of(prefix(types, key)?, *key_groups),
                None => hash.key_group(*key_groups),
            })
        };
        let mut record_key = Vec::new();
        state.save(step, &encode_key, &mut |DirtyKey { key, group, live, was_saved, .. }, delta| {
            let slot = live.map(|(slot, _)| slot);
            for section in sections.clone() {
                write_record_key(section, key, &mut record_key);
                match slot {
                    Some(slot) => write(SectionRecord { slot, section, group, key: &record_key, was_saved }, delta)?,
                    None => delta.clear(group, &record_key),
                }
            }
            if let Some(types) = &routed_by {
                let (partition, rest) = key.split_at(prefix(types, key)?.len());
                write_record_key(PARTITION_SECTION, partition, &mut record_key);
                match slot {
                    Some(_) if was_saved => {}
                    Some(_) => delta.put(group, &record_key, rest, &[]),
                    None => delta.remove(group, &record_key, rest),
                }
            }
            Ok(())
        })
    }

    /// Drops all keys from memory. It must have been saved just before, and the operator must empty its columns.
    pub fn evict(&mut self) -> Result<()> {
        (self.slot_count, self.heap_bytes) = (0, 0);
        self.state.evict()
    }

    /// Opens its runs under a name. The operator must load the records that this returns, and then call
    /// [`end_restore`](Self::end_restore).
    pub fn restore(&mut self, state: &mut OperatorState, name: &str) -> Result<Vec<StateRecord>> {
        let mut records = self.state.restore(state, name)?;
        // In format 1 the two sides of a join share their records.
        records.retain(|record| self.parse(record).is_some());
        Ok(records)
    }

    pub fn end_restore(&mut self) {
        self.state.end_restore();
    }

    /// All keys, just after a restore. `check_bytes` limits the memory that they take.
    pub fn restored_keys(&self, check_bytes: impl Fn(usize) -> Result<()>) -> Result<Vec<Bytes>> {
        let (mut keys, mut bytes) = (Vec::new(), 0);
        let Some(runs) = self.state.saved_runs() else { return Ok(keys) };
        runs.scan_up_to(0, |record| {
            if let Some((_, key)) = self.parse(&record).filter(|&(section, _)| section == self.sections.start) {
                bytes += size_of::<Bytes>() + key.len();
                keys.push(record.key.slice_ref(key));
            }
            check_bytes(bytes)
        })?;
        Ok(keys)
    }

    /// Whether some keys may be only in the runs.
    #[inline]
    pub fn has_cold_keys(&self) -> bool {
        self.state.has_cold_keys()
    }

    /// The records of those of some keys that are only in the runs, for the operator to load.
    ///
    /// If there are partitions, a key stands for all keys of its partition, and may have just that partition's columns.
    pub fn fetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Result<Vec<StateRecord>> {
        let Some(runs) = self.state.runs_to_fetch_from() else { return Ok(Vec::new()) };
        let mut wanted = Vec::new();
        for key in keys {
            let key = self.routed_by.as_ref().map_or(Ok(key), |types| prefix(types, key))?;
            if self.routed_by.is_some() || self.is_missing(key) {
                wanted.push((key_group_of(key, self.key_groups), key));
            }
        }
        wanted.sort_unstable_by_key(|&(group, key)| run_order(group, key));
        wanted.dedup();
        let (mut reader, mut records, mut record_key) = (runs.reader(), Vec::new(), Vec::new());
        for (group, key) in wanted {
            if self.routed_by.is_none() {
                self.fetch_key(&mut reader, group, key, &mut record_key, &mut records)?;
                continue;
            }
            write_record_key(PARTITION_SECTION, key, &mut record_key);
            for (rest, _) in reader.get(group, &record_key)?.map(|record| record.entries).unwrap_or_default() {
                let key = [key, &rest].concat();
                if self.is_missing(&key) {
                    self.fetch_key(&mut reader, group, &key, &mut record_key, &mut records)?;
                }
            }
        }
        Ok(records)
    }

    /// Whether only the runs can tell if a key exists.
    fn is_missing(&self, key: &[u8]) -> bool {
        let hash = KeyHash::of(key);
        self.state.find(hash, key).is_none() && !self.state.was_removed(hash, key)
    }

    fn fetch_key(
        &self,
        reader: &mut KeyReader<'_>,
        group: KeyGroup,
        key: &[u8],
        record_key: &mut Vec<u8>,
        records: &mut Vec<StateRecord>,
    ) -> Result<()> {
        for section in self.sections.clone() {
            write_record_key(section, key, record_key);
            match reader.get(group, record_key)? {
                // A key that exists has its first section.
                None if section == self.sections.start => break,
                record => records.extend(record),
            }
        }
        Ok(())
    }

    /// The section and key of a saved record, if it is one of this table's sections.
    fn parse<'a>(&self, record: &'a StateRecord) -> Option<(u16, &'a [u8])> {
        let (section, key) = record.key.split_first_chunk()?;
        let section = u16::from_be_bytes(*section);
        self.sections.contains(&section).then_some((section, key))
    }

    /// Adds the key of a record, and returns its slot and the record's section. The operator must fill its columns, set
    /// the key's timer, and then call [`mark_loaded`](Self::mark_loaded).
    pub fn insert_record(&mut self, record: &StateRecord) -> Result<(Slot, u16)> {
        let Some((section, key)) = self.parse(record) else {
            bail!(Damaged, "a saved record does not belong to its operator")
        };
        Ok((self.find_or_insert(key).0, section))
    }

    pub fn mark_loaded(&mut self, slot: Slot) {
        self.state.mark_loaded(slot);
    }

    pub fn size_in_bytes(&self) -> usize {
        self.state.size_in_bytes() + self.heap_bytes
    }
}
