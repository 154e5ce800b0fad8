//! [`KeyedState`]: the keys of one operator on one worker, with their timers and the set of those that are dirty.
//!
//! An operator looks a key up once, and then works with its [`Slot`]. A keyed node keeps its state in the slot's
//! value. An operator of a view has `()` there, and keeps columns of its own that are indexed by slot, so that it can
//! update one aggregate of many rows at a time.
//!
//! Memory is a write-back cache over runs. [`KeyedState::save`] adds a run of the dirty keys, and [`KeyedState::evict`] then
//! drops all keys at once, which frees the operator's columns too. From then on the operator
//! [fetches](KeyedState::runs_to_fetch_from) a key that it does not find. State that was never evicted reads no run.

mod save;

use std::borrow::Borrow;
use std::hint::black_box;

use hashbrown::HashTable;
use slab::Slab;
use ticklane_core::key::Key;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, Timestamp};

use self::save::Save;
pub use self::save::{DirtyKey, SaveStep};
use super::Slot;
use super::entries::EntryReader;
use super::operator::OperatorState;
use super::slot_set::SlotSet;
use super::timers::Timers;
use crate::run::{RunKind, Runs, RunsSnapshot, StateRecord};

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
    /// Whether the runs have this key.
    is_saved: bool,
}

/// A hash map from keys to values, with timers and a dirty set.
///
/// Methods that take a slot panic if no key has it.
pub struct KeyedState<K, V> {
    /// Each slot with its key's hash, so that the table grows without reading the keys.
    index: HashTable<(Slot, KeyHash)>,
    entries: Slab<Entry<K, V>>,
    dirty: SlotSet,
    /// The keys that the runs still have, and that the next save must clear.
    to_clear: HashTable<(K, KeyHash)>,
    /// Those of the latest save. Its run may not be sorted yet, and a fetch does not wait for that.
    cleared: HashTable<(K, KeyHash)>,
    save: Option<Box<Save>>,
    /// `None` for state that is never saved.
    runs: Option<Runs>,
    /// Whether the runs may have keys that are not in memory.
    has_cold_keys: bool,
    /// Whether the keys came from a checkpoint of format 1, and so are in no run.
    needs_whole_save: bool,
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
            to_clear: HashTable::new(),
            cleared: HashTable::new(),
            save: None,
            runs: None,
            has_cold_keys: false,
            needs_whole_save: false,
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

    /// Opens the parts of an operator's state that start with `name`.
    ///
    /// Returns the records that the operator must load before it calls [`end_restore`](Self::end_restore): all if the state
    /// is small or has format 1, and else none.
    pub fn restore(&mut self, state: &mut OperatorState, name: &str) -> Result<Vec<StateRecord>> {
        let runs = state.open(&format!("{name}keys"), RunKind::State);
        self.tick_timers.runs = Some(state.open(&format!("{name}tick timers"), RunKind::Timers));
        self.event_timers.runs = Some(state.open(&format!("{name}event timers"), RunKind::Timers));
        let stored = runs.snapshot();
        self.runs = Some(runs);
        let mut records: Vec<_> = state.format_1().cloned().collect();
        self.needs_whole_save = !records.is_empty();
        if stored.may_preload() {
            stored.scan(|record| {
                records.push(record);
                Ok(())
            })?;
        } else {
            self.evict()?;
        }
        Ok(records)
    }

    /// Records that the operator has loaded what [`restore`](Self::restore) returned.
    pub fn end_restore(&mut self) {
        if self.has_cold_keys {
            return;
        }
        self.tick_timers.mark_all_loaded();
        self.event_timers.mark_all_loaded();
        if self.needs_whole_save {
            self.to_clear.clear();
            for (slot, entry) in &mut self.entries {
                entry.is_saved = false;
                self.dirty.insert(slot as Slot);
            }
        }
    }

    /// Whether the runs may have keys that are not in memory.
    #[inline]
    pub fn has_cold_keys(&self) -> bool {
        self.has_cold_keys
    }

    /// The runs, if they may have keys that are not in memory. The keys of one that is not sorted yet are all in memory or
    /// [removed](Self::was_removed), so look-ups skip it.
    #[inline]
    pub fn runs_to_fetch_from(&self) -> Option<RunsSnapshot> {
        self.runs.as_ref().filter(|_| self.has_cold_keys).map(|runs| runs.snapshot().skipping_unsorted())
    }

    /// The runs, once it has been restored. They have all keys just after a save.
    pub fn saved_runs(&self) -> Option<RunsSnapshot> {
        self.runs.as_ref().map(Runs::snapshot)
    }

    /// A reader of the entries in its runs, once it has been restored.
    pub fn entry_reader(&self) -> Option<EntryReader> {
        Some(EntryReader { runs: self.runs.clone()?, error: Default::default() })
    }

    /// Whether a key has been removed lately. What the runs have of it then no longer counts.
    #[inline]
    pub fn was_removed<Q: Eq + ?Sized>(&self, hash: KeyHash, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let has_key = |keys: &HashTable<(K, KeyHash)>| keys.find(hash.for_table(), |it| it.0.borrow() == key).is_some();
        has_key(&self.to_clear) || has_key(&self.cleared)
    }

    /// The number of keys in memory.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no keys in memory.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The slot of a key that is in memory.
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

    /// Removes a key with its timers, and returns its value. The next save clears it.
    pub fn remove(&mut self, slot: Slot) -> V {
        debug_assert!(!self.is_frozen(slot));
        let Entry { key, value, hash, is_saved } = self.entries.remove(slot as usize);
        if let Ok(indexed) = self.index.find_entry(hash.for_table(), |&(other, _)| other == slot) {
            indexed.remove();
        }
        self.dirty.remove(slot);
        self.tick_timers.cancel(slot);
        self.event_timers.cancel(slot);
        if is_saved {
            self.clear_at_next_save(key, hash);
        }
        value
    }

    fn clear_at_next_save(&mut self, key: K, hash: KeyHash) {
        let entry = self.to_clear.entry(hash.for_table(), |(other, _)| *other == key, |(_, hash)| hash.for_table());
        entry.or_insert((key, hash));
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

    /// Has the next save write this key.
    #[inline]
    pub fn mark_dirty(&mut self, slot: Slot) {
        self.dirty.insert(slot);
    }

    /// Records that a key and its timers have been loaded from the runs, which must hear of its removal.
    pub fn mark_loaded(&mut self, slot: Slot) {
        self.entries[slot as usize].is_saved = true;
        self.tick_timers.mark_saved(slot);
        self.event_timers.mark_saved(slot);
    }

    /// Has the next save clear all that was saved under this key, and write it anew.
    pub fn mark_replaced(&mut self, slot: Slot)
    where
        K: Clone,
    {
        self.clear_at_next_save(self.key(slot).clone(), self.hash(slot));
        self.mark_dirty(slot);
    }

    /// Drops all keys from memory, and waits until their runs are written. All must have been saved just before.
    pub fn evict(&mut self) -> Result<()> {
        (self.index, self.entries, self.dirty, self.cleared) = Default::default();
        self.has_cold_keys = true;
        self.tick_timers.evict();
        self.event_timers.evict();
        [&self.runs, &self.tick_timers.runs, &self.event_timers.runs]
            .into_iter()
            .flatten()
            .try_for_each(Runs::write_out)
    }

    /// Roughly the memory that it holds, apart from what keys and values have on the heap.
    ///
    /// Free slots are reused before anything grows, so they do not count.
    pub fn size_in_bytes(&self) -> usize {
        // The index is between half full and full.
        let per_key = size_of::<Entry<K, V>>() + 2 * size_of::<(Slot, KeyHash)>();
        let timers = self.tick_timers.size_in_bytes() + self.event_timers.size_in_bytes();
        self.len() * per_key + (self.to_clear.len() + self.cleared.len()) * 2 * size_of::<(K, KeyHash)>() + timers
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::state::{Delta, DirtyKey, SaveStep, SavedState};
    use crate::{Cache, CacheLimits};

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

    /// Each key's value is its deadline.
    struct Deadlines {
        keys: KeyedState<u8, i64>,
        state: OperatorState,
    }

    impl Deadlines {
        /// Few hashes, so that keys collide.
        fn hash(key: u8) -> KeyHash {
            KeyHash::of(&[key % 16])
        }

        fn restore(cache_bytes: usize, saved: SavedState) -> Self {
            let cache = Cache::in_memory(CacheLimits::of(cache_bytes));
            let state = OperatorState::new(&cache, [KeyGroup(0)].into_iter(), saved);
            let mut this = Self { keys: KeyedState::default(), state };
            for record in this.keys.restore(&mut this.state, "").unwrap() {
                this.load(&record);
            }
            this.keys.end_restore();
            this
        }

        fn load(&mut self, record: &StateRecord) -> Slot {
            let deadline = i64::from_le_bytes(record.entries[0].1[..].try_into().unwrap());
            let slot = self.keys.insert(Self::hash(record.key[0]), record.key[0], deadline);
            self.keys.event_timers.set(slot, deadline);
            self.keys.mark_loaded(slot);
            slot
        }

        fn find(&mut self, key: u8) -> Option<Slot> {
            self.keys.find(Self::hash(key), &key).or_else(|| {
                let runs = self.keys.runs_to_fetch_from().filter(|_| !self.keys.was_removed(Self::hash(key), &key))?;
                Some(self.load(&runs.reader().get(KeyGroup(0), &[key]).unwrap()?))
            })
        }

        fn save(&mut self, step: SaveStep<'_>) -> bool {
            let encode_key = |key: &u8, _: KeyHash, into: &mut Vec<u8>| {
                into.push(*key);
                Ok(KeyGroup(0))
            };
            let mut write = |dirty: DirtyKey<'_, u8, i64>, delta: &mut Delta| {
                match dirty.live {
                    Some((_, deadline)) => delta.replace(dirty.group, dirty.encoded_key, &deadline.to_le_bytes()),
                    None => delta.clear(dirty.group, dirty.encoded_key),
                }
                Ok(())
            };
            self.keys.save(step, &encode_key, &mut write).unwrap()
        }

        /// Removes and returns the keys that are due.
        fn fire(&mut self, now: i64) -> Vec<u8> {
            while self.keys.event_timers.has_stored_up_to(now) {
                for key in self.keys.event_timers.take_stored(now, false).unwrap().0 {
                    if let Some(slot) = self.find(key[0]) {
                        self.keys.event_timers.renew(slot);
                    }
                }
            }
            let slots = self.keys.event_timers.pop_while(|deadline| deadline <= now);
            self.save(SaveStep::Slots(&slots));
            let mut due: Vec<_> = slots.iter().map(|&slot| *self.keys.key(slot)).collect();
            slots.into_iter().for_each(|slot| _ = self.keys.remove(slot));
            due.sort_unstable();
            due
        }
    }

    #[test]
    fn keys_and_timers_equal_a_plain_map_through_saves_evictions_and_restores() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut state = Deadlines::restore(0, SavedState::default());
        let mut model = BTreeMap::new();
        let mut checkpoint = (SavedState::default(), model.clone());
        for now in -20_000..20_000 {
            let key = random.u8(..200);
            let found = state.find(key);
            state.save(SaveStep::Slots(found.as_slice()));
            assert_eq!(found.map(|slot| state.keys.value(slot)), model.get(&key));
            match (random.u8(..100), found) {
                (0..2, _) => {
                    state.save(SaveStep::Freeze);
                    checkpoint = (state.state.snapshot(), model.clone());
                }
                (2, _) => _ = state.save(SaveStep::Next),
                (3, _) => {
                    state.save(SaveStep::All);
                    state.keys.evict().unwrap();
                }
                (4, _) => {
                    while !state.save(SaveStep::Next) {}
                    state = Deadlines::restore([0, 1 << 30][random.usize(..2)], checkpoint.0.clone());
                    model = checkpoint.1.clone();
                }
                (5..10, _) => {
                    let expected: Vec<_> = model.extract_if(.., |_, at| *at <= now).map(|(key, _)| key).collect();
                    assert_eq!(state.fire(now), expected);
                }
                (10..30, Some(slot)) => assert_eq!(Some(state.keys.remove(slot)), model.remove(&key)),
                _ => {
                    let slot = found.unwrap_or_else(|| state.keys.insert(Deadlines::hash(key), key, 0));
                    let deadline = now + random.i64(0..500);
                    *state.keys.get_mut(slot).1 = deadline;
                    state.keys.mark_dirty(slot);
                    state.keys.event_timers.set(slot, deadline);
                    model.insert(key, deadline);
                }
            }
        }
    }
}
