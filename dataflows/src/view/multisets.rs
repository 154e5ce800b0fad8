//! Multisets of byte strings, one for each slot, that know what has changed since they were last saved.
//!
//! A change costs at most the logarithm of its multiset's size, and a save no more than the changes did.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use hashbrown::HashMap;
use smallvec::SmallVec;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, bail};
use ticklane_storage::state::{Delta, SaveStep, Slot};

use super::blob::{Blob, compare};
use super::keys::{KeyTable, SectionRecord};

/// Up to this many distinct values, a multiset is one sorted list.
const LIST_LEN_MAX: usize = 32;

/// Values with their counts, none of which is zero.
enum Entries {
    /// Most multisets never get a second value.
    List(SmallVec<[(Blob, i64); 1]>),
    Sorted(BTreeMap<Blob, i64>),
    Hashed(Box<HashMap<Blob, i64>>),
}

impl Entries {
    fn len(&self) -> usize {
        match self {
            Self::List(list) => list.len(),
            Self::Sorted(tree) => tree.len(),
            Self::Hashed(table) => table.len(),
        }
    }

    fn count(&self, value: &[u8]) -> i64 {
        let found = match self {
            Self::List(list) => list.iter().find(|entry| *entry.0 == *value).map(|entry| &entry.1),
            Self::Sorted(tree) => tree.get(value),
            Self::Hashed(table) => table.get(value),
        };
        found.copied().unwrap_or(0)
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], i64)> {
        let (list, tree, table) = match self {
            Self::List(list) => (&list[..], None, None),
            Self::Sorted(tree) => (&[][..], Some(tree), None),
            Self::Hashed(table) => (&[][..], None, Some(&**table)),
        };
        let all = list.iter().map(|(value, count)| (value, count));
        let all = all.chain(tree.into_iter().flatten()).chain(table.into_iter().flatten());
        all.map(|(value, count)| (&**value, *count))
    }

    /// The values within bounds, in order. A hashed multiset has no order, and gives none.
    fn range(&self, bounds: (Bound<&[u8]>, Bound<&[u8]>)) -> impl DoubleEndedIterator<Item = (&[u8], i64)> + use<'_> {
        let (list, tree) = match self {
            Self::List(list) => {
                let is_within =
                    |bounds: (Bound<&[u8]>, Bound<&[u8]>), value: &[u8]| RangeBounds::<[u8]>::contains(&bounds, value);
                let start = list.partition_point(|(value, _)| !is_within((bounds.0, Bound::Unbounded), value));
                let count = list[start..].partition_point(|(value, _)| is_within(bounds, value));
                (&list[start..start + count], None)
            }
            Self::Sorted(tree) => (&[][..], Some(tree.range::<[u8], _>(bounds))),
            Self::Hashed(_) => (&[][..], None),
        };
        let all = list.iter().map(|(value, count)| (value, count)).chain(tree.into_iter().flatten());
        all.map(|(value, count)| (&**value, *count))
    }

    /// Adds to a value's count, and returns the old count.
    #[inline]
    fn add(&mut self, value: &[u8], diff: i64, is_sorted: bool) -> i64 {
        match self {
            // One search, at the price of a copy if the value is there already.
            Self::Sorted(tree) => match tree.entry(Blob::new(value)) {
                Entry::Vacant(entry) => {
                    entry.insert(diff);
                    0
                }
                Entry::Occupied(entry) if *entry.get() == -diff => entry.remove(),
                Entry::Occupied(mut entry) => entry.insert(*entry.get() + diff),
            },
            Self::Hashed(table) => match table.get_mut(value) {
                None => table.insert(Blob::new(value), diff).unwrap_or(0),
                Some(count) if *count == -diff => table.remove(value).unwrap_or(0),
                Some(count) => std::mem::replace(count, *count + diff),
            },
            Self::List(list) => match list.binary_search_by(|entry| compare(&entry.0, value)) {
                Ok(index) if list[index].1 == -diff => list.remove(index).1,
                Ok(index) => {
                    list[index].1 += diff;
                    list[index].1 - diff
                }
                Err(index) => {
                    list.insert(index, (Blob::new(value), diff));
                    if list.len() > LIST_LEN_MAX {
                        let all = list.drain(..);
                        *self =
                            if is_sorted { Self::Sorted(all.collect()) } else { Self::Hashed(Box::new(all.collect())) };
                    }
                    0
                }
            },
        }
    }
}

struct Multiset {
    entries: Entries,
    /// The values whose counts have changed since the last save, unless saving all of them is no more work.
    changed: Option<Vec<Blob>>,
}

impl Default for Multiset {
    fn default() -> Self {
        Self { entries: Entries::List(SmallVec::new()), changed: None }
    }
}

pub(super) struct Multisets {
    sets: Vec<Multiset>,
    is_sorted: bool,
    entry_bytes: usize,
}

fn entry_bytes(value: &[u8]) -> usize {
    size_of::<(Blob, i64)>() * 3 / 2 + Blob::heap_bytes(value)
}

impl Multisets {
    /// Multisets that have an order, and so a first and a last value.
    pub fn sorted() -> Self {
        Self { sets: Vec::new(), is_sorted: true, entry_bytes: 0 }
    }

    /// Multisets in which a value is found by its hash.
    pub fn hashed() -> Self {
        Self { sets: Vec::new(), is_sorted: false, entry_bytes: 0 }
    }

    /// Makes room for slots below `slots`.
    pub fn grow(&mut self, slots: usize) {
        self.sets.resize_with(slots.max(self.sets.len()), Multiset::default);
    }

    /// How many distinct values a multiset has.
    pub fn len(&self, slot: Slot) -> usize {
        self.sets[slot as usize].entries.len()
    }

    pub fn iter(&self, slot: Slot) -> impl Iterator<Item = (&[u8], i64)> {
        self.sets[slot as usize].entries.iter()
    }

    /// The values that are less than `value`, from the greatest down.
    pub fn before(&self, slot: Slot, value: &[u8]) -> impl Iterator<Item = (&[u8], i64)> + use<'_> {
        self.sets[slot as usize].entries.range((Bound::Unbounded, Bound::Excluded(value))).rev()
    }

    /// The values that are not less than `value`, from the least up.
    pub fn starting_at(&self, slot: Slot, value: &[u8]) -> impl Iterator<Item = (&[u8], i64)> + use<'_> {
        self.sets[slot as usize].entries.range((Bound::Included(value), Bound::Unbounded))
    }

    #[inline]
    pub fn contains(&self, slot: Slot, value: &[u8]) -> bool {
        self.sets[slot as usize].entries.count(value) != 0
    }

    pub fn first(&self, slot: Slot) -> Option<(&[u8], i64)> {
        self.iter(slot).next()
    }

    #[inline]
    pub fn last(&self, slot: Slot) -> Option<(&[u8], i64)> {
        match &self.sets[slot as usize].entries {
            Entries::List(list) => list.last().map(|(value, count)| (&**value, *count)),
            Entries::Sorted(tree) => tree.last_key_value().map(|(value, count)| (&**value, *count)),
            Entries::Hashed(_) => None,
        }
    }

    /// Adds to a value's count, and returns the old count. `diff` is not zero.
    #[inline]
    pub fn add(&mut self, slot: Slot, value: &[u8], diff: i64) -> i64 {
        let set = &mut self.sets[slot as usize];
        let old = set.entries.add(value, diff, self.is_sorted);
        if old == 0 {
            self.entry_bytes += entry_bytes(value);
        } else if old == -diff {
            self.entry_bytes -= entry_bytes(value);
        }
        match &mut set.changed {
            Some(changed) if changed.len() < set.entries.len() => changed.push(Blob::new(value)),
            changed => *changed = None,
        }
        old
    }

    /// Empties a multiset.
    pub fn reset(&mut self, slot: Slot) {
        let set = std::mem::take(&mut self.sets[slot as usize]);
        self.entry_bytes -= set.entries.iter().map(|(value, _)| entry_bytes(value)).sum::<usize>();
    }

    /// Frees all multisets.
    pub fn clear(&mut self) {
        (self.sets, self.entry_bytes) = (Vec::new(), 0);
    }

    /// Exchanges the multisets of two slots.
    pub fn swap(&mut self, one: Slot, other: Slot) {
        self.sets.swap(one as usize, other as usize);
        self.sets[one as usize].changed = None;
        self.sets[other as usize].changed = None;
    }

    /// Writes what has changed in one multiset. Each value is an entry of the record.
    pub fn save(&mut self, SectionRecord { slot, group, key, was_saved, .. }: SectionRecord<'_>, delta: &mut Delta) {
        let Multiset { entries, changed } = &mut self.sets[slot as usize];
        if let Some(changed) = changed.replace(Vec::new()).filter(|_| !delta.is_whole()) {
            for value in &changed {
                save_count(delta, group, key, value, entries.count(value));
            }
            return;
        }
        if was_saved {
            delta.clear(group, key);
        }
        for (value, count) in entries.iter() {
            save_count(delta, group, key, value, count);
        }
    }

    /// Takes a step of saving `keys`, whose one section is these multisets.
    pub fn save_dirty(&mut self, keys: &mut KeyTable, step: SaveStep<'_>) -> Result<bool> {
        keys.save(step, |record, delta| {
            self.save(record, delta);
            Ok(())
        })
    }

    /// Saves all of such `keys`, and drops them from memory.
    pub fn evict(&mut self, keys: &mut KeyTable) -> Result<()> {
        self.save_dirty(keys, SaveStep::All)?;
        self.clear();
        keys.evict()
    }

    pub fn restore(&mut self, slot: Slot, entries: &[(Bytes, Bytes)]) -> Result<()> {
        self.grow(slot as usize + 1);
        for (value, count) in entries {
            self.add(slot, value, restore_count(count)?);
        }
        self.sets[slot as usize].changed = Some(Vec::new());
        Ok(())
    }

    pub fn size_in_bytes(&self, slots: usize) -> usize {
        slots * size_of::<Multiset>() + self.entry_bytes
    }
}

/// Saves how many times an entry is there.
fn save_count(delta: &mut Delta, group: KeyGroup, key: &[u8], entry: &[u8], count: i64) {
    match count {
        0 => delta.remove(group, key, entry),
        _ => delta.put(group, key, entry, count_bytes(&count.to_le_bytes())),
    }
}

/// How a count in little-endian bytes is saved. Once, which is usual, takes no bytes.
pub(super) fn count_bytes(count: &[u8; 8]) -> &[u8] {
    if *count == 1_i64.to_le_bytes() { &[] } else { count }
}

/// Reads what [`count_bytes`] gave.
pub(super) fn restore_count(bytes: &[u8]) -> Result<i64> {
    match bytes.try_into() {
        Ok(count) => Ok(i64::from_le_bytes(count)),
        Err(_) if bytes.is_empty() => Ok(1),
        Err(_) => bail!(Damaged, "a count in a view's state has {} bytes", bytes.len()),
    }
}
