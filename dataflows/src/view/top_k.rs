//! The first rows of each key: `ORDER BY … LIMIT`, and filters on `row_number()` or `rank()`.
//!
//! A key's rows are in a sorted multiset, of which a tick reads only as many as are wanted.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::UInt64Array;
use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use hashbrown::HashMap;
use ticklane_core::batch::{ChangeBatch, select_rows};
use ticklane_core::codec::{Encoded, decode, encode, encode_sorted};
use ticklane_core::plan::Ranking;
use ticklane_core::{Result, Timestamp, plan};
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use super::blob::Blob;
use super::emit::{BATCH_ROWS_MAX, bounded_chunks, data_types};
use super::keys::{KeyTable, clock};
use super::multisets::Multisets;
use super::sorted_entry::{sort_key_of, split_entry, write_entry};
use crate::operator::{Inputs, Operator, OperatorContext};

/// A row of the result. Its rank is 0 unless ranks are emitted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RankedRow<'a> {
    slot: Slot,
    entry: &'a [u8],
    rank: u64,
}

/// The keys that this tick has changed, with the results that they had before it.
#[derive(Default)]
struct ChangedKeys {
    /// Each key's slot, and the indices of its old results.
    slots: Vec<(Slot, Range<usize>)>,
    entries: Encoded,
    /// For each entry, its rank and its count.
    ranks: Vec<(u64, i64)>,
}

pub(super) struct TopK {
    plan: plan::TopK,
    output: SchemaRef,
    key_types: Vec<DataType>,
    /// The types of the columns that are neither key nor sorted by.
    other_types: Vec<DataType>,
    keys: KeyTable,
    rows: Multisets,
    /// For each slot, whether it is in this tick's [`ChangedKeys`].
    is_changed: Vec<bool>,
}

impl TopK {
    pub fn new(plan: &plan::TopK, input: &SchemaRef, output: &SchemaRef, key_groups: usize) -> Self {
        let types = data_types(input);
        Self {
            plan: plan.clone(),
            output: output.clone(),
            key_types: types[..plan.keys].to_vec(),
            other_types: types[plan.keys..types.len() - plan.order.len()].to_vec(),
            keys: KeyTable::new(key_groups, 0..1, None),
            rows: Multisets::sorted(),
            is_changed: Vec::new(),
        }
    }

    /// Calls `visit` with each row of a key's result, and its count.
    ///
    /// Returns how many entries have a rank that is not past the last.
    fn visit_result<'a>(&'a self, slot: Slot, mut visit: impl FnMut(RankedRow<'a>, i64)) -> usize {
        let plan::TopK { ranking, skip, last, outputs_rank: gives_rank, .. } = self.plan;
        let mut rows_so_far = 0;
        let mut rank = 0;
        let mut previous_sort_key = None;
        for (index, (entry, count)) in self.rows.iter(slot).enumerate() {
            // After a reset of a watermark, a window function upstream can retract a row that has been freed here.
            if count < 0 {
                continue;
            }
            let sort_key = Some(sort_key_of(entry));
            let is_tie = previous_sort_key == sort_key;
            previous_sort_key = sort_key;
            rank = match ranking {
                Ranking::Rank | Ranking::DenseRank if is_tie => rank,
                Ranking::DenseRank => rank + 1,
                Ranking::Rank | Ranking::RowNumber => rows_so_far + 1,
            };
            if rank > last {
                return index;
            }
            rows_so_far += count as u64;
            let ranked = |rank| RankedRow { slot, entry, rank: if gives_rank { rank } else { 0 } };
            let row_numbers = rank.max(skip.saturating_add(1))..rows_so_far.min(last) + 1;
            match ranking {
                Ranking::RowNumber if gives_rank => {
                    for number in row_numbers {
                        visit(ranked(number), 1);
                    }
                }
                Ranking::RowNumber if !row_numbers.is_empty() => {
                    visit(ranked(rank), (row_numbers.end - row_numbers.start) as i64);
                }
                Ranking::Rank | Ranking::DenseRank if rank > skip => visit(ranked(rank), count),
                _ => {}
            }
        }
        self.rows.len(slot)
    }

    /// Whether a row with this sort key can never be among the first.
    #[inline]
    fn is_outranked(&self, slot: Slot, sort_key: &[u8]) -> bool {
        let is_full = self.plan.ranking != Ranking::DenseRank && self.rows.len(slot) as u64 >= self.plan.last;
        self.plan.appends_only && is_full && self.rows.last(slot).is_some_and(|(last, _)| sort_key > sort_key_of(last))
    }

    /// Whether results are emitted as they change, and not only on close.
    fn emits_updates(&self) -> bool {
        !self.plan.cleanup.as_ref().is_some_and(|cleanup| cleanup.emits_on_close)
    }

    fn find_or_insert(&mut self, key: &[u8]) -> Result<Slot> {
        let (slot, is_new) = self.keys.find_or_insert(key);
        if is_new {
            self.rows.grow(self.keys.slot_count());
            self.is_changed.resize(self.keys.slot_count(), false);
            self.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
        }
        Ok(slot)
    }

    fn remove(&mut self, slot: Slot) {
        self.keys.remove(slot);
        self.rows.reset(slot);
    }

    /// The numbers of the rows that may be among the first. The others need not even be encoded.
    fn candidates(&self, slots: &[Slot], sort_keys: &Encoded) -> Vec<u32> {
        let mut rows: Vec<_> = (0..slots.len() as u32).collect();
        if self.plan.appends_only && self.plan.last == 1 {
            let mut best = HashMap::new();
            for (&slot, sort_key) in slots.iter().zip(sort_keys.iter()) {
                best.entry(slot).and_modify(|best| *best = sort_key.min(*best)).or_insert(sort_key);
            }
            rows.retain(|&row| best[&slots[row as usize]] == sort_keys.get(row as usize));
        }
        rows.retain(|&row| !self.is_outranked(slots[row as usize], sort_keys.get(row as usize)));
        rows
    }

    /// Records a key's result before its first change in this tick.
    fn mark_changed(&mut self, slot: Slot, changed: &mut ChangedKeys) {
        self.is_changed[slot as usize] = true;
        self.keys.mark_dirty(slot);
        let start = changed.ranks.len();
        if self.emits_updates() {
            self.visit_result(slot, |row, count| {
                changed.entries.push(row.entry);
                changed.ranks.push((row.rank, count));
            });
        }
        changed.slots.push((slot, start..changed.ranks.len()));
    }

    fn apply(&mut self, batch: &ChangeBatch, changed: &mut ChangedKeys) -> Result<()> {
        let (key_columns, rest) = batch.columns().split_at(self.plan.keys);
        let (other_columns, sort_columns) = rest.split_at(self.other_types.len());
        let keys = encode(key_columns, batch.len())?;
        self.load(&self.keys.fetch(keys.iter())?)?;
        let sort_keys = encode_sorted(sort_columns, &self.plan.order, batch.len())?;
        let slots = keys.iter().map(|key| self.find_or_insert(key)).collect::<Result<Vec<_>>>()?;
        self.save(SaveStep::Slots(&slots))?;
        let rows = self.candidates(&slots, &sort_keys);
        let others = encode(&select_rows(other_columns, rows.clone())?, rows.len())?;
        let mut entry = Vec::new();
        for (row, others) in rows.into_iter().map(|row| row as usize).zip(others.iter()) {
            let slot = slots[row];
            let sort_key = sort_keys.get(row);
            if self.is_outranked(slot, sort_key) {
                continue;
            }
            if !self.is_changed[slot as usize] {
                self.mark_changed(slot, changed);
            }
            entry.clear();
            write_entry(sort_key, others, &mut entry);
            self.rows.add(slot, &entry, batch.diff(row));
        }
        Ok(())
    }

    fn emit(&self, changes: &[(RankedRow<'_>, i64)], cx: &mut OperatorContext<'_>) -> Result<()> {
        for chunk in bounded_chunks(changes, |(row, _)| self.keys.key(row.slot).len() + row.entry.len()) {
            let mut keys: Vec<_> = chunk.iter().map(|(row, _)| self.keys.key(row.slot)).collect();
            let mut others: Vec<_> = chunk.iter().map(|(row, _)| split_entry(row.entry).1).collect();
            let mut columns = decode(&self.key_types, &mut keys)?;
            columns.extend(decode(&self.other_types, &mut others)?);
            if self.plan.outputs_rank {
                columns.push(Arc::new(UInt64Array::from_iter_values(chunk.iter().map(|(row, _)| row.rank))));
            }
            let diffs: Vec<_> = chunk.iter().map(|&(_, diff)| diff).collect();
            cx.emit(ChangeBatch::unordered(&self.output, columns, diffs)?);
        }
        Ok(())
    }

    /// Emits the whole results of some keys.
    fn emit_results(&self, slots: impl Iterator<Item = Slot>, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut results = Vec::new();
        for slot in slots {
            self.visit_result(slot, |row, count| results.push((row, count)));
        }
        self.emit(&results, cx)
    }

    /// Emits how the results of the changed keys differ. Returns how many entries each of them needs for its result.
    fn emit_difference(&self, changed: &ChangedKeys, cx: &mut OperatorContext<'_>) -> Result<Vec<usize>> {
        let mut needed = Vec::with_capacity(changed.slots.len());
        let mut all = Vec::new();
        let mut of_key = Vec::new();
        for (slot, old) in &changed.slots {
            for index in old.clone() {
                let (rank, count) = changed.ranks[index];
                of_key.push((RankedRow { slot: *slot, entry: changed.entries.get(index), rank }, -count));
            }
            needed.push(self.visit_result(*slot, |row, count| of_key.push((row, count))));
            if self.emits_updates() {
                consolidate(&mut of_key);
                all.append(&mut of_key);
            }
            of_key.clear();
        }
        self.emit(&all, cx)?;
        Ok(needed)
    }

    /// Drops the entries past the first `needed` if none of them can come back, and the key if it has no rows.
    fn trim(&mut self, slot: Slot, needed: usize) {
        while self.plan.appends_only
            && self.rows.len(slot) > needed
            && let Some((entry, count)) = self.rows.last(slot)
        {
            self.rows.add(slot, &Blob::new(entry), -count);
        }
        if self.rows.len(slot) == 0 {
            self.remove(slot);
        }
    }

    /// Frees the keys that can no longer change. If results are emitted on close, it emits them first.
    fn fire_timers(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some(cleanup) = &self.plan.cleanup else { return Ok(()) };
        let (clock, emits_on_close) = (clock(cx.tick, &cleanup.streams), cleanup.emits_on_close);
        loop {
            let closed = self.keys.pop_due(clock);
            self.save(SaveStep::Slots(&closed))?;
            if emits_on_close {
                self.emit_results(closed.iter().copied(), cx)?;
            }
            for slot in closed {
                self.remove(slot);
            }
            let Some(keys) = self.keys.take_stored_timers(clock)? else { return Ok(()) };
            self.load(&self.keys.fetch(keys.iter().map(|key| &key[..]))?)?;
            self.keys.renew_timers(&keys);
        }
    }

    fn load(&mut self, records: &[StateRecord]) -> Result<()> {
        for record in records {
            let (slot, _) = self.keys.insert_record(record)?;
            self.rows.restore(slot, &record.entries)?;
            self.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
            self.keys.mark_loaded(slot);
        }
        self.is_changed.resize(self.keys.slot_count(), false);
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for TopK {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut changed = ChangedKeys::default();
        for batch in inputs.batches()? {
            self.apply(&batch, &mut changed)?;
        }
        let needed = self.emit_difference(&changed, cx)?;
        for (&(slot, _), needed) in changed.slots.iter().zip(needed) {
            self.is_changed[slot as usize] = false;
            self.trim(slot, needed);
        }
        self.fire_timers(cx)
    }

    async fn output_again(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        if !self.emits_updates() {
            return Ok(());
        }
        for keys in self.keys.restored_keys(|bytes| cx.check_bytes(bytes))?.chunks(BATCH_ROWS_MAX) {
            self.load(&self.keys.fetch(keys.iter().map(|key| &key[..]))?)?;
            self.emit_results(keys.iter().filter_map(|key| self.keys.find(key)), cx)?;
            cx.yield_if_due().await;
        }
        Ok(())
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let records = self.keys.restore(state, "")?;
        self.load(&records)?;
        self.keys.end_restore();
        Ok(())
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.is_changed = Vec::new();
        self.rows.evict(&mut self.keys)
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.rows.save_dirty(&mut self.keys, step)
    }

    fn size_in_bytes(&self) -> usize {
        self.keys.size_in_bytes() + self.rows.size_in_bytes(self.keys.len())
    }
}
