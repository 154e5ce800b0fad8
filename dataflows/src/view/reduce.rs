//! `GROUP BY`, and so also `DISTINCT` and windows.
//!
//! No result is kept. A tick computes the old results of the groups that it changes, applies its changes, computes the
//! new results, and emits those that differ. A result that does not fit its type is a failure until it does.
//! The changes are applied as they arrive, so a tick takes memory for the groups that it changes, and not for its rows.
//!
//! Section 0 of a group's saved state is its row count and then its accumulators. Each aggregator that has multisets
//! saves them in a further section.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_schema::{DataType, SchemaRef};
use arrow_select::concat::concat;
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, select_rows};
use ticklane_core::codec::{Encoded, decode, encode};
use ticklane_core::expr::Compiler;
use ticklane_core::message::write_msgpack;
use ticklane_core::placement::WorkerPlacement;
use ticklane_core::schema::{bisect_errors, value_sizes};
use ticklane_core::{Result, Timestamp, bail, plan};
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use super::accumulators::decode_next;
use super::aggregator::{Aggregator, AggregatorFactory};
use super::emit::{BATCH_ROWS_MAX, add_rows, bounded_chunks, data_types, emit_failures};
use super::keys::{KeyTable, clock, key_group_of};
use super::sessions::{SessionMove, Sessions};
use crate::operator::{Inputs, Operator, OperatorContext};

/// The groups, and which of them this tick has changed.
struct Groups {
    keys: KeyTable,
    /// For each slot, `UNCHANGED`, `CHANGED`, or the index of its old result once that is known.
    marks: Vec<u32>,
    /// The changed groups that existed before this tick.
    updated: Vec<Slot>,
    /// The groups that this tick has created.
    created: Vec<Slot>,
}

impl Groups {
    const UNCHANGED: u32 = u32::MAX;
    const CHANGED: u32 = u32::MAX - 1;

    #[inline]
    fn mark_changed(&mut self, slot: Slot, is_new: bool) {
        if slot as usize >= self.marks.len() {
            self.marks.resize(slot as usize + 1, Self::UNCHANGED);
        }
        if self.marks[slot as usize] != Self::UNCHANGED {
            return;
        }
        self.marks[slot as usize] = Self::CHANGED;
        self.keys.mark_dirty(slot);
        if is_new {
            self.created.push(slot);
        } else {
            self.updated.push(slot);
        }
    }

    /// The slot of a group that is about to change.
    #[inline]
    fn slot_to_change(&mut self, key: &[u8]) -> Slot {
        let (slot, is_new) = self.keys.find_or_insert(key);
        self.mark_changed(slot, is_new);
        slot
    }
}

/// The aggregates of some groups.
#[derive(Default)]
struct Results {
    slots: Vec<Slot>,
    columns: Vec<ArrayRef>,
}

impl Results {
    fn concat(mut parts: Vec<Self>) -> Result<Self> {
        parts.retain(|part| !part.slots.is_empty());
        if parts.len() <= 1 {
            return Ok(parts.pop().unwrap_or_default());
        }
        let column =
            |number: usize| concat(&parts.iter().map(|part| part.columns[number].as_ref()).collect::<Vec<_>>());
        Ok(Self {
            slots: parts.iter().flat_map(|part| &part.slots).copied().collect(),
            columns: (0..parts[0].columns.len()).map(column).collect::<Result<_, _>>()?,
        })
    }
}

/// How many batches are applied between two chances to yield.
const BATCHES_PER_STEP: usize = 32;

pub(super) struct Reduce {
    plan: plan::Reduce,
    output: SchemaRef,
    key_schema: SchemaRef,
    key_types: Vec<DataType>,
    /// Whether there are no keys, and the one group is this worker's. That group exists even with no rows.
    has_global_group: bool,
    /// The tick that creates the view, and so the global group.
    created: Option<Timestamp>,
    groups: Groups,
    /// The results that the updated groups had before this tick.
    old_results: Vec<Results>,
    sessions: Option<Sessions>,
    /// How many rows each slot has.
    row_counts: Vec<i64>,
    aggregators: Vec<Aggregator>,
    aggregator_factory: AggregatorFactory,
    /// The indices of the aggregators that have multisets, in the order of their sections.
    with_multisets: Vec<usize>,
}

impl Reduce {
    pub fn new(
        plan: &plan::Reduce,
        input: &SchemaRef,
        output: &SchemaRef,
        WorkerPlacement { worker, layout }: WorkerPlacement,
        created: Option<Timestamp>,
        compiler: &dyn Compiler,
    ) -> Result<Self> {
        let mut key_types = data_types(output);
        let result_types = key_types.split_off(plan.keys);
        let aggregator_factory = AggregatorFactory::new(plan, &data_types(input), &result_types, compiler)?;
        let mut aggregators = aggregator_factory.empty();
        let with_multisets: Vec<_> =
            (0..aggregators.len()).filter(|&index| aggregators[index].multisets().is_some()).collect();
        // A session's key ends in its start and its end, which rows are not routed by.
        let partition_types = || key_types[..plan.keys - 2].to_vec();
        let sessions = plan.session_gap.map(|gap| Sessions::new(gap, partition_types()));
        let sections = 0..1 + with_multisets.len() as u16;
        let keys = KeyTable::new(layout.key_groups, sections, sessions.is_some().then(partition_types));
        Ok(Self {
            plan: plan.clone(),
            output: output.clone(),
            key_schema: Arc::new(output.project(&(0..plan.keys).collect::<Vec<_>>())?),
            key_types,
            has_global_group: plan.keys == 0 && layout.worker_of_group(key_group_of(&[], layout.key_groups)) == worker,
            created,
            groups: Groups { keys, marks: Vec::new(), updated: Vec::new(), created: Vec::new() },
            old_results: Vec::new(),
            sessions,
            row_counts: Vec::new(),
            aggregators,
            aggregator_factory,
            with_multisets,
        })
    }

    /// Makes room in all columns for every slot.
    fn grow(&mut self) {
        let slots = self.groups.keys.slot_count();
        self.row_counts.resize(slots, 0);
        for aggregator in &mut self.aggregators {
            aggregator.grow(slots);
        }
    }

    fn key_columns(&self, slots: &[Slot]) -> Result<Vec<ArrayRef>> {
        decode(&self.key_types, &mut slots.iter().map(|&slot| self.groups.keys.key(slot)).collect::<Vec<_>>())
    }

    /// The results of these groups. A group that has none is emitted as a failure with this difference.
    fn results(&self, slots: &[Slot], diff: i64, cx: &mut OperatorContext<'_>) -> Result<Results> {
        let outcome = bisect_errors(slots.len(), |range| {
            let finish = |aggregator: &Aggregator| aggregator.finish(&slots[range.clone()], &self.row_counts);
            self.aggregators.iter().map(finish).collect::<Result<Vec<_>>>()
        });
        if !outcome.bad.is_empty() {
            let failed: Vec<_> = outcome.bad.iter().map(|(index, _)| slots[*index]).collect();
            let keys = ChangeBatch::unordered(&self.key_schema, self.key_columns(&failed)?, vec![diff; failed.len()])?;
            let errors: Vec<_> = outcome.bad.into_iter().map(|(_, error)| error).enumerate().collect();
            emit_failures(&keys, &errors, cx)?;
        }
        let parts = outcome.good.into_iter().map(|(range, columns)| Results { slots: slots[range].to_vec(), columns });
        Results::concat(parts.collect())
    }

    /// Emits the results with these ascending indices.
    fn emit(&self, results: Results, indices: Vec<u32>, diff: i64, cx: &mut OperatorContext<'_>) -> Result<()> {
        let slots: Vec<_> = indices.iter().map(|&index| results.slots[index as usize]).collect();
        let values = select_rows(&results.columns, indices)?;
        let mut start = 0;
        let mut sizes: Vec<_> = slots.iter().map(|&slot| self.groups.keys.key(slot).len()).collect();
        for column in values.iter().filter(|column| !column.data_type().is_primitive()) {
            sizes.iter_mut().zip(value_sizes(column)).for_each(|(size, more)| *size += more);
        }
        for chunk in bounded_chunks(&sizes, |&size| size) {
            let mut columns = self.key_columns(&slots[start..start + chunk.len()])?;
            columns.extend(values.iter().map(|column| column.slice(start, chunk.len())));
            cx.emit(ChangeBatch::unordered(&self.output, columns, vec![diff; chunk.len()])?);
            start += chunk.len();
        }
        Ok(())
    }

    /// Retracts the old results and emits the new, apart from those that are equal.
    fn emit_difference(&mut self, old: Results, new: Results, cx: &mut OperatorContext<'_>) -> Result<()> {
        let old_values = encode(&old.columns, old.slots.len())?;
        let new_values = if old.slots.is_empty() { Encoded::default() } else { encode(&new.columns, new.slots.len())? };
        for (index, &slot) in (0..).zip(&old.slots) {
            self.groups.marks[slot as usize] = index;
        }
        let mut is_unchanged = vec![false; old.slots.len()];
        let mut added = Vec::new();
        for (index, &slot) in new.slots.iter().enumerate() {
            let mark = self.groups.marks[slot as usize];
            if mark != Groups::CHANGED && old_values.get(mark as usize) == new_values.get(index) {
                is_unchanged[mark as usize] = true;
            } else {
                added.push(index as u32);
            }
        }
        let retracted = (0..is_unchanged.len() as u32).filter(|&index| !is_unchanged[index as usize]).collect();
        self.emit(old, retracted, -1, cx)?;
        self.emit(new, added, 1, cx)
    }

    fn remove(&mut self, slot: Slot) -> Result<()> {
        if let Some(sessions) = &mut self.sessions {
            sessions.forget(self.groups.keys.key(slot), slot)?;
        }
        self.groups.keys.remove(slot);
        self.row_counts[slot as usize] = 0;
        for aggregator in &mut self.aggregators {
            aggregator.reset(slot);
        }
        Ok(())
    }

    /// The slot of each row of each batch. All are marked as changed, as are the sessions that `moves` gets.
    fn assign_slots(&mut self, batches: &[ChangeBatch], moves: &mut Vec<SessionMove>) -> Result<Vec<Vec<Slot>>> {
        let groups = &mut self.groups;
        let Some(sessions) = &mut self.sessions else {
            let slots_of = |batch: &ChangeBatch| {
                let keys = encode(&batch.columns()[..self.plan.keys], batch.len())?;
                Ok(keys.iter().map(|key| groups.slot_to_change(key)).collect())
            };
            return batches.iter().map(slots_of).collect();
        };
        let slots = sessions.assign(batches, moves, |key| groups.slot_to_change(key))?;
        for session in moves {
            groups.mark_changed(session.from, false);
        }
        // A session that has neither grown nor moved is not looked up again.
        for &slot in slots.iter().flatten() {
            groups.mark_changed(slot, false);
        }
        Ok(slots)
    }

    fn move_sessions(&mut self, moves: Vec<SessionMove>) -> Result<()> {
        let mut scratch = Vec::new();
        for SessionMove { from, into } in moves {
            let is_empty = self.row_counts[into as usize] == 0;
            for aggregator in &mut self.aggregators {
                aggregator.merge(into, from, is_empty, &mut scratch)?;
            }
            self.row_counts[into as usize] += std::mem::take(&mut self.row_counts[from as usize]);
        }
        Ok(())
    }

    fn emits_updates(&self) -> bool {
        !self.plan.cleanup.as_ref().is_some_and(|cleanup| cleanup.emits_on_close)
    }

    /// Takes the results of the updated groups from this index on, which are about to change for the first time.
    fn take_old_results(&mut self, first_updated: usize, cx: &mut OperatorContext<'_>) -> Result<()> {
        self.grow();
        let updated = std::mem::take(&mut self.groups.updated);
        self.save(SaveStep::Slots(&updated[first_updated..]))?;
        self.groups.updated = updated;
        if self.emits_updates() {
            let old = self.results(&self.groups.updated[first_updated..], -1, cx)?;
            self.old_results.push(old);
        }
        Ok(())
    }

    /// Applies what the workers have [added up](super::partial_reduce) themselves.
    fn apply_totals(&mut self, totals: &ChangeBatch, cx: &mut OperatorContext<'_>) -> Result<()> {
        let [keys, accumulators] = [0, 1].map(|column| totals.columns()[column].as_binary::<i32>());
        self.fetch(keys.iter().flatten())?;
        let updated_before = self.groups.updated.len();
        let slots: Vec<_> = keys.iter().flatten().map(|key| self.groups.slot_to_change(key)).collect();
        self.take_old_results(updated_before, cx)?;
        for (row, slot) in slots.into_iter().enumerate() {
            self.add_total(slot, totals.diff(row), accumulators.value(row))?;
        }
        Ok(())
    }

    fn add_total(&mut self, slot: Slot, row_count: i64, mut accumulators: &[u8]) -> Result<()> {
        add_rows(&mut self.row_counts[slot as usize], row_count)?;
        for accumulator in self.aggregators.iter_mut().filter_map(Aggregator::accumulator) {
            accumulator.read(slot, &mut accumulators)?;
        }
        Ok(())
    }

    /// Applies some of a tick's changes.
    fn apply(&mut self, batches: &[ChangeBatch], cx: &mut OperatorContext<'_>) -> Result<()> {
        if self.groups.keys.has_cold_keys() {
            let routed_by = self.plan.keys - if self.sessions.is_some() { 2 } else { 0 };
            let keys = batches.iter().map(|batch| encode(&batch.columns()[..routed_by], batch.len()));
            self.fetch(keys.collect::<Result<Vec<_>>>()?.iter().flat_map(Encoded::iter))?;
        }
        let updated_before = self.groups.updated.len();
        let mut moves = Vec::new();
        let slots = self.assign_slots(batches, &mut moves)?;
        self.take_old_results(updated_before, cx)?;
        self.move_sessions(moves)?;
        for (batch, slots) in batches.iter().zip(&slots) {
            let diffs = batch.diffs();
            for (&slot, diff) in slots.iter().zip(&diffs) {
                add_rows(&mut self.row_counts[slot as usize], *diff)?;
            }
            for aggregator in &mut self.aggregators {
                aggregator.update(slots, batch.columns(), &diffs)?;
            }
        }
        Ok(())
    }

    /// Emits what the tick has changed, and frees the groups that it has emptied.
    fn end_tick(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        let updated = std::mem::take(&mut self.groups.updated);
        let created = std::mem::take(&mut self.groups.created);
        let old = Results::concat(std::mem::take(&mut self.old_results))?;
        if updated.is_empty() && created.is_empty() {
            return Ok(());
        }
        let exists = |slot: &Slot| self.row_counts[*slot as usize] != 0 || self.has_global_group;
        let (remaining, emptied): (Vec<Slot>, Vec<Slot>) = updated.iter().chain(&created).copied().partition(exists);
        if self.emits_updates() {
            let new = self.results(&remaining, 1, cx)?;
            self.emit_difference(old, new, cx)?;
        }
        for &slot in &created {
            self.groups.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
        }
        for &slot in updated.iter().chain(&created) {
            self.groups.marks[slot as usize] = Groups::UNCHANGED;
        }
        emptied.into_iter().try_for_each(|slot| self.remove(slot))
    }

    /// Frees the groups that can no longer change. If results are emitted on close, it emits them first.
    fn fire_timers(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some(cleanup) = &self.plan.cleanup else { return Ok(()) };
        let (clock, emits_on_close) = (clock(cx.tick, &cleanup.streams), cleanup.emits_on_close);
        loop {
            let closed = self.groups.keys.pop_due(clock);
            self.save(SaveStep::Slots(&closed))?;
            if emits_on_close {
                let results = self.results(&closed, 1, cx)?;
                let all = (0..results.slots.len() as u32).collect();
                self.emit(results, all, 1, cx)?;
            }
            closed.into_iter().try_for_each(|slot| self.remove(slot))?;
            let Some(keys) = self.groups.keys.take_stored_timers(clock)? else { return Ok(()) };
            self.fetch(keys.iter().map(|key| &key[..]))?;
            self.groups.keys.renew_timers(&keys);
        }
    }

    /// Loads those of these groups that are not in memory. Sessions are loaded a partition at a time.
    fn fetch<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let unloaded =
            keys.filter(|key| !self.sessions.as_ref().is_some_and(|sessions| sessions.has_partition_of(key)));
        let records = self.groups.keys.fetch(unloaded)?;
        self.load(&records)
    }

    fn load(&mut self, records: &[StateRecord]) -> Result<()> {
        for record in records {
            let (slot, section) = self.groups.keys.insert_record(record)?;
            self.grow();
            if section == 0 {
                self.load_accumulators(slot, record)?;
            } else if let Some(multisets) = self.aggregators[self.with_multisets[usize::from(section) - 1]].multisets()
            {
                multisets.restore(slot, &record.entries)?;
            }
            self.groups.keys.mark_loaded(slot);
        }
        Ok(())
    }

    /// Loads section 0 of a group.
    fn load_accumulators(&mut self, slot: Slot, record: &StateRecord) -> Result<()> {
        let [(_, bytes)] = &record.entries[..] else { bail!(Damaged, "a group's saved totals are missing") };
        let mut bytes = &bytes[..];
        let row_count = decode_next(&mut bytes)?;
        self.add_total(slot, row_count, bytes)?;
        self.groups.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
        if let Some(sessions) = &mut self.sessions {
            sessions.restore(self.groups.keys.key(slot), slot)?;
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for Reduce {
    async fn process(&mut self, mut inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let batches = inputs.take_batches(0)?;
        let totals = inputs.batches()?;
        if self.has_global_group && self.created == Some(cx.tick.time) {
            self.groups.slot_to_change(&[]);
            self.grow();
        }
        let step = if self.folds_input() { BATCHES_PER_STEP } else { usize::MAX };
        for batches in batches.chunks(step) {
            self.apply(batches, cx)?;
            cx.yield_if_due().await;
        }
        for totals in totals {
            self.apply_totals(&totals, cx)?;
            cx.yield_if_due().await;
        }
        if cx.ends_tick {
            self.end_tick(cx)?;
            self.fire_timers(cx)?;
        }
        Ok(())
    }

    async fn output_again(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        if !self.emits_updates() {
            return Ok(());
        }
        for keys in self.groups.keys.restored_keys(|bytes| cx.check_bytes(bytes))?.chunks(BATCH_ROWS_MAX) {
            self.fetch(keys.iter().map(|key| &key[..]))?;
            let slots: Vec<_> = keys.iter().filter_map(|key| self.groups.keys.find(key)).collect();
            let results = self.results(&slots, 1, cx)?;
            let all = (0..results.slots.len() as u32).collect();
            self.emit(results, all, 1, cx)?;
            cx.yield_if_due().await;
        }
        Ok(())
    }

    /// Sessions merge, and so are assigned for all of a tick's rows at once.
    fn folds_input(&self) -> bool {
        self.sessions.is_none()
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let records = self.groups.keys.restore(state, "")?;
        self.load(&records)?;
        self.groups.keys.end_restore();
        Ok(())
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        // The groups that a tick has changed are needed at its end.
        if !self.groups.updated.is_empty() || !self.groups.created.is_empty() {
            return Ok(());
        }
        self.save(SaveStep::All)?;
        self.aggregators = self.aggregator_factory.empty();
        (self.groups.marks, self.row_counts) = (Vec::new(), Vec::new());
        self.sessions.iter_mut().for_each(Sessions::clear);
        self.groups.keys.evict()
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        let mut bytes = Vec::new();
        self.groups.keys.save(step, |record, delta| {
            let section = usize::from(record.section);
            if section == 0 {
                bytes.clear();
                write_msgpack(&self.row_counts[record.slot as usize], &mut bytes)?;
                for accumulator in self.aggregators.iter_mut().filter_map(Aggregator::accumulator) {
                    accumulator.write(record.slot, &mut bytes)?;
                }
                delta.replace(record.group, record.key, &bytes);
            } else if let Some(multisets) = self.aggregators[self.with_multisets[section - 1]].multisets() {
                multisets.save(record, delta);
            }
            Ok(())
        })
    }

    fn size_in_bytes(&self) -> usize {
        let groups = self.groups.keys.len();
        let marks_and_counts = groups * (size_of::<u32>() + size_of::<i64>());
        let aggregators: usize = self.aggregators.iter().map(|aggregator| aggregator.size_in_bytes(groups)).sum();
        let sessions = self.sessions.as_ref().map_or(0, Sessions::size_in_bytes);
        self.groups.keys.size_in_bytes() + marks_and_counts + aggregators + sessions
    }
}
