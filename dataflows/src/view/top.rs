//! The first rows of each key: `ORDER BY … LIMIT`, and filters on `row_number()` or `rank()`.
//!
//! A key's rows are in a sorted bag, of which a tick reads only as many as are wanted. An entry is what the
//! row sorts by, then its other columns, and then the length of the first part in four bytes.

use std::sync::Arc;

use arrow_array::UInt64Array;
use arrow_schema::{DataType, SchemaRef};
use differential_dataflow::consolidation::consolidate;
use hashbrown::HashMap;
use ticklane_core::codec::{Encoded, decode, encode, encode_sorted};
use ticklane_core::plan::Ranking;
use ticklane_core::{Result, plan};

use super::bags::{Bags, Blob};
use super::groups::Groups;
use super::{Changes, Delta, Operator, Record, Share, Turn, chunks, kinds};

/// What an entry sorts by, and what follows that.
#[inline]
fn parts(entry: &[u8]) -> (&[u8], &[u8]) {
    let length = entry.last_chunk().map_or(0, |length| u32::from_be_bytes(*length));
    entry.split_at_checked(length as usize).unwrap_or_default()
}

/// A row of the result: its slot, its entry and its rank, with its difference.
type Ranked<'a> = ((u32, &'a [u8], u64), i64);

/// The results that some keys had before the tick.
#[derive(Default)]
struct Before {
    entries: Encoded,
    /// For each entry, its rank and its count.
    ranks: Vec<(u64, i64)>,
    /// Each key's slot, and where its entries end.
    slots: Vec<(u32, usize)>,
}

pub(super) struct Top {
    plan: plan::Top,
    key_kinds: Vec<DataType>,
    other_kinds: Vec<DataType>,
    groups: Groups,
    bags: Bags,
    is_touched: Vec<bool>,
}

impl Top {
    pub fn new(plan: &plan::Top, input: &SchemaRef, share: Share) -> Self {
        let kinds = kinds(input);
        Self {
            key_kinds: kinds[..plan.keys].to_vec(),
            other_kinds: kinds[plan.keys..kinds.len() - plan.order.len()].to_vec(),
            plan: plan.clone(),
            groups: Groups::new(share.key_groups, 0..1, None),
            bags: Bags::new(true),
            is_touched: Vec::new(),
        }
    }

    /// Calls `visit` with the entry, rank and count of each row of a key's result.
    ///
    /// Gives how many entries have a rank that is not past the last.
    fn rank<'a>(&'a self, slot: u32, mut visit: impl FnMut(&'a [u8], u64, i64)) -> usize {
        let plan::Top { ranking, skip, last, gives_rank, .. } = self.plan;
        let (mut rows, mut rank, mut previous) = (0, 0, None);
        for (place, (entry, count)) in self.bags.iter(slot).enumerate() {
            let is_tie = previous.replace(parts(entry).0) == Some(parts(entry).0);
            rank = match ranking {
                Ranking::Rank | Ranking::DenseRank if is_tie => rank,
                Ranking::DenseRank => rank + 1,
                Ranking::Rank | Ranking::RowNumber => rows + 1,
            };
            if rank > last {
                return place;
            }
            rows += count as u64;
            let numbers = rank.max(skip.saturating_add(1))..rows.min(last) + 1;
            match ranking {
                Ranking::RowNumber if gives_rank => numbers.for_each(|number| visit(entry, number, 1)),
                Ranking::RowNumber if !numbers.is_empty() => visit(entry, 0, (numbers.end - numbers.start) as i64),
                Ranking::Rank | Ranking::DenseRank if rank > skip => visit(entry, rank * u64::from(gives_rank), count),
                _ => {}
            }
        }
        self.bags.len(slot)
    }

    /// Whether a row that sorts like this can never be among the first.
    #[inline]
    fn is_hopeless(&self, slot: u32, order: &[u8]) -> bool {
        let is_full = self.plan.ranking != Ranking::DenseRank && self.bags.len(slot) as u64 >= self.plan.last;
        self.plan.appends_only && is_full && self.bags.last(slot).is_some_and(|(last, _)| order > parts(last).0)
    }

    fn is_live(&self) -> bool {
        !self.plan.closing.as_ref().is_some_and(|closing| closing.emits)
    }

    fn enter(&mut self, key: &[u8]) -> Result<u32> {
        let (slot, is_new) = self.groups.enter(key);
        if is_new {
            self.bags.grow(self.groups.slots());
            self.is_touched.resize(self.groups.slots(), false);
            self.groups.set_closing(slot, self.plan.closing.as_ref(), &self.key_kinds)?;
        }
        Ok(slot)
    }

    /// The numbers of the rows that may be among the first. The others need not even be encoded.
    fn hopeful(&self, slots: &[u32], orders: &Encoded) -> Vec<u32> {
        let row_of = |row: u32| (slots[row as usize], orders.get(row as usize));
        let mut rows = Vec::from_iter(0..slots.len() as u32);
        if self.plan.appends_only && self.plan.last == 1 {
            let mut best = HashMap::new();
            for (slot, order) in rows.iter().map(|&row| row_of(row)) {
                best.entry(slot).and_modify(|best| *best = order.min(*best)).or_insert(order);
            }
            rows.retain(|&row| best[&row_of(row).0] == row_of(row).1);
        }
        rows.retain(|&row| !self.is_hopeless(row_of(row).0, row_of(row).1));
        rows
    }

    fn apply(&mut self, changes: &Changes, before: &mut Before) -> Result<()> {
        let (keys, rest) = changes.columns.split_at(self.plan.keys);
        let (others, order) = rest.split_at(self.other_kinds.len());
        let (keys, orders) = (encode(keys, changes.len())?, encode_sorted(order, &self.plan.order, changes.len())?);
        let slots = keys.iter().map(|key| self.enter(key)).collect::<Result<Vec<_>>>()?;
        let rows = self.hopeful(&slots, &orders);
        let others = Changes::new(others.to_vec(), changes.diffs.clone()).keep(rows.clone())?;
        let (others, mut entry) = (encode(&others.columns, rows.len())?, Vec::new());
        for (row, others) in rows.into_iter().map(|row| row as usize).zip(others.iter()) {
            let (slot, order) = (slots[row], orders.get(row));
            if self.is_hopeless(slot, order) {
                continue;
            }
            if !std::mem::replace(&mut self.is_touched[slot as usize], true) {
                self.groups.changed(slot);
                if self.is_live() {
                    self.rank(slot, |entry, rank, count| {
                        before.entries.push(entry);
                        before.ranks.push((rank, count));
                    });
                }
                before.slots.push((slot, before.ranks.len()));
            }
            entry.clear();
            entry.extend_from_slice(order);
            entry.extend_from_slice(others);
            entry.extend((order.len() as u32).to_be_bytes());
            self.bags.add(slot, &entry, changes.diffs[row]);
        }
        Ok(())
    }

    fn emit(&self, ranked: &[Ranked<'_>], turn: &mut Turn<'_>) -> Result<()> {
        for chunk in chunks(ranked, |((slot, entry, _), _)| self.groups.key(*slot).len() + entry.len()) {
            let rows = || chunk.iter().map(|(row, _)| row);
            let mut columns = decode(&self.key_kinds, &mut Vec::from_iter(rows().map(|row| self.groups.key(row.0))))?;
            columns.extend(decode(&self.other_kinds, &mut Vec::from_iter(rows().map(|row| parts(row.1).1)))?);
            if self.plan.gives_rank {
                columns.push(Arc::new(UInt64Array::from_iter_values(rows().map(|row| row.2))));
            }
            turn.emit(Changes::new(columns, Vec::from_iter(chunk.iter().map(|change| change.1))));
        }
        Ok(())
    }

    fn remove(&mut self, slot: u32) {
        self.groups.remove(slot);
        self.bags.reset(slot);
    }
}

impl Operator for Top {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        let mut before = Before::default();
        inputs.iter().flatten().try_for_each(|changes| self.apply(changes, &mut before))?;

        let (mut all, mut one, mut needed, mut start) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for &(slot, end) in &before.slots {
            let old = (std::mem::replace(&mut start, end)..end).map(|at| (before.entries.get(at), before.ranks[at]));
            one.extend(old.map(|(entry, (rank, count))| ((slot, entry, rank), -count)));
            needed.push(self.rank(slot, |entry, rank, count| one.push(((slot, entry, rank), count))));
            consolidate(&mut one);
            all.extend(one.drain(..).filter(|_| self.is_live()));
        }
        self.emit(&all, turn)?;

        for (&(slot, _), needed) in before.slots.iter().zip(needed) {
            self.is_touched[slot as usize] = false;
            while self.plan.appends_only
                && self.bags.len(slot) > needed
                && let Some((entry, count)) = self.bags.last(slot)
            {
                self.bags.add(slot, &Blob::new(entry), -count);
            }
            if self.bags.len(slot) == 0 {
                self.remove(slot);
            }
        }

        let Some(closing) = &self.plan.closing else { return Ok(()) };
        let (closed, mut all) = (self.groups.take_due(turn.clock(&closing.streams)), Vec::new());
        for &slot in closed.iter().filter(|_| closing.emits) {
            self.rank(slot, |entry, rank, count| all.push(((slot, entry, rank), count)));
        }
        self.emit(&all, turn)?;
        closed.into_iter().for_each(|slot| self.remove(slot));
        Ok(())
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.groups.save(delta, |slot, _, place, delta| {
            self.bags.save(slot, place, delta);
            Ok(())
        })
    }

    fn restore(&mut self, records: &[Record]) -> Result<()> {
        for record in records {
            let (slot, _) = self.groups.restore(record)?;
            self.bags.restore(slot, &record.entries)?;
            self.groups.set_closing(slot, self.plan.closing.as_ref(), &self.key_kinds)?;
        }
        self.is_touched.resize(self.groups.slots(), false);
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        self.groups.size_in_bytes() + self.bags.size_in_bytes(self.groups.len())
    }
}
