//! The state of one side of an interval or window join: rows that are kept only while the other side can match them.

use arrow_schema::DataType;
use ticklane_core::Result;
use ticklane_core::codec::{TIME_BYTES, prefix, read_time, write_time};
use ticklane_core::plan::TimeBound;
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use super::blob::{Blob, compare};
use super::inequalities::{Limits, add_offset, is_up_to};
use super::keys::{KeyTable, clock};
use super::multisets::Multisets;
use super::trace::Update;
use crate::operator::TickContext;

/// Rows by key, and within a key by their deadline: the time after which nothing can match them.
pub(super) struct ExpiringSide {
    side: u16,
    /// The types of the columns before the one that has the time.
    types_before_time: Vec<DataType>,
    bound: TimeBound,
    /// Each key's timer is its earliest deadline.
    keys: KeyTable,
    /// An entry is the encoded deadline and then the row.
    rows: Multisets,
}

impl ExpiringSide {
    /// Each side of a join saves its rows in the section with its number.
    pub fn new(side: u16, types_before_time: Vec<DataType>, bound: TimeBound, key_groups: usize) -> Self {
        let keys = KeyTable::new(key_groups, side..side + 1, None);
        Self { side, types_before_time, bound, keys, rows: Multisets::sorted() }
    }

    /// What its deadlines are compared with at the end of a tick.
    pub fn clock(&self, tick: &TickContext) -> i64 {
        clock(tick, &self.bound.streams)
    }

    /// Loads the keys of these updates. It must be called before they are looked for or applied.
    pub fn fetch(&mut self, key_types: &[DataType], updates: &[Update<'_>]) -> Result<()> {
        if !self.keys.has_cold_keys() {
            return Ok(());
        }
        let keys = updates.iter().map(|((_, row), _)| prefix(key_types, row)).collect::<Result<Vec<_>>>()?;
        self.load(&self.keys.fetch(keys.into_iter())?)
    }

    /// Adds to `found` the rows with this key, each with its count.
    #[inline]
    pub fn find<'a>(&'a self, key: &[u8], found: &mut Vec<(&'a [u8], i64)>) {
        if let Some(slot) = self.keys.find(key) {
            found.extend(self.rows.iter(slot).map(|(entry, count)| (&entry[TIME_BYTES..], count)));
        }
    }

    /// The same for the rows whose time is within its `limits`, and perhaps a few more.
    pub fn seek<'a>(&'a self, key: &[u8], limits: &Limits, found: &mut Vec<(&'a [u8], i64)>) {
        let Some(slot) = self.keys.find(key) else { return };
        let deadline = |time: Blob| match time.len() {
            TIME_BYTES => add_offset(&time, self.bound.lag.into()).unwrap_or_else(|nearest| nearest),
            _ => time,
        };
        let (lower, upper) = limits.of(self.types_before_time.len()).into_inner();
        let upper = deadline(upper);
        let within = self.rows.starting_at(slot, &deadline(lower)).take_while(|(entry, _)| is_up_to(entry, &upper));
        found.extend(within.map(|(entry, count)| (&entry[TIME_BYTES..], count)));
    }

    /// Applies the updates whose deadline is not before `clock`. Updates with equal keys should be adjacent.
    pub fn apply(&mut self, key_types: &[DataType], mut updates: &[Update<'_>], clock: i64) -> Result<()> {
        let mut entry = Vec::new();
        while let Some(((sort_key, first_row), _)) = updates.first() {
            let key = prefix(key_types, first_row)?;
            let count =
                updates.iter().take_while(|((other, row), _)| other == sort_key && row.starts_with(key)).count();
            let mut key_slot = None;
            for &((_, row), diff) in &updates[..count] {
                // A row with no time fails the join's condition, whatever comes.
                let Some(time) = read_time(&self.types_before_time, row)? else { continue };
                let deadline = time.saturating_add(self.bound.lag);
                if deadline < clock {
                    continue;
                }
                let slot = *key_slot.get_or_insert_with(|| self.keys.find_or_insert(key).0);
                self.save(SaveStep::Slots(&[slot]))?;
                entry.clear();
                entry.extend(write_time(deadline));
                entry.extend_from_slice(row);
                self.rows.grow(self.keys.slot_count());
                self.rows.add(slot, &entry, diff);
            }
            if let Some(slot) = key_slot {
                self.keys.mark_dirty(slot);
                self.schedule(slot)?;
            }
            updates = &updates[count..];
        }
        Ok(())
    }

    /// Sets a key's timer to its earliest deadline, or removes the key if it has no rows.
    fn schedule(&mut self, slot: Slot) -> Result<()> {
        match self.rows.first(slot) {
            Some((entry, _)) => self.keys.set_timer(slot, read_time(&[], entry)?),
            None => self.remove(slot),
        }
        Ok(())
    }

    fn remove(&mut self, slot: Slot) {
        self.keys.remove(slot);
        self.rows.reset(slot);
    }

    /// Forgets the rows whose deadline is before `clock`.
    pub fn expire(&mut self, clock: i64) -> Result<()> {
        self.expire_loaded(clock)?;
        while let Some(keys) = self.keys.take_stored_timers(clock)? {
            self.load(&self.keys.fetch(keys.iter().map(|key| &key[..]))?)?;
            self.keys.renew_timers(&keys);
            self.expire_loaded(clock)?;
        }
        Ok(())
    }

    fn expire_loaded(&mut self, clock: i64) -> Result<()> {
        let limit = write_time(clock);
        let is_expired = |entry: &[u8]| compare(entry, &limit).is_lt();
        let due = self.keys.pop_due(clock);
        self.save(SaveStep::Slots(&due))?;
        for slot in due {
            if self.rows.last(slot).is_some_and(|(entry, _)| is_expired(entry)) {
                self.remove(slot);
                continue;
            }
            while let Some((entry, count)) = self.rows.first(slot)
                && is_expired(entry)
            {
                self.rows.add(slot, &Blob::new(entry), -count);
            }
            self.keys.mark_dirty(slot);
            self.schedule(slot)?;
        }
        Ok(())
    }

    fn load(&mut self, records: &[StateRecord]) -> Result<()> {
        for record in records {
            let (slot, _) = self.keys.insert_record(record)?;
            self.rows.restore(slot, &record.entries)?;
            self.schedule(slot)?;
            self.keys.mark_loaded(slot);
        }
        Ok(())
    }

    pub fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let records = self.keys.restore(state, if self.side == 0 { "left " } else { "right " })?;
        self.load(&records)?;
        self.keys.end_restore();
        Ok(())
    }

    pub fn evict(&mut self) -> Result<()> {
        self.rows.evict(&mut self.keys)
    }

    pub fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.rows.save_dirty(&mut self.keys, step)
    }

    pub fn size_in_bytes(&self) -> usize {
        self.keys.size_in_bytes() + self.rows.size_in_bytes(self.keys.len())
    }
}
