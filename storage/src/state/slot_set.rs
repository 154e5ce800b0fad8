//! A set of slots, as one bit for each.

use super::Slot;

#[derive(Clone, Default)]
pub(super) struct SlotSet {
    words: Vec<u64>,
}

impl SlotSet {
    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.words.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    #[inline]
    pub fn insert(&mut self, slot: Slot) {
        let word = slot as usize / 64;
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (slot % 64);
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        if let Some(word) = self.words.get_mut(slot as usize / 64) {
            *word &= !(1 << (slot % 64));
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word |= other);
    }

    pub fn keep_only(&mut self, other: &Self) {
        self.words.truncate(other.words.len());
        self.words.iter_mut().zip(&other.words).for_each(|(word, other)| *word &= other);
    }

    /// The lowest slot, given that none is lower than `start`.
    #[inline]
    pub fn first_from(&self, start: Slot) -> Option<Slot> {
        let skipped = start as usize / 64;
        let index = skipped + self.words.get(skipped..)?.iter().position(|word| *word != 0)?;
        Some(index as Slot * 64 + self.words[index].trailing_zeros())
    }
}
