//! Saves a [`KeyedState`] as of one moment, a few keys at a time, while ticks go on.
//!
//! A save starts by *freezing* the keys that are dirty, which takes a bit for each. Their values stay where they are, as
//! only the operator's thread may touch them. So that thread writes them between its calls, and the operator has a frozen
//! key written before it changes or removes it.

use hashbrown::HashTable;
use ticklane_core::Result;
use ticklane_core::placement::KeyGroup;

use super::{KeyHash, KeyedState};
use crate::run::{Delta, ReservedRun};
use crate::state::Slot;
use crate::state::slot_set::SlotSet;

/// How many keys [`SaveStep::Next`] writes.
const KEYS_PER_STEP: usize = 128;

/// What to do of a save.
#[derive(Clone, Copy, Debug)]
pub enum SaveStep<'a> {
    /// End any save that is under way, and start one of the state as it is now.
    Freeze,
    /// Write those of these keys that are frozen, as they are about to change.
    Slots(&'a [Slot]),
    /// Write the next few frozen keys.
    Next,
    /// Start a save, and end it at once.
    All,
}

impl SaveStep<'_> {
    /// Whether it starts a save. State that is not frozen key by key is then written whole.
    pub fn starts_save(self) -> bool {
        matches!(self, Self::Freeze | Self::All)
    }
}

/// A key that has changed since it was last saved.
pub struct DirtyKey<'a, K, V> {
    /// The key.
    pub key: &'a K,
    /// Its encoding.
    pub encoded_key: &'a [u8],
    /// Its key group.
    pub group: KeyGroup,
    /// Its slot and value, or `None` if all that was saved under it must be cleared.
    pub live: Option<(Slot, &'a mut V)>,
    /// Whether the runs may have something under it.
    pub was_saved: bool,
}

/// A save that is under way.
pub(super) struct Save {
    /// The keys whose value or timers have yet to be written.
    pub frozen: SlotSet,
    /// The keys whose values were dirty.
    dirty: SlotSet,
    /// All lower slots have been written.
    next_slot: Slot,
    /// The same for the buckets of the keys to clear.
    next_bucket: usize,
    /// They come before `values` in the run, as a key may be cleared and then written anew.
    clears: Delta,
    values: Delta,
    run: ReservedRun,
    encoded_key: Vec<u8>,
}

type EncodeKey<'a, K> = &'a dyn Fn(&K, KeyHash, &mut Vec<u8>) -> Result<KeyGroup>;
type WriteKey<'a, K, V> = &'a mut dyn FnMut(DirtyKey<'_, K, V>, &mut Delta) -> Result<()>;

impl<K: Eq, V> KeyedState<K, V> {
    /// Whether a key must be [saved](SaveStep::Slots) before it changes.
    #[inline]
    pub fn is_frozen(&self, slot: Slot) -> bool {
        self.save.as_ref().is_some_and(|save| save.frozen.contains(slot))
    }

    /// Takes a step of a save, and returns whether none is under way any more. The last step adds the run.
    ///
    /// `encode_key` writes a key and returns its key group. `write` is called for each key to clear, and each dirty key.
    pub fn save(
        &mut self,
        step: SaveStep<'_>,
        encode_key: EncodeKey<'_, K>,
        write: WriteKey<'_, K, V>,
    ) -> Result<bool> {
        match step {
            SaveStep::Slots(_) if self.save.is_none() => {}
            SaveStep::Slots(slots) => slots.iter().try_for_each(|&slot| self.write_frozen(slot, encode_key, write))?,
            SaveStep::Next => self.write_next(KEYS_PER_STEP, encode_key, write)?,
            SaveStep::Freeze | SaveStep::All => {
                self.write_next(usize::MAX, encode_key, write)?;
                self.freeze();
                self.write_next(if matches!(step, SaveStep::All) { usize::MAX } else { 0 }, encode_key, write)?;
            }
        }
        Ok(self.save.is_none())
    }

    fn freeze(&mut self) {
        let Some(runs) = &self.runs else { return };
        if self.entries.is_empty() && !self.has_cold_keys {
            self.to_clear.clear();
            runs.clear();
        }
        if !self.cleared.is_empty() {
            runs.sort_all();
        }
        self.cleared = std::mem::take(&mut self.to_clear);
        let dirty = std::mem::take(&mut self.dirty);
        let mut frozen = dirty.clone();
        frozen.add_all(self.tick_timers.freeze());
        frozen.add_all(self.event_timers.freeze());
        let values = if std::mem::take(&mut self.needs_whole_save) { Delta::whole() } else { Delta::default() };
        let (next_slot, next_bucket, clears, encoded_key) = Default::default();
        let run = runs.reserve();
        self.save = Some(Box::new(Save { frozen, dirty, next_slot, next_bucket, clears, values, run, encoded_key }));
    }

    /// Writes up to `count` keys, and ends the save if no more are left.
    fn write_next(&mut self, mut count: usize, encode_key: EncodeKey<'_, K>, write: WriteKey<'_, K, V>) -> Result<()> {
        while let Some(save) = &mut self.save {
            let to_clear = (save.next_bucket..self.cleared.num_buckets())
                .find_map(|bucket| Some((bucket, self.cleared.get_bucket(bucket)?)));
            save.next_bucket = to_clear.map_or(self.cleared.num_buckets(), |(bucket, _)| bucket);
            match (to_clear, save.frozen.first_from(save.next_slot)) {
                (None, None) => self.end_save(),
                _ if count == 0 => break,
                (Some((_, (key, hash))), slot) => {
                    save.next_slot = slot.unwrap_or(Slot::MAX);
                    save.encoded_key.clear();
                    let group = encode_key(key, *hash, &mut save.encoded_key)?;
                    let encoded_key = &save.encoded_key;
                    write(DirtyKey { key, encoded_key, group, live: None, was_saved: true }, &mut save.clears)?;
                    save.next_bucket += 1;
                }
                (None, Some(slot)) => {
                    save.next_slot = slot;
                    self.write_frozen(slot, encode_key, write)?;
                }
            }
            count = count.saturating_sub(1);
        }
        Ok(())
    }

    fn write_frozen(&mut self, slot: Slot, encode_key: EncodeKey<'_, K>, write: WriteKey<'_, K, V>) -> Result<()> {
        let Some(save) = self.save.as_mut().filter(|save| save.frozen.contains(slot)) else { return Ok(()) };
        let entry = &mut self.entries[slot as usize];
        save.encoded_key.clear();
        let group = encode_key(&entry.key, entry.hash, &mut save.encoded_key)?;
        let encoded_key = &save.encoded_key;
        if save.dirty.contains(slot) {
            let was_saved = std::mem::replace(&mut entry.is_saved, true);
            let live = Some((slot, &mut entry.value));
            write(DirtyKey { key: &entry.key, encoded_key, group, live, was_saved }, &mut save.values)?;
        }
        self.tick_timers.write_frozen(slot, group, encoded_key);
        self.event_timers.write_frozen(slot, group, encoded_key);
        save.frozen.remove(slot);
        Ok(())
    }

    fn end_save(&mut self) {
        let Some(save) = self.save.take() else { return };
        save.run.add(save.clears.followed_by(save.values));
        self.tick_timers.end_save();
        self.event_timers.end_save();
        if !self.has_cold_keys {
            self.cleared = HashTable::new();
        }
    }
}
