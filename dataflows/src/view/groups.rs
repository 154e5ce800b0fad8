//! The keys of one operator on one worker: the slot of each, when it is due, and whether it has changed.
//!
//! What an operator keeps for a key lives in its own lists, at the key's slot. It is saved as one or more
//! *parts*, each a record whose key is the part's number and then the key.

use std::collections::BTreeSet;
use std::ops::Range;

use arrow_schema::DataType;
use hashbrown::HashTable;
use ticklane_core::codec::{prefix, read_time};
use ticklane_core::key::{Key, range_of};
use ticklane_core::plan::Closing;
use ticklane_core::{Result, err};

use super::bags::{Blob, Place};
use super::{Delta, Record};

/// The time of a key that is not waiting for any.
pub(super) const NEVER: i64 = i64::MAX;

/// The key group of an encoded key. It decides both where rows go and who gets saved state.
#[inline]
pub(crate) fn group_of(key: &[u8], key_groups: usize) -> usize {
    range_of(Key::String(key).hash(), key_groups)
}

struct Slot {
    key: Blob,
    due: i64,
    is_live: bool,
    /// Whether it is in `unsaved`.
    is_unsaved: bool,
    /// Whether the last save has something of this key.
    is_saved: bool,
}

pub(super) struct Groups {
    key_groups: usize,
    parts: Range<u16>,
    /// The types of the columns that rows are routed by, where those are only the first of the key.
    routed_by: Option<Vec<DataType>>,
    /// Slots, each with the upper half of its key's hash, so that the table grows without reading the keys.
    table: HashTable<(u32, u32)>,
    slots: Vec<Slot>,
    free: Vec<u32>,
    due: BTreeSet<(i64, u32)>,
    unsaved: Vec<u32>,
    /// Keys that were saved and have gone since.
    gone: Vec<Blob>,
    key_bytes: usize,
}

#[inline]
fn short_hash(key: &[u8]) -> u32 {
    let hash = Key::String(key).hash();
    (hash >> 32) as u32 ^ hash as u32
}

#[inline]
fn spread(short: u32) -> u64 {
    u64::from(short) << 32 | u64::from(short)
}

impl Groups {
    pub fn new(key_groups: usize, parts: Range<u16>, routed_by: Option<Vec<DataType>>) -> Self {
        Self {
            key_groups,
            parts,
            routed_by,
            table: HashTable::new(),
            slots: Vec::new(),
            free: Vec::new(),
            due: BTreeSet::new(),
            unsaved: Vec::new(),
            gone: Vec::new(),
            key_bytes: 0,
        }
    }

    /// One more than the highest slot so far.
    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn key(&self, slot: u32) -> &[u8] {
        &self.slots[slot as usize].key
    }

    #[inline]
    fn find_hashed(&self, hash: u32, key: &[u8]) -> Option<u32> {
        self.table.find(spread(hash), |&(slot, other)| other == hash && self.key(slot) == key).map(|found| found.0)
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<u32> {
        self.find_hashed(short_hash(key), key)
    }

    /// The slot of a key, and whether it is new.
    #[inline]
    pub fn enter(&mut self, key: &[u8]) -> (u32, bool) {
        let hash = short_hash(key);
        self.find_hashed(hash, key).map_or_else(|| (self.insert(hash, key), true), |slot| (slot, false))
    }

    fn insert(&mut self, hash: u32, key: &[u8]) -> u32 {
        let number = self.free.pop().unwrap_or_else(|| {
            let key = Blob::default();
            self.slots.push(Slot { key, due: NEVER, is_live: false, is_unsaved: false, is_saved: false });
            self.slots.len() as u32 - 1
        });
        let slot = &mut self.slots[number as usize];
        (slot.key, slot.is_live) = (Blob::new(key), true);
        self.key_bytes += Blob::heap_bytes(key);
        self.table.insert_unique(spread(hash), (number, hash), |entry| spread(entry.1));
        number
    }

    /// Notes that a key has to be saved.
    #[inline]
    pub fn changed(&mut self, slot: u32) {
        if !std::mem::replace(&mut self.slots[slot as usize].is_unsaved, true) {
            self.unsaved.push(slot);
        }
    }

    /// Frees a slot. The operator empties what it keeps there.
    pub fn remove(&mut self, number: u32) {
        self.set_due(number, NEVER);
        let slot = &mut self.slots[number as usize];
        let key = std::mem::take(&mut slot.key);
        if let Ok(entry) = self.table.find_entry(spread(short_hash(&key)), |entry| entry.0 == number) {
            entry.remove();
        }
        self.key_bytes -= Blob::heap_bytes(&key);
        slot.is_live = false;
        if std::mem::take(&mut slot.is_saved) {
            self.gone.push(key);
        }
        self.free.push(number);
    }

    pub fn set_due(&mut self, slot: u32, time: i64) {
        let old = std::mem::replace(&mut self.slots[slot as usize].due, time);
        if old != time && old != NEVER {
            self.due.remove(&(old, slot));
        }
        if old != time && time != NEVER {
            self.due.insert((time, slot));
        }
    }

    /// Makes a key, whose columns have these types, due when it closes.
    pub fn set_closing(&mut self, slot: u32, closing: Option<&Closing>, kinds: &[DataType]) -> Result<()> {
        let mut due = NEVER;
        for &(column, lag) in closing.iter().flat_map(|closing| &closing.columns) {
            due = due.min(read_time(&kinds[..column], self.key(slot))?.map_or(NEVER, |time| time.saturating_add(lag)));
        }
        self.set_due(slot, due);
        Ok(())
    }

    /// The keys that were due before `clock`. They are then due no more.
    pub fn take_due(&mut self, clock: i64) -> Vec<u32> {
        let due: Vec<_> = self.due.extract_if(..(clock, 0), |_| true).map(|(_, slot)| slot).collect();
        due.iter().for_each(|&slot| self.slots[slot as usize].due = NEVER);
        due
    }

    /// Clears the keys that have gone, and calls `save` with the slot, number and place of each part that may differ.
    pub fn save(
        &mut self,
        delta: &mut Delta,
        mut save: impl FnMut(u32, u16, Place<'_>, &mut Delta) -> Result<()>,
    ) -> Result<()> {
        let group = |key: &[u8]| {
            let routed = self.routed_by.as_ref().map_or(Ok(key), |kinds| prefix(kinds, key));
            routed.map(|routed| group_of(routed, self.key_groups))
        };
        let mut name = Vec::new();
        let set_name = |name: &mut Vec<u8>, part: u16, key: &[u8]| {
            name.clear();
            name.extend(part.to_be_bytes());
            name.extend_from_slice(key);
        };
        for key in std::mem::take(&mut self.gone) {
            for part in self.parts.clone() {
                set_name(&mut name, part, &key);
                delta.clear(group(&key)?, &name);
            }
        }
        for number in std::mem::take(&mut self.unsaved) {
            let slot = &mut self.slots[number as usize];
            let is_taken = std::mem::replace(&mut slot.is_saved, slot.is_live);
            slot.is_unsaved = false;
            for part in self.parts.clone().filter(|_| slot.is_live) {
                set_name(&mut name, part, &slot.key);
                save(number, part, Place { group: group(&slot.key)?, key: &name, is_taken }, delta)?;
            }
        }
        Ok(())
    }

    /// Whether a saved record is one of these parts.
    pub fn owns(&self, record: &Record) -> bool {
        record.key.first_chunk().is_some_and(|part| self.parts.contains(&u16::from_be_bytes(*part)))
    }

    /// The slot of a saved record's key, and which part the record is.
    pub fn restore(&mut self, record: &Record) -> Result<(u32, u16)> {
        let named = record.key.split_first_chunk().map(|(part, key)| (u16::from_be_bytes(*part), key));
        let (part, key) = named
            .filter(|_| self.owns(record))
            .ok_or_else(|| err!(Damaged, "a saved record does not belong to its operator"))?;
        let (slot, _) = self.enter(key);
        self.slots[slot as usize].is_saved = true;
        Ok((slot, part))
    }

    /// How many keys there are. Free slots are used again before any list grows, so they count as room.
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn size_in_bytes(&self) -> usize {
        self.len() * (size_of::<Slot>() + 16) + self.due.len() * 24 + self.key_bytes
    }
}
