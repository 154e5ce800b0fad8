//! Multisets of byte strings, one for each slot, that know what has changed since they were last saved.
//!
//! A change costs at most the logarithm of its bag's size, and a save no more than the changes did.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use bytes::Bytes;
use hashbrown::HashMap;
use ticklane_core::{Result, err};

use super::Delta;

const INLINE_BYTES_MAX: usize = 22;
/// Up to this many entries, a bag is one sorted list.
const FEW_MAX: usize = 32;

/// A byte string that needs no allocation if it is short, as most keys are.
#[derive(Clone)]
pub(super) enum Blob {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Heap(Box<[u8]>),
}

impl Blob {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES_MAX];
        let Some(start) = inline.get_mut(..bytes.len()) else { return Self::Heap(bytes.into()) };
        start.copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    /// What a blob of these bytes allocates.
    pub fn heap_bytes(bytes: &[u8]) -> usize {
        if bytes.len() > INLINE_BYTES_MAX { bytes.len() } else { 0 }
    }
}

impl Default for Blob {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Heap(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Blob {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Blob {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Blob {}

impl PartialOrd for Blob {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Blob {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

/// Values with their counts, none of which is zero.
enum Entries {
    Few(Vec<(Blob, i64)>),
    Sorted(BTreeMap<Blob, i64>),
    Hashed(Box<HashMap<Blob, i64>>),
}

impl Entries {
    fn len(&self) -> usize {
        match self {
            Self::Few(list) => list.len(),
            Self::Sorted(tree) => tree.len(),
            Self::Hashed(table) => table.len(),
        }
    }

    fn count(&self, value: &[u8]) -> i64 {
        let found = match self {
            Self::Few(list) => list.iter().find(|entry| *entry.0 == *value).map(|entry| &entry.1),
            Self::Sorted(tree) => tree.get(value),
            Self::Hashed(table) => table.get(value),
        };
        found.copied().unwrap_or(0)
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], i64)> {
        let (list, tree, table) = match self {
            Self::Few(list) => (&list[..], None, None),
            Self::Sorted(tree) => (&[][..], Some(tree), None),
            Self::Hashed(table) => (&[][..], None, Some(&**table)),
        };
        let all = list.iter().map(|(value, count)| (value, count));
        let all = all.chain(tree.into_iter().flatten()).chain(table.into_iter().flatten());
        all.map(|(value, count)| (&**value, *count))
    }

    /// Adds to a value's count, and gives what that was.
    #[inline]
    fn add(&mut self, value: &[u8], diff: i64, sorted: bool) -> i64 {
        macro_rules! add_to {
            ($map:expr) => {
                match $map.get_mut(value) {
                    None => $map.insert(Blob::new(value), diff).unwrap_or(0),
                    Some(count) if *count == -diff => $map.remove(value).unwrap_or(0),
                    Some(count) => std::mem::replace(count, *count + diff),
                }
            };
        }
        match self {
            Self::Sorted(tree) => add_to!(tree),
            Self::Hashed(table) => add_to!(table),
            Self::Few(list) => match list.binary_search_by(|entry| (*entry.0).cmp(value)) {
                Ok(at) if list[at].1 == -diff => list.remove(at).1,
                Ok(at) => {
                    list[at].1 += diff;
                    list[at].1 - diff
                }
                Err(at) => {
                    // Most bags never get a second value.
                    list.reserve_exact(usize::from(list.len() < 2));
                    list.insert(at, (Blob::new(value), diff));
                    if list.len() > FEW_MAX {
                        let all = list.drain(..);
                        *self =
                            if sorted { Self::Sorted(all.collect()) } else { Self::Hashed(Box::new(all.collect())) };
                    }
                    0
                }
            },
        }
    }
}

struct Bag {
    entries: Entries,
    /// The values whose counts have changed since the last save, unless saving all of them is no more work.
    changed: Option<Vec<Blob>>,
}

impl Default for Bag {
    fn default() -> Self {
        Self { entries: Entries::Few(Vec::new()), changed: None }
    }
}

/// Where one bag is saved.
pub(super) struct Place<'a> {
    pub group: usize,
    pub key: &'a [u8],
    /// Whether an earlier save may have left something there.
    pub is_taken: bool,
}

pub(super) struct Bags {
    bags: Vec<Bag>,
    sorted: bool,
    entry_bytes: usize,
}

fn entry_bytes(value: &[u8]) -> usize {
    size_of::<(Blob, i64)>() * 3 / 2 + Blob::heap_bytes(value)
}

impl Bags {
    /// Only `sorted` bags have an order, and so a first and a last value.
    pub fn new(sorted: bool) -> Self {
        Self { bags: Vec::new(), sorted, entry_bytes: 0 }
    }

    pub fn grow(&mut self, slots: usize) {
        self.bags.resize_with(slots.max(self.bags.len()), Bag::default);
    }

    /// How many different values a bag has.
    pub fn len(&self, slot: u32) -> usize {
        self.bags[slot as usize].entries.len()
    }

    pub fn iter(&self, slot: u32) -> impl Iterator<Item = (&[u8], i64)> {
        self.bags[slot as usize].entries.iter()
    }

    #[inline]
    pub fn contains(&self, slot: u32, value: &[u8]) -> bool {
        self.bags[slot as usize].entries.count(value) != 0
    }

    pub fn first(&self, slot: u32) -> Option<(&[u8], i64)> {
        self.iter(slot).next()
    }

    #[inline]
    pub fn last(&self, slot: u32) -> Option<(&[u8], i64)> {
        match &self.bags[slot as usize].entries {
            Entries::Few(list) => list.last().map(|(value, count)| (&**value, *count)),
            Entries::Sorted(tree) => tree.last_key_value().map(|(value, count)| (&**value, *count)),
            Entries::Hashed(_) => None,
        }
    }

    /// Adds to a value's count, and gives what that was. `diff` is not zero.
    #[inline]
    pub fn add(&mut self, slot: u32, value: &[u8], diff: i64) -> i64 {
        let bag = &mut self.bags[slot as usize];
        let old = bag.entries.add(value, diff, self.sorted);
        if old == 0 {
            self.entry_bytes += entry_bytes(value);
        } else if old == -diff {
            self.entry_bytes -= entry_bytes(value);
        }
        match &mut bag.changed {
            Some(changed) if changed.len() < bag.entries.len() => changed.push(Blob::new(value)),
            changed => *changed = None,
        }
        old
    }

    /// Empties a bag.
    pub fn reset(&mut self, slot: u32) {
        let bag = std::mem::take(&mut self.bags[slot as usize]);
        self.entry_bytes -= bag.entries.iter().map(|(value, _)| entry_bytes(value)).sum::<usize>();
    }

    /// Lets two slots trade their bags.
    pub fn swap(&mut self, one: u32, other: u32) {
        self.bags.swap(one as usize, other as usize);
        [one, other].into_iter().for_each(|slot| self.bags[slot as usize].changed = None);
    }

    pub fn save(&mut self, slot: u32, Place { group, key, is_taken }: Place<'_>, delta: &mut Delta) {
        let Bag { entries, changed } = &mut self.bags[slot as usize];
        match changed.replace(Vec::new()) {
            Some(changed) => {
                changed.iter().for_each(|value| save_count(delta, group, key, value, entries.count(value)))
            }
            None => {
                if is_taken {
                    delta.clear(group, key);
                }
                entries.iter().for_each(|(value, count)| save_count(delta, group, key, value, count));
            }
        }
    }

    pub fn restore(&mut self, slot: u32, entries: &[(Bytes, Bytes)]) -> Result<()> {
        self.grow(slot as usize + 1);
        for (value, count) in entries {
            self.add(slot, value, saved_count(count)?);
        }
        self.bags[slot as usize].changed = Some(Vec::new());
        Ok(())
    }

    pub fn size_in_bytes(&self, slots: usize) -> usize {
        slots * size_of::<Bag>() + self.entry_bytes
    }
}

/// Saves how many times an entry is there. Once, which is usual, takes no bytes.
pub(super) fn save_count(delta: &mut Delta, group: usize, key: &[u8], entry: &[u8], count: i64) {
    match count {
        0 => delta.remove(group, key, entry),
        1 => delta.put(group, key, entry, &[]),
        _ => delta.put(group, key, entry, &count.to_le_bytes()),
    }
}

pub(super) fn saved_count(bytes: &[u8]) -> Result<i64> {
    let count = if bytes.is_empty() { Ok(1) } else { bytes.try_into().map(i64::from_le_bytes) };
    count.map_err(|_| err!(Damaged, "a count in a view's state has {} bytes", bytes.len()))
}
