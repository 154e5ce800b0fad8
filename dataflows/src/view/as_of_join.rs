//! The as-of join: each left row with the last right row of its key that is not after it in time.
//!
//! A key's rows of both sides are in one sorted multiset: first the left rows by time, and then the right rows. A left change
//! seeks its match. A right change reaches only the left rows from its own time up to that of the next right row.
//!
//! If both times are event times, the watermark frees the left rows, and all right rows before it but the last.

use arrow_array::new_null_array;
use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{Encoded, encode, encode_sorted, read_time, write_time};
use ticklane_core::plan::SortOrder;
use ticklane_core::{Result, Timestamp, plan};
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use super::blob::Blob;
use super::emit::{PendingRows, data_types};
use super::keys::{KeyTable, clock};
use super::multisets::Multisets;
use super::sorted_entry::{sort_key_of, split_entry, write_entry};
use crate::operator::{Inputs, Operator, OperatorContext};

/// The first byte of the sort key of an entry. Its encoded time follows.
const LEFT: u8 = 0;
const RIGHT: u8 = 1;

/// A place among the entries of one side: just before all with an encoded time, or just after them.
fn position(side: u8, time: &[u8], is_after: bool) -> Position {
    let mut position = Position::from_slice(&[side]);
    position.extend_from_slice(time);
    // What follows a time in an entry starts with a tag or a length, and so is less.
    position.extend(is_after.then_some(u8::MAX));
    position
}

type Position = smallvec::SmallVec<[u8; 24]>;

fn time_of(entry: &[u8]) -> &[u8] {
    &sort_key_of(entry)[1..]
}

fn columns_of(entry: &[u8]) -> &[u8] {
    split_entry(entry).1
}

pub(super) struct AsOfJoin {
    plan: plan::AsOfJoin,
    output: SchemaRef,
    /// The encoded right row of a left row that has no match.
    nulls: Vec<u8>,
    /// Each key's timer is when the watermark can next free one of its rows.
    keys: KeyTable,
    rows: Multisets,
}

impl AsOfJoin {
    pub fn new(plan: &plan::AsOfJoin, left: &SchemaRef, output: &SchemaRef, key_groups: usize) -> Result<Self> {
        let right_types: Vec<DataType> = data_types(output).split_off(left.fields().len() - 1);
        let nulls: Vec<_> = right_types.iter().map(|data_type| new_null_array(data_type, 1)).collect();
        Ok(Self {
            plan: plan.clone(),
            output: output.clone(),
            nulls: encode(&nulls, 1)?.bytes,
            keys: KeyTable::new(key_groups, 0..1, None),
            rows: Multisets::sorted(),
        })
    }

    /// The slot and the entry of each row of a batch. Their keys are then in memory.
    fn prepare(&mut self, side: u8, batch: &ChangeBatch) -> Result<(Vec<Slot>, Encoded)> {
        let (key_columns, rest) = batch.columns().split_at(self.plan.keys);
        let (other_columns, time_column) = rest.split_at(rest.len() - 1);
        let keys = encode(key_columns, batch.len())?;
        self.load(&self.keys.fetch(keys.iter())?)?;
        let slots: Vec<_> = keys.iter().map(|key| self.keys.find_or_insert(key).0).collect();
        self.rows.grow(self.keys.slot_count());
        self.save(SaveStep::Slots(&slots))?;
        // A left row with no time then comes before all right rows, and so matches none.
        let order = SortOrder { descending: self.plan.looks_forward, nulls_first: true };
        let times = encode_sorted(time_column, &[order], batch.len())?;
        let mut entries = Encoded::default();
        for (time, others) in times.iter().zip(encode(other_columns, batch.len())?.iter()) {
            write_entry(&position(side, time, false), others, &mut entries.bytes);
            entries.push(&[]);
        }
        Ok((slots, entries))
    }

    /// The columns of the last right row whose time is before this one, or the same if `is_inclusive`.
    fn last_right(&self, slot: Slot, time: &[u8], is_inclusive: bool) -> Option<&[u8]> {
        let (entry, _) = self.rows.before(slot, &position(RIGHT, time, is_inclusive)).next()?;
        (entry[0] == RIGHT).then(|| columns_of(entry))
    }

    fn add_pair(&self, slot: Slot, left: &[u8], right: Option<&[u8]>, diff: i64, pending: &mut PendingRows) {
        let key = self.keys.key(slot);
        match right {
            Some(right) => pending.push(&[key, columns_of(left), key, right], diff),
            None => pending.push(&[key, columns_of(left), &self.nulls], diff),
        }
    }

    fn add_with_match(&self, slot: Slot, left: &[u8], diff: i64, pending: &mut PendingRows) {
        self.add_pair(slot, left, self.last_right(slot, time_of(left), !self.plan.is_strict), diff, pending);
    }

    /// Applies one key's sorted changes, in an order in which a left row changes its match at most twice.
    async fn apply(
        &mut self,
        changes: &[((Slot, &[u8]), i64)],
        pending: &mut PendingRows,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        let (left, right) = changes.split_at(changes.partition_point(|((_, entry), _)| entry[0] == LEFT));
        let in_order = (left.iter().filter(|(_, diff)| *diff < 0))
            .chain(right.iter().rev().filter(|(_, diff)| *diff > 0))
            .chain(right.iter().filter(|(_, diff)| *diff < 0))
            .chain(left.iter().filter(|(_, diff)| *diff > 0));
        for &((slot, entry), diff) in in_order {
            if self.plan.emits_on_close {
                self.rows.add(slot, entry, diff);
            } else if entry[0] == LEFT {
                self.rows.add(slot, entry, diff);
                self.add_with_match(slot, entry, diff, pending);
            } else {
                self.apply_right(slot, entry, diff, pending, cx).await?;
            }
            if pending.is_full() {
                pending.flush(&self.output, cx).await?;
            }
        }
        Ok(())
    }

    async fn apply_right(
        &mut self,
        slot: Slot,
        entry: &[u8],
        diff: i64,
        pending: &mut PendingRows,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        let time = time_of(entry);
        let old = self.last_right(slot, time, true).map(Blob::new);
        self.rows.add(slot, entry, diff);
        let new = self.last_right(slot, time, true);
        if old.as_deref() == new {
            return Ok(());
        }
        let next = self.rows.starting_at(slot, &position(RIGHT, time, true)).next();
        let end = match next {
            Some((next, _)) => position(LEFT, time_of(next), self.plan.is_strict),
            None => position(RIGHT, &[], false),
        };
        let later = self.rows.starting_at(slot, &position(LEFT, time, self.plan.is_strict));
        for (left, count) in later.take_while(|(left, _)| *left < &end[..]) {
            self.add_pair(slot, left, old.as_deref(), -count, pending);
            self.add_pair(slot, left, new, count, pending);
            if pending.is_full() {
                pending.flush(&self.output, cx).await?;
            }
        }
        Ok(())
    }

    /// The next row of each side that the watermark can free, each with the entry whose time must have passed for that.
    fn next_to_free(&self, slot: Slot) -> impl Iterator<Item = ((&[u8], i64), &[u8])> {
        let left = self.rows.first(slot).filter(|(entry, _)| entry[0] == LEFT).map(|left| (left, left.0));
        let mut right = self.rows.starting_at(slot, &[RIGHT]);
        left.into_iter().chain(right.next().zip(right.next().map(|(successor, _)| successor)))
    }

    /// Sets a key's timer, or removes the key if it has no rows.
    fn schedule(&mut self, slot: Slot) -> Result<()> {
        if self.rows.len(slot) == 0 {
            self.keys.remove(slot);
            self.rows.reset(slot);
        } else if let Some(bound) = &self.plan.time_bound {
            let earliest = self.next_to_free(slot).map(|(_, entry)| time_of(entry)).min();
            let earliest = earliest.map_or(Ok(None), |time| read_time(&[], time))?;
            self.keys.set_timer(slot, earliest.map(|time| time.saturating_add(bound.lag)));
        }
        Ok(())
    }

    /// Frees the rows that no change can reach. If results are emitted on close, it emits those of the left rows.
    async fn fire_timers(&mut self, pending: &mut PendingRows, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some(bound) = &self.plan.time_bound else { return Ok(()) };
        let clock = clock(cx.tick, &bound.streams);
        let earliest_change = write_time(clock.saturating_sub(bound.lag));
        loop {
            let due = self.keys.pop_due(clock);
            self.save(SaveStep::Slots(&due))?;
            for slot in due {
                self.keys.mark_dirty(slot);
                while let Some((entry, count)) = self.first_before(slot, &earliest_change) {
                    if self.plan.emits_on_close && entry[0] == LEFT {
                        self.add_with_match(slot, &entry, count, pending);
                    }
                    self.rows.add(slot, &entry, -count);
                    if pending.is_full() {
                        pending.flush(&self.output, cx).await?;
                    }
                }
                self.schedule(slot)?;
            }
            let Some(keys) = self.keys.take_stored_timers(clock)? else { return Ok(()) };
            self.load(&self.keys.fetch(keys.iter().map(|key| &key[..]))?)?;
            self.keys.renew_timers(&keys);
        }
    }

    /// A row that no change from this encoded time on can reach. Left rows come first, as they may need the right ones.
    fn first_before(&self, slot: Slot, time: &[u8]) -> Option<(Blob, i64)> {
        let ((entry, count), _) = self.next_to_free(slot).find(|(_, passed)| time_of(passed) < time)?;
        Some((Blob::new(entry), count))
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
}

#[async_trait(?Send)]
impl Operator for AsOfJoin {
    async fn process(&mut self, mut inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut prepared = Vec::new();
        for side in [LEFT, RIGHT] {
            for batch in inputs.take_batches(side.into())? {
                prepared.push((self.prepare(side, &batch)?, batch.diffs()));
                cx.yield_if_due().await;
            }
        }
        let mut changes = Vec::new();
        for ((slots, entries), diffs) in &prepared {
            changes.extend(slots.iter().copied().zip(entries.iter()).zip(diffs.iter().copied()));
        }
        // This includes a new key whose changes cancel.
        let mut slots: Vec<_> = changes.iter().map(|((slot, _), _)| *slot).collect();
        slots.sort_unstable();
        slots.dedup();
        consolidate(&mut changes);

        let mut pending = PendingRows::default();
        for of_key in changes.chunk_by(|one, other| one.0.0 == other.0.0) {
            self.keys.mark_dirty(of_key[0].0.0);
            self.apply(of_key, &mut pending, cx).await?;
        }
        slots.into_iter().try_for_each(|slot| self.schedule(slot))?;
        self.fire_timers(&mut pending, cx).await?;
        pending.flush(&self.output, cx).await
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let records = self.keys.restore(state, "")?;
        self.load(&records)?;
        self.keys.end_restore();
        Ok(())
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.rows.save_dirty(&mut self.keys, step)
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.rows.evict(&mut self.keys)
    }

    fn size_in_bytes(&self) -> usize {
        self.keys.size_in_bytes() + self.rows.size_in_bytes(self.keys.len())
    }
}
