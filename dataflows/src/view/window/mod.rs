//! Window functions: each row with values that depend on its place among the sorted rows of its partition.
//!
//! A partition's rows are in a sorted multiset, as those of top-k are, and no result is kept. A tick takes a *span* of rows
//! around each change, evaluates the functions on it as it was and as it is, and emits the rows that differ. A span has the rows
//! whose frames reach the change, and all rows in their frames. Results near its edges are wrong, but equally so both times.
//!
//! A frame that starts with the partition would need all rows before the span. So each partition has *totals* of all its rows,
//! and those before a span are the totals less the span.
//!
//! If rows are sorted by event time, no change can come before the watermark. A partition that changes then drops the rows that
//! no later span can have. Section 0 of its saved state is its rows, and section 1 the totals of those that it has dropped.

mod evaluate;
mod frames;
mod spans;
mod totals;

use std::cell::LazyCell;
use std::ops::Range;

use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::Catalog;
use ticklane_core::codec::{Encoded, decode, encode, encode_sorted, write_time};
use ticklane_core::expr::Compiler;
use ticklane_core::{Result, Timestamp, bail, err, plan};
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use self::evaluate::{Cell, Results, evaluate};
use self::spans::{Extent, Spans};
use self::totals::Totals;
use super::blob::Blob;
use super::emit::{PendingRows, data_types, emit_failures};
use super::keys::{KeyTable, clock};
use super::multisets::Multisets;
use super::sorted_entry::{split_entry, write_entry};
use crate::operator::{Inputs, Operator, OperatorContext};

pub(super) struct Window {
    plan: plan::Window,
    output: SchemaRef,
    /// The columns of the output that come from the input.
    row_schema: SchemaRef,
    key_types: Vec<DataType>,
    /// The types of the columns that are neither key nor sorted by.
    other_types: Vec<DataType>,
    keys: KeyTable,
    rows: Multisets,
    extent: Extent,
    totals: Totals,
}

impl Window {
    pub fn new(
        plan: &plan::Window,
        input: &SchemaRef,
        output: &SchemaRef,
        compiler: &dyn Compiler,
        key_groups: usize,
    ) -> Result<Self> {
        let mut row_types = data_types(input);
        row_types.truncate(row_types.len() - plan.order.len());
        let result_types = data_types(output).split_off(row_types.len());
        let extent = Extent::of(&plan.calls);
        let sections = 0..1 + u16::from(extent.has_totals && plan.time_bound.is_some());
        Ok(Self {
            plan: plan.clone(),
            output: output.clone(),
            row_schema: output.project(&(0..row_types.len()).collect::<Vec<_>>())?.into(),
            key_types: row_types[..plan.keys].to_vec(),
            other_types: row_types[plan.keys..].to_vec(),
            keys: KeyTable::new(key_groups, sections, None),
            rows: Multisets::sorted(),
            extent,
            totals: Totals::new(plan, &row_types, &result_types, compiler)?,
        })
    }

    /// Whether results are emitted as they change, and not only on close.
    fn emits_updates(&self) -> bool {
        !self.plan.cleanup.as_ref().is_some_and(|cleanup| cleanup.emits_on_close)
    }

    fn grow(&mut self) {
        self.rows.grow(self.keys.slot_count());
        self.totals.grow(self.keys.slot_count());
    }

    fn remove(&mut self, slot: Slot) {
        self.keys.remove(slot);
        self.rows.reset(slot);
        self.totals.reset(slot);
    }

    /// The slot and the entry of each row of a batch. Their partitions are then in memory.
    fn prepare(&mut self, batch: &ChangeBatch) -> Result<(Vec<Slot>, Encoded)> {
        let (key_columns, rest) = batch.columns().split_at(self.plan.keys);
        let (other_columns, sort_columns) = rest.split_at(self.other_types.len());
        let keys = encode(key_columns, batch.len())?;
        self.load(&self.keys.fetch(keys.iter())?)?;
        let mut slots = Vec::with_capacity(batch.len());
        for key in keys.iter() {
            let (slot, is_new) = self.keys.find_or_insert(key);
            if is_new {
                self.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
            }
            slots.push(slot);
        }
        self.grow();
        self.save(SaveStep::Slots(&slots))?;
        let sort_keys = encode_sorted(sort_columns, &self.plan.order, batch.len())?;
        let mut entries = Encoded::default();
        for (sort_key, others) in sort_keys.iter().zip(encode(other_columns, batch.len())?.iter()) {
            write_entry(sort_key, others, &mut entries.bytes);
            entries.push(&[]);
        }
        Ok((slots, entries))
    }

    /// After a reset of a watermark, a window function upstream can retract a row that has been freed here.
    fn drop_unmatched_retractions(&self, changes: &mut Vec<((Slot, &[u8]), i64)>, catalog: &Catalog) {
        let was_reset = LazyCell::new(|| {
            catalog.collections().filter_map(|it| it.event_time.as_ref()).any(|time| time.state.resets > 0)
        });
        changes.retain_mut(|((slot, entry), diff)| {
            if *diff < 0 {
                let held = self.rows.starting_at(*slot, entry).next().filter(|(next, _)| next == entry);
                let lowest = -held.map_or(0, |(_, count)| count);
                if *diff < lowest && *was_reset {
                    *diff = lowest;
                }
            }
            *diff != 0
        });
    }

    /// Applies the sorted changes to one partition, span by span.
    async fn apply(
        &mut self,
        slot: Slot,
        mut changes: &[(&[u8], i64)],
        spans: &mut Spans,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        self.keys.mark_dirty(slot);
        while !changes.is_empty() {
            let count =
                if self.emits_updates() { spans.add(&self.rows, slot, changes, &self.extent)? } else { changes.len() };
            for &(entry, diff) in &changes[..count] {
                self.rows.add(slot, entry, diff);
            }
            changes = &changes[count..];
            if spans.is_full() {
                self.emit_differences(std::mem::take(spans), cx).await?;
            }
        }
        Ok(())
    }

    /// Emits how the results of each span have changed.
    async fn emit_differences(&mut self, spans: Spans, cx: &mut OperatorContext<'_>) -> Result<()> {
        if spans.list.is_empty() {
            return Ok(());
        }
        let results = evaluate(&self.plan, &mut self.totals, &spans, cx).await?;
        let mut pending = PendingRows::default();
        for span in &spans.list {
            let key = self.keys.key(span.slot);
            let [mut old, mut new] = span.rows.clone();
            for number in span.entries.clone() {
                let row = [key, split_entry(spans.entries.get(number)).1];
                let [old_count, new_count] = spans.counts[number];
                let (mut old_copies, mut new_copies) = (take(&mut old, old_count), take(&mut new, new_count));
                for _ in 0..old_count.max(new_count) {
                    let (old, new) = (old_copies.next(), new_copies.next());
                    if old.zip(new).is_some_and(|(old, new)| results.of(old).eq(results.of(new))) {
                        continue;
                    }
                    for (copy, diff) in [(old, -1), (new, 1)] {
                        copy.map_or(Ok(()), |copy| self.add_row(row, &results, copy, diff, &mut pending, cx))?;
                    }
                    if pending.is_full() {
                        pending.flush(&self.output, cx).await?;
                    }
                }
            }
        }
        pending.flush(&self.output, cx).await
    }

    /// Adds a row, which is its key and its other columns, with the results of one of its copies. It fails if one of them does.
    fn add_row(
        &self,
        row: [&[u8]; 2],
        results: &Results,
        copy: usize,
        diff: i64,
        pending: &mut PendingRows,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        let start = pending.rows.bytes.len();
        row.iter().for_each(|part| pending.rows.bytes.extend_from_slice(part));
        for cell in results.of(copy) {
            match cell {
                Cell::Value(value) => pending.rows.bytes.extend_from_slice(value),
                Cell::Failure(reason) => {
                    let row = pending.rows.bytes.split_off(start);
                    let columns = decode(&data_types(&self.row_schema), &mut [&row])?;
                    let batch = ChangeBatch::unordered(&self.row_schema, columns, vec![diff])?;
                    return emit_failures(&batch, &[(0, err!(Invalid, "{reason}"))], cx);
                }
            }
        }
        pending.push(&[], diff);
        Ok(())
    }

    /// Drops the rows of some changed partitions that are too far behind the watermark to be needed again.
    fn drop_old_rows(&mut self, slots: impl Iterator<Item = Slot>, cx: &OperatorContext<'_>) -> Result<()> {
        let Some(bound) = &self.plan.time_bound else { return Ok(()) };
        let earliest_change = write_time(clock(cx.tick, &bound.streams).saturating_sub(bound.lag));
        let mut old = Vec::new();
        for slot in slots {
            let counts = self.extent.find_unneeded(&self.rows, slot, &earliest_change, &mut old);
            self.totals.count_dropped(slot, counts);
        }
        self.totals.add_dropped(&old)?;
        let old: Vec<_> = old.into_iter().map(|(slot, entry, count)| (slot, Blob::new(entry), count)).collect();
        for (slot, entry, count) in old {
            self.rows.add(slot, &entry, -count);
        }
        Ok(())
    }

    /// Frees the partitions that can no longer change. If results are emitted on close, it emits them first.
    async fn fire_timers(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some(cleanup) = &self.plan.cleanup else { return Ok(()) };
        let clock = clock(cx.tick, &cleanup.streams);
        loop {
            let closed = self.keys.pop_due(clock);
            self.save(SaveStep::Slots(&closed))?;
            if !self.emits_updates() {
                let mut spans = Spans::default();
                for &slot in &closed {
                    spans.add_new_partition(&self.rows, slot)?;
                    if spans.is_full() {
                        self.emit_differences(std::mem::take(&mut spans), cx).await?;
                    }
                }
                self.emit_differences(spans, cx).await?;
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
        let mut slots = Vec::with_capacity(records.len());
        for record in records {
            let (slot, section) = self.keys.insert_record(record)?;
            self.grow();
            match (section, &record.entries[..]) {
                (0, rows) => {
                    self.rows.restore(slot, rows)?;
                    slots.push(slot);
                }
                (_, [(_, dropped)]) => self.totals.read_dropped(slot, dropped)?,
                _ => bail!(Damaged, "a partition's saved totals are missing"),
            }
            self.keys.set_cleanup_timer(slot, self.plan.cleanup.as_ref(), &self.key_types)?;
            self.keys.mark_loaded(slot);
        }
        if self.emits_updates() && self.extent.has_totals {
            self.totals.add_loaded(&self.rows, &slots)?;
        }
        Ok(())
    }
}

/// Takes so many numbers off the start of a range.
fn take(range: &mut Range<usize>, count: usize) -> Range<usize> {
    range.start += count;
    range.start - count..range.start
}

#[async_trait(?Send)]
impl Operator for Window {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let batches = inputs.batches()?;
        let mut prepared = Vec::with_capacity(batches.len());
        for batch in &batches {
            prepared.push(self.prepare(batch)?);
            cx.yield_if_due().await;
        }
        let mut changes = Vec::new();
        for ((slots, entries), batch) in prepared.iter().zip(&batches) {
            changes.extend(slots.iter().copied().zip(entries.iter()).zip(batch.diffs().iter().copied()));
        }
        consolidate(&mut changes);
        self.drop_unmatched_retractions(&mut changes, &cx.tick.catalog);
        let mut spans = Spans::default();
        let mut of_partition = Vec::new();
        for partition in changes.chunk_by(|one, other| one.0.0 == other.0.0) {
            of_partition.clear();
            of_partition.extend(partition.iter().map(|&((_, entry), diff)| (entry, diff)));
            self.apply(partition[0].0.0, &of_partition, &mut spans, cx).await?;
        }
        self.emit_differences(spans, cx).await?;
        self.drop_old_rows(changes.chunk_by(|one, other| one.0.0 == other.0.0).map(|partition| partition[0].0.0), cx)?;

        // This includes a new partition whose changes have cancelled.
        let mut emptied: Vec<_> = prepared.iter().flat_map(|(slots, _)| slots).copied().collect();
        emptied.retain(|&slot| self.rows.len(slot) == 0);
        emptied.sort_unstable();
        emptied.dedup();
        emptied.into_iter().for_each(|slot| self.remove(slot));
        self.fire_timers(cx).await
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
        self.save(SaveStep::All)?;
        self.rows.clear();
        self.totals.clear();
        self.keys.evict()
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        let mut bytes = Vec::new();
        self.keys.save(step, |record, delta| {
            if record.section == 0 {
                self.rows.save(record, delta);
            } else {
                bytes.clear();
                self.totals.write_dropped(record.slot, &mut bytes)?;
                delta.replace(record.group, record.key, &bytes);
            }
            Ok(())
        })
    }

    fn size_in_bytes(&self) -> usize {
        let partitions = self.keys.len();
        self.keys.size_in_bytes() + self.rows.size_in_bytes(partitions) + self.totals.size_in_bytes(partitions)
    }
}
