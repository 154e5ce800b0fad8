//! [`KeyTable`]: a [`KeyedState`] whose keys are encoded rows, and the records in which a view saves it.
//!
//! What an operator keeps for a key lives in its own columns, at the key's slot. It is saved in one or more *sections*.
//! Each is a record whose key is the section's number, in two bytes, and then the encoded key.

use std::collections::BTreeSet;
use std::ops::Range;

use arrow_schema::DataType;
use ticklane_core::catalog::CollectionId;
use ticklane_core::codec::{prefix, read_time};
use ticklane_core::placement::KeyGroup;
use ticklane_core::plan::StateCleanup;
use ticklane_core::{Result, bail};
use ticklane_storage::state::{Delta, DirtyKey, KeyHash, KeyedState, Slot, StateRecord};

use super::blob::Blob;
use crate::operator::TickContext;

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
    /// Whether an earlier checkpoint may have entries in this record.
    pub was_saved: bool,
}

pub(super) struct KeyTable {
    state: KeyedState<Blob, ()>,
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

    /// The number of keys.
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
        let slot = self.state.insert(hash, Blob::new(key), ());
        self.slot_count = self.slot_count.max(slot as usize + 1);
        self.heap_bytes += Blob::heap_bytes(key);
        slot
    }

    /// Frees a slot. The operator resets its own columns there.
    pub fn remove(&mut self, slot: Slot) {
        self.heap_bytes -= Blob::heap_bytes(self.key(slot));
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

    /// Removes the timers that are before `clock`, and returns their slots.
    pub fn pop_due(&mut self, clock: i64) -> Vec<Slot> {
        self.state.event_timers.pop_while(|deadline| deadline < clock)
    }

    /// Clears the records of removed keys, and calls `write` for each section of each dirty key.
    pub fn save(
        &mut self,
        delta: &mut Delta,
        mut write: impl FnMut(SectionRecord<'_>, &mut Delta) -> Result<()>,
    ) -> Result<()> {
        if delta.is_whole() {
            self.state.forget_saved();
        }
        let mut record_key = Vec::new();
        self.state.save(|DirtyKey { key, hash, live, was_saved }| {
            let group = match &self.routed_by {
                Some(types) => key_group_of(prefix(types, key)?, self.key_groups),
                None => hash.key_group(self.key_groups),
            };
            for section in self.sections.clone() {
                record_key.clear();
                record_key.extend(section.to_be_bytes());
                record_key.extend_from_slice(key);
                match live {
                    Some((slot, _)) => {
                        write(SectionRecord { slot, section, group, key: &record_key, was_saved }, delta)?
                    }
                    None => delta.clear(group, &record_key),
                }
            }
            Ok(())
        })
    }

    /// The section and key of a saved record, if it is one of this table's sections.
    fn parse<'a>(&self, record: &'a StateRecord) -> Option<(u16, &'a [u8])> {
        let (section, key) = record.key.split_first_chunk()?;
        let section = u16::from_be_bytes(*section);
        self.sections.contains(&section).then_some((section, key))
    }

    /// Whether a saved record is one of this table's sections.
    pub fn owns(&self, record: &StateRecord) -> bool {
        self.parse(record).is_some()
    }

    /// Adds the key of a saved record, and returns its slot and the record's section.
    pub fn restore(&mut self, record: &StateRecord) -> Result<(Slot, u16)> {
        let Some((section, key)) = self.parse(record) else {
            bail!(Damaged, "a saved record does not belong to its operator")
        };
        let (slot, _) = self.find_or_insert(key);
        self.state.mark_restored(slot);
        Ok((slot, section))
    }

    pub fn size_in_bytes(&self) -> usize {
        self.state.size_in_bytes() + self.heap_bytes
    }
}
