//! Rows that a clock takes away or lets through: filters on `now()`, and retention.
//!
//! A row's time is its first column, which is not emitted. The row is kept only until the clock has passed that time.
//! From then on it is visible for good or hidden for good, so a change to it is passed on or dropped at once.

use arrow_schema::SchemaRef;
use async_trait::async_trait;
use ticklane_core::codec::{TIME_BYTES, encode, read_time};
use ticklane_core::{Result, Timestamp, bail, plan};
use ticklane_storage::state::{OperatorState, SaveStep, Slot, StateRecord};

use super::emit::emit_encoded;
use super::keys::{KeyTable, clock};
use super::multisets::{count_bytes, restore_count};
use crate::operator::{Inputs, Operator, OperatorContext};

pub(super) struct TemporalFilter {
    plan: plan::TemporalFilter,
    output: SchemaRef,
    /// The rows whose time has not passed. Each key is a whole row.
    rows: KeyTable,
    /// How many times each of them is there.
    counts: Vec<i64>,
}

impl TemporalFilter {
    pub fn new(plan: &plan::TemporalFilter, output: &SchemaRef, key_groups: usize) -> Self {
        let rows = KeyTable::new(key_groups, 0..1, None);
        Self { plan: plan.clone(), output: output.clone(), rows, counts: Vec::new() }
    }

    /// When the clock passes an encoded row, unless its time is NULL.
    fn deadline(&self, row: &[u8]) -> Result<Option<i64>> {
        Ok(read_time(&[], row)?.map(|time| time.saturating_add(self.plan.lag)))
    }

    fn add(&mut self, slot: Slot, deadline: Option<i64>, diff: i64) {
        self.counts.resize(self.rows.slot_count(), 0);
        self.counts[slot as usize] += diff;
        if self.counts[slot as usize] == 0 {
            self.rows.remove(slot);
        } else {
            self.rows.set_timer(slot, deadline);
        }
    }

    /// Shows or retracts the rows that the clock has passed, and forgets them.
    fn fire_timers(&mut self, clock: i64, cx: &mut OperatorContext<'_>) -> Result<()> {
        let sign = if self.plan.appears_when_due { 1 } else { -1 };
        loop {
            let slots = self.rows.pop_due(clock);
            self.save(SaveStep::Slots(&slots))?;
            let change = |&slot: &Slot| (&self.rows.key(slot)[TIME_BYTES..], sign * self.counts[slot as usize]);
            emit_encoded(&self.output, &slots.iter().map(change).collect::<Vec<_>>(), cx)?;
            for slot in slots {
                self.counts[slot as usize] = 0;
                self.rows.remove(slot);
            }
            let Some(rows) = self.rows.take_stored_timers(clock)? else { return Ok(()) };
            self.load(&self.rows.fetch(rows.iter().map(|row| &row[..]))?)?;
            self.rows.renew_timers(&rows);
        }
    }

    fn load(&mut self, records: &[StateRecord]) -> Result<()> {
        for record in records {
            let [(_, count)] = &record.entries[..] else { bail!(Damaged, "a saved row has no count") };
            let (slot, _) = self.rows.insert_record(record)?;
            self.counts.resize(self.rows.slot_count(), 0);
            self.counts[slot as usize] = restore_count(count)?;
            self.rows.set_timer(slot, self.deadline(self.rows.key(slot))?);
            self.rows.mark_loaded(slot);
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for TemporalFilter {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let clock = clock(cx.tick, &self.plan.streams);
        self.fire_timers(clock, cx)?;
        for batch in inputs.batches()? {
            let mut visible = Vec::new();
            let rows = encode(batch.columns(), batch.len())?;
            self.load(&self.rows.fetch(rows.iter())?)?;
            for (number, row) in rows.iter().enumerate() {
                let Some(deadline) = self.deadline(row)? else { continue };
                let has_passed = deadline < clock;
                if !has_passed {
                    let (slot, _) = self.rows.find_or_insert(row);
                    self.save(SaveStep::Slots(&[slot]))?;
                    self.rows.mark_dirty(slot);
                    self.add(slot, Some(deadline), batch.diff(number));
                }
                if has_passed == self.plan.appears_when_due {
                    visible.push(number as u32);
                }
            }
            let columns = batch.columns()[1..].to_vec();
            cx.emit(batch.with_columns(&self.output, columns)?.keep(visible)?);
        }
        Ok(())
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let records = self.rows.restore(state, "")?;
        self.load(&records)?;
        self.rows.end_restore();
        Ok(())
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.rows.save(step, |record, delta| {
            delta.replace(record.group, record.key, count_bytes(&self.counts[record.slot as usize].to_le_bytes()));
            Ok(())
        })
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.save(SaveStep::All)?;
        self.counts = Vec::new();
        self.rows.evict()
    }

    fn size_in_bytes(&self) -> usize {
        self.rows.size_in_bytes() + self.rows.len() * size_of::<i64>()
    }
}
