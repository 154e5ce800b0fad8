//! [`KeyedState`]: the keys of one operator on one worker, with their timers and the set of those that are dirty.
//!
//! An operator looks a key up once, and then works with its [`Slot`]. A keyed node keeps its state in the slot's
//! value. An operator of a view has `()` there, and keeps columns of its own that are indexed by slot, so that it can
//! update one aggregate of many rows at a time.
//!
//! Keys come in only through [`KeyedState::insert`], and changes go out only through [`KeyedState::save`].

use std::borrow::Borrow;
use std::hint::black_box;

use hashbrown::HashTable;
use slab::Slab;
use ticklane_core::key::Key;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, Timestamp};

use super::Slot;
use super::slot_set::SlotSet;
use super::timers::Timers;

/// The 32 bits of a key's frozen hash that its key group follows from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyHash(u32);

impl KeyHash {
    /// The lowest bit that [`KeyGroup::of_hash`] reads.
    const SHIFT: u32 = 24;

    /// Shortens the hash that [`Key::hash`] gave.
    #[inline]
    pub fn new(hash: u64) -> Self {
        Self((hash >> Self::SHIFT) as u32)
    }

    /// Hashes an encoded key.
    #[inline]
    pub fn of(encoded_key: &[u8]) -> Self {
        Self::new(Key::String(encoded_key).hash())
    }

    /// The key's group, among `key_groups` groups.
    #[inline]
    pub fn key_group(self, key_groups: usize) -> KeyGroup {
        KeyGroup::of_hash(u64::from(self.0) << Self::SHIFT, key_groups)
    }

    /// The hash table reads the highest bits, in which the keys of one worker are alike. This mixes the others in.
    #[inline]
    fn for_table(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

struct Entry<K, V> {
    key: K,
    value: V,
    hash: KeyHash,
    /// Whether the last checkpoint has this key.
    is_saved: bool,
}

/// A key that has changed since the last checkpoint.
pub struct DirtyKey<'a, K, V> {
    /// The key.
    pub key: &'a K,
    /// Its hash.
    pub hash: KeyHash,
    /// Its slot and value, or `None` if all that was saved under it must be cleared.
    pub live: Option<(Slot, &'a mut V)>,
    /// Whether an earlier checkpoint may have something under it.
    pub was_saved: bool,
}

/// A hash map from keys to values, with timers and a dirty set.
///
/// Methods that take a slot panic if no key has it.
pub struct KeyedState<K, V> {
    /// Each slot with its key's hash, so that the table grows without reading the keys.
    index: HashTable<(Slot, KeyHash)>,
    entries: Slab<Entry<K, V>>,
    dirty: SlotSet,
    /// The keys whose saved entries the next checkpoint must clear.
    to_clear: Vec<(K, KeyHash)>,
    /// Deadlines that are compared with the timestamps of ticks and writes.
    pub tick_timers: Timers<Timestamp>,
    /// Deadlines in Unix microseconds, which are compared with a watermark or with `now()`.
    pub event_timers: Timers<i64>,
}

impl<K, V> Default for KeyedState<K, V> {
    fn default() -> Self {
        Self {
            index: HashTable::new(),
            entries: Slab::new(),
            dirty: SlotSet::default(),
            to_clear: Vec::new(),
            tick_timers: Timers::default(),
            event_timers: Timers::default(),
        }
    }
}

impl<K: Eq, V> KeyedState<K, V> {
    /// How many keys one call of [`prefetch`](Self::prefetch) reads.
    pub const PREFETCH_KEYS: usize = 32;
    /// Up to this many keys stay in the processor's nearer caches by themselves.
    const CACHED_KEYS_MAX: usize = 2048;

    /// The number of keys.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The slot of a key.
    #[inline]
    pub fn find<Q: Eq + ?Sized>(&self, hash: KeyHash, key: &Q) -> Option<Slot>
    where
        K: Borrow<Q>,
    {
        let is_match = |&(slot, other): &(Slot, KeyHash)| other == hash && self.key(slot).borrow() == key;
        self.index.find(hash.for_table(), is_match).map(|&(slot, _)| slot)
    }

    /// Adds a key that is not there yet. It is not dirty, and has no timers.
    pub fn insert(&mut self, hash: KeyHash, key: K, value: V) -> Slot {
        let slot = self.entries.insert(Entry { key, value, hash, is_saved: false }) as Slot;
        self.index.insert_unique(hash.for_table(), (slot, hash), |(_, hash)| hash.for_table());
        slot
    }

    /// Removes a key with its timers, and returns its value. The next checkpoint clears it.
    pub fn remove(&mut self, slot: Slot) -> V {
        let Entry { key, value, hash, is_saved } = self.entries.remove(slot as usize);
        if let Ok(indexed) = self.index.find_entry(hash.for_table(), |&(other, _)| other == slot) {
            indexed.remove();
        }
        self.dirty.remove(slot);
        self.tick_timers.cancel(slot);
        self.event_timers.cancel(slot);
        if is_saved {
            self.to_clear.push((key, hash));
        }
        value
    }

    /// Whether a key has this slot.
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.entries.contains(slot as usize)
    }

    /// The key in a slot.
    #[inline]
    pub fn key(&self, slot: Slot) -> &K {
        &self.entries[slot as usize].key
    }

    /// The hash of the key in a slot.
    #[inline]
    pub fn hash(&self, slot: Slot) -> KeyHash {
        self.entries[slot as usize].hash
    }

    /// The value in a slot.
    #[inline]
    pub fn value(&self, slot: Slot) -> &V {
        &self.entries[slot as usize].value
    }

    /// The key in a slot, and its value to change. Call [`mark_dirty`](Self::mark_dirty) if the change must be saved.
    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> (&K, &mut V) {
        let entry = &mut self.entries[slot as usize];
        (&entry.key, &mut entry.value)
    }

    /// Reads the entries of the first of `keys` into the processor's cache, ahead of their use. Each key comes with
    /// its full hash. `read` should read a field of the value.
    ///
    /// The loops are short and their iterations independent, so that their cache misses overlap.
    #[inline]
    pub fn prefetch<R>(&self, keys: &[(u64, K)], read: impl Fn(&V) -> R) {
        if self.len() <= Self::CACHED_KEYS_MAX {
            return;
        }
        let mut slots = [None; KeyedState::<(), ()>::PREFETCH_KEYS];
        for (slot, (hash, _)) in slots.iter_mut().zip(keys) {
            *slot = self.index.find(KeyHash::new(*hash).for_table(), |_| true).map(|&(slot, _)| slot);
        }
        let entries = slots.map(|slot| {
            let entry = self.entries.get(slot? as usize)?;
            black_box((entry.hash, read(&entry.value)));
            Some(entry)
        });
        for (entry, (_, key)) in entries.iter().zip(keys) {
            black_box(entry.is_some_and(|entry| entry.key == *key));
        }
    }

    /// Has the next checkpoint write this key.
    #[inline]
    pub fn mark_dirty(&mut self, slot: Slot) {
        self.dirty.insert(slot);
    }

    /// Records that this key was read from a checkpoint, which must hear of its removal.
    pub fn mark_restored(&mut self, slot: Slot) {
        self.entries[slot as usize].is_saved = true;
    }

    /// Has the next checkpoint clear all that was saved under this key, and write it anew.
    pub fn mark_replaced(&mut self, slot: Slot)
    where
        K: Clone,
    {
        self.to_clear.push((self.key(slot).clone(), self.hash(slot)));
        self.mark_dirty(slot);
    }

    /// Has the next checkpoint write every key that has been saved, as if no checkpoint had come before.
    pub fn forget_saved(&mut self) {
        self.to_clear.clear();
        for (slot, entry) in &mut self.entries {
            if std::mem::take(&mut entry.is_saved) {
                self.dirty.insert(slot as Slot);
            }
        }
    }

    /// Calls `write` for each key to clear, and then for each dirty key. Afterwards no key is dirty.
    pub fn save(&mut self, mut write: impl FnMut(DirtyKey<'_, K, V>) -> Result<()>) -> Result<()> {
        for (key, hash) in std::mem::take(&mut self.to_clear) {
            write(DirtyKey { key: &key, hash, live: None, was_saved: true })?;
        }
        for slot in std::mem::take(&mut self.dirty).iter() {
            let Entry { key, value, hash, is_saved } = &mut self.entries[slot as usize];
            let was_saved = std::mem::replace(is_saved, true);
            write(DirtyKey { key, hash: *hash, live: Some((slot, value)), was_saved })?;
        }
        Ok(())
    }

    /// Roughly the memory that it holds, apart from what keys and values have on the heap.
    ///
    /// Free slots are reused before anything grows, so they do not count.
    pub fn size_in_bytes(&self) -> usize {
        // The index is between half full and full.
        let per_key = size_of::<Entry<K, V>>() + 2 * size_of::<(Slot, KeyHash)>();
        self.len() * per_key + self.tick_timers.size_in_bytes() + self.event_timers.size_in_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_short_hash_gives_the_key_group_of_the_full_hash() {
        for key in 0..1000_u32 {
            let bytes = key.to_le_bytes();
            let full = Key::String(&bytes).hash();
            for groups in [1, 128, 1000, 65_536] {
                assert_eq!(KeyHash::of(&bytes).key_group(groups), KeyGroup::of_hash(full, groups));
            }
        }
    }

    #[test]
    fn saves_and_timers_equal_those_of_plain_maps() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut state = KeyedState::<u8, u32>::default();
        let mut values = BTreeMap::new();
        let mut deadlines = BTreeMap::new();
        let mut saved = BTreeMap::new();
        for step in 0..20_000 {
            let key = random.u8(..200);
            // Few hashes, so that keys collide.
            let hash = KeyHash::of(&[key % 16]);
            match (random.u8(..50), state.find(hash, &key)) {
                (0, _) => {
                    if random.u8(..4) == 0 {
                        saved.clear();
                        state.forget_saved();
                    }
                    let save = |dirty: DirtyKey<'_, u8, u32>| {
                        let old = match dirty.live {
                            Some((_, value)) => saved.insert(*dirty.key, *value),
                            None => saved.remove(dirty.key),
                        };
                        assert_eq!(old.is_some(), dirty.was_saved);
                        Ok(())
                    };
                    state.save(save).unwrap();
                    assert_eq!(saved, values);
                }
                (1, _) => {
                    let slots = state.event_timers.pop_while(|deadline| deadline < 30);
                    let mut due: Vec<_> = slots.into_iter().map(|slot| *state.key(slot)).collect();
                    due.sort_unstable();
                    let expected: Vec<_> = deadlines.extract_if(.., |_, at| *at < 30).map(|(key, _)| key).collect();
                    assert_eq!(due, expected);
                }
                (2..20, Some(slot)) => {
                    assert_eq!(Some(state.remove(slot)), values.remove(&key));
                    deadlines.remove(&key);
                }
                (_, found) => {
                    let slot = found.unwrap_or_else(|| state.insert(hash, key, 0));
                    *state.get_mut(slot).1 = step;
                    state.mark_dirty(slot);
                    values.insert(key, step);
                    let deadline = random.i64(0..100);
                    state.event_timers.set(slot, deadline);
                    deadlines.insert(key, deadline);
                }
            }
            assert_eq!(state.event_timers.first(), deadlines.values().min().copied());
        }
    }
}
