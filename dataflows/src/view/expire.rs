//! Rows that a clock takes away or lets through: filters on `now()`, and retention.
//!
//! It keeps a row only until the clock has passed the row's time. From then on the row's fate is fixed, and a
//! change to it is passed on or dropped at once.

use arrow_schema::{DataType, SchemaRef};
use ticklane_core::codec::{encode, prefix, read_time};
use ticklane_core::{Result, bail, plan};

use super::bags::{save_count, saved_count};
use super::groups::{Groups, NEVER};
use super::{Changes, Delta, Operator, Record, Share, Turn, kinds};

pub(super) struct Expire {
    plan: plan::Expire,
    kinds: Vec<DataType>,
    /// Each key is a whole row.
    groups: Groups,
    counts: Vec<i64>,
}

impl Expire {
    pub fn new(plan: &plan::Expire, input: &SchemaRef, share: Share) -> Self {
        let groups = Groups::new(share.key_groups, 0..1, None);
        Self { plan: plan.clone(), kinds: kinds(input), groups, counts: Vec::new() }
    }

    fn due(&self, row: &[u8]) -> Result<Option<i64>> {
        Ok(read_time(&[], row)?.map(|time| time.saturating_add(self.plan.lag)))
    }

    fn add(&mut self, slot: u32, due: i64, diff: i64) {
        self.counts.resize(self.groups.slots(), 0);
        self.counts[slot as usize] += diff;
        if self.counts[slot as usize] == 0 { self.groups.remove(slot) } else { self.groups.set_due(slot, due) }
    }
}

impl Operator for Expire {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        let (clock, sign) = (turn.clock(&self.plan.streams), if self.plan.appears { 1 } else { -1 });
        let (slots, mut passed) = (self.groups.take_due(clock), Vec::new());
        for &slot in &slots {
            let row = self.groups.key(slot);
            let count = std::mem::take(&mut self.counts[slot as usize]);
            passed.push((&row[prefix(&self.kinds[..1], row)?.len()..], sign * count));
        }
        turn.emit_encoded(&self.kinds[1..], &passed)?;
        slots.into_iter().for_each(|slot| self.groups.remove(slot));

        for mut changes in inputs.into_iter().flatten() {
            let mut shown = Vec::new();
            for (number, row) in encode(&changes.columns, changes.len())?.iter().enumerate() {
                let Some(due) = self.due(row)? else { continue };
                if due >= clock {
                    let (slot, _) = self.groups.enter(row);
                    self.groups.changed(slot);
                    self.add(slot, due, changes.diffs[number]);
                }
                shown.extend(((due < clock) == self.plan.appears).then_some(number as u32));
            }
            changes.columns.remove(0);
            turn.emit(changes.keep(shown)?);
        }
        Ok(())
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.groups.save(delta, |slot, _, place, delta| {
            save_count(delta, place.group, place.key, &[], self.counts[slot as usize]);
            Ok(())
        })
    }

    fn restore(&mut self, records: &[Record]) -> Result<()> {
        for record in records {
            let [(_, count)] = &record.entries[..] else { bail!(Damaged, "a saved row has no count") };
            let (slot, _) = self.groups.restore(record)?;
            self.add(slot, self.due(self.groups.key(slot))?.unwrap_or(NEVER), saved_count(count)?);
        }
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        self.groups.size_in_bytes() + self.groups.len() * size_of::<i64>()
    }
}
