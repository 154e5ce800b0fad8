//! The inner join, from which the planner makes the other kinds, and the lookup join.
//!
//! A tick's changes on one side are joined with the other side as it was before the tick. Then the changes on that
//! other side are joined with the first as it is after the tick. So every pair is counted once.
//!
//! Without inequalities, a key's rows are looked up once for all its changes. With them, each change seeks its own range.

use arrow_array::{ArrayRef, UInt32Array, new_null_array};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::take::take_arrays;
use async_trait::async_trait;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{decode, prefix};
use ticklane_core::expr::Compiler;
use ticklane_core::plan::{Inequality, JoinSide};
use ticklane_core::{Result, Timestamp, bail, plan};
use ticklane_storage::state::{OperatorState, SaveStep};

use super::arrangement::SharedArrangement;
use super::cold_matches::ColdMatches;
use super::emit::{BATCH_BYTES_MAX, BATCH_ROWS_MAX, bounded_chunks, too_many_rows};
use super::expiring_side::ExpiringSide;
use super::inequalities::{Limits, is_up_to};
use super::stateless::Predicate;
use super::trace::{TraceBatch, TraceCursor, Update, encode_batches, sorted_updates, updates_of};
use crate::operator::{Inputs, Operator, OperatorContext};

/// A seek can pass over many rows and make no pair.
const SEEKS_PER_YIELD: usize = 64;

/// How a join keeps the rows of one input.
enum JoinSideState {
    Arranged(SharedArrangement),
    Expiring(Box<ExpiringSide>),
    /// The left side of a lookup join keeps nothing.
    Stateless,
}

/// One input of a join.
#[derive(Clone)]
pub(super) struct JoinInput {
    pub types: Vec<DataType>,
    pub arrangement: Option<SharedArrangement>,
}

/// Pairs of rows that have yet to be filtered and emitted.
#[derive(Default)]
struct Pairs<'a> {
    /// The left rows and the right rows.
    rows: [Vec<&'a [u8]>; 2],
    diffs: Vec<i64>,
    /// For each pair, the index of the update that made it.
    updates: Vec<usize>,
    bytes: usize,
}

/// The rows of an arranged side, as they were before the time `end`.
struct OtherSide<'a> {
    trace: &'a [TraceBatch],
    cold: &'a ColdMatches,
    end: u64,
}

/// Decodes one side of some pairs. A row with many matches is repeated in a run, and is decoded only once.
fn decode_runs(types: &[DataType], mut rows: Vec<&[u8]>) -> Result<Vec<ArrayRef>> {
    let runs = || rows.chunk_by(|a, b| std::ptr::eq(*a, *b));
    if runs().count() > rows.len() / 2 {
        return decode(types, &mut rows);
    }
    let indices: Vec<u32> = runs().zip(0..).flat_map(|(run, index)| std::iter::repeat_n(index, run.len())).collect();
    let columns = decode(types, &mut runs().map(|run| run[0]).collect::<Vec<_>>())?;
    Ok(take_arrays(&columns, &UInt32Array::from(indices), None)?)
}

pub(super) struct Join {
    key_types: Vec<DataType>,
    key_groups: usize,
    /// The types of the columns of each side.
    types: [Vec<DataType>; 2],
    sides: [JoinSideState; 2],
    filter: Option<Predicate>,
    inequalities: Vec<Inequality>,
    /// Whether a left row with no match is emitted, with NULL on the right. Only a lookup join can be outer.
    is_outer: bool,
    output: SchemaRef,
}

impl Join {
    pub fn new(
        plan: &plan::Join,
        inputs: [JoinInput; 2],
        output: &SchemaRef,
        compiler: &dyn Compiler,
        key_groups: usize,
    ) -> Result<Self> {
        let side = |side: usize| match (&plan.sides[side], &inputs[side].arrangement) {
            (JoinSide::Arranged, Some(arrangement)) => Ok(JoinSideState::Arranged(arrangement.clone())),
            (JoinSide::Arranged, None) => bail!(Damaged, "a join's input is not arranged"),
            (JoinSide::Stateless { .. }, _) => Ok(JoinSideState::Stateless),
            (JoinSide::Expiring(column, bound), _) => {
                let types_before_time = inputs[side].types[..*column].to_vec();
                let expiring = ExpiringSide::new(side as u16, types_before_time, bound.clone(), key_groups);
                Result::<_>::Ok(JoinSideState::Expiring(Box::new(expiring)))
            }
        };
        Ok(Self {
            key_types: inputs[0].types[..plan.keys].to_vec(),
            key_groups,
            sides: [side(0)?, side(1)?],
            types: inputs.map(|input| input.types),
            filter: plan.filter.as_ref().map(|filter| Predicate::new(filter, output, compiler)).transpose()?,
            inequalities: plan.inequalities.clone(),
            is_outer: plan.sides[0] == JoinSide::Stateless { outer: true },
            output: output.clone(),
        })
    }

    fn expiring_sides(&mut self) -> impl Iterator<Item = &mut ExpiringSide> {
        self.sides.iter_mut().filter_map(|side| match side {
            JoinSideState::Expiring(expiring) => Some(&mut **expiring),
            _ => None,
        })
    }

    /// Emits the pairs that pass the filter, and marks in `matched` the updates that made them.
    async fn emit_pairs(&self, pairs: Pairs<'_>, matched: &mut [bool], cx: &mut OperatorContext<'_>) -> Result<()> {
        let Pairs { rows: [left, right], diffs, updates, .. } = pairs;
        if diffs.is_empty() {
            return Ok(());
        }
        let columns = [decode_runs(&self.types[0], left)?, decode_runs(&self.types[1], right)?].concat();
        let batch = ChangeBatch::unordered(&self.output, columns, diffs)?;
        let passed = match &self.filter {
            Some(filter) => filter.matching_rows(&batch, cx).await?,
            None => (0..batch.len() as u32).collect(),
        };
        for &pair in &passed {
            matched[updates[pair as usize]] = true;
        }
        cx.emit(batch.keep(passed)?);
        Ok(())
    }

    /// Joins one side's updates with the other side as it was before the time `end`. Returns which of them matched.
    async fn probe(
        &self,
        side: usize,
        updates: &[Update<'_>],
        end: u64,
        cx: &mut OperatorContext<'_>,
    ) -> Result<Vec<bool>> {
        let (trace, runs) = match &self.sides[1 - side] {
            JoinSideState::Arranged(arrangement) => (arrangement.borrow().batches(), arrangement.borrow().cold_rows()),
            _ => (Vec::new(), None),
        };
        let mut matched = vec![false; updates.len()];
        let mut start = 0;
        while start < updates.len() {
            let (cold, count) = match &runs {
                Some(runs) => ColdMatches::fetch(runs, &self.key_types, self.key_groups, &updates[start..])?,
                None => (ColdMatches::default(), updates.len()),
            };
            let part = start..start + count;
            start = part.end;
            let other = OtherSide { trace: &trace, cold: &cold, end };
            self.probe_part(side, &updates[part.clone()], other, &mut matched[part], cx).await?;
            cx.yield_if_due().await;
        }
        Ok(matched)
    }

    async fn probe_part(
        &self,
        side: usize,
        updates: &[Update<'_>],
        OtherSide { trace, cold, end }: OtherSide<'_>,
        matched: &mut [bool],
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        let other = &self.sides[1 - side];
        let mut cursor = TraceCursor::new(trace);
        let mut cold = cold.by_key();
        let mut pairs = Pairs::default();
        let mut last_key = None;
        // The other side's rows that can match the current update.
        let mut found = Vec::new();
        let mut cold_rows = Vec::new();
        let mut limits = Limits::default();
        let mut ends = [Vec::new(), Vec::new()];
        for (index, &((sort_key, row), diff)) in updates.iter().enumerate() {
            let known_key = last_key.filter(|&(last_sort_key, key)| last_sort_key == sort_key && row.starts_with(key));
            let key = known_key.map_or_else(|| prefix(&self.key_types, row), |(_, key)| Ok(key))?;
            last_key = Some((sort_key, key));
            if !self.inequalities.is_empty() {
                if known_key.is_none() {
                    cold_rows.clear();
                    cold_rows.extend(cold.next().into_iter().flatten());
                    cold_rows.sort_unstable();
                }
                found.clear();
                if !limits.set(&self.inequalities, side, &self.types[side], row)? {
                    continue;
                }
                if let JoinSideState::Expiring(expiring) = other {
                    expiring.seek(key, &limits, &mut found);
                } else {
                    let [lower, upper] = limits.write_ends(key, self.key_types.len(), &mut ends);
                    let later = &cold_rows[cold_rows.partition_point(|&(row, _)| row < lower)..];
                    found.extend(later.iter().take_while(|(row, _)| is_up_to(row, upper)));
                    cursor.seek(sort_key, [lower, upper], end, &mut found);
                }
                found.retain(|(row, _)| limits.admit(&self.types[1 - side], row));
                if index % SEEKS_PER_YIELD == 0 {
                    cx.yield_if_due().await;
                }
            } else if known_key.is_none() {
                found.clear();
                found.extend(cold.next().into_iter().flatten());
                match other {
                    JoinSideState::Expiring(expiring) => expiring.find(key, &mut found),
                    _ => cursor.find(sort_key, key, end, &mut found),
                }
            }
            for &(other_row, count) in &found {
                pairs.rows[side].push(row);
                pairs.rows[1 - side].push(other_row);
                pairs.diffs.push(diff.checked_mul(count).ok_or_else(too_many_rows)?);
                pairs.updates.push(index);
                pairs.bytes += row.len() + other_row.len();
                if pairs.diffs.len() == BATCH_ROWS_MAX || pairs.bytes > BATCH_BYTES_MAX {
                    self.emit_pairs(std::mem::take(&mut pairs), matched, cx).await?;
                    cx.yield_if_due().await;
                }
            }
        }
        self.emit_pairs(pairs, matched, cx).await
    }

    /// Emits the left rows that have no match, with NULL on the right.
    fn emit_unmatched(&self, updates: &[Update<'_>], matched: &[bool], cx: &mut OperatorContext<'_>) -> Result<()> {
        let unmatched = updates.iter().zip(matched).filter(|(_, matched)| !**matched);
        let unmatched: Vec<_> = unmatched.map(|(&((_, row), diff), _)| (row, diff)).collect();
        for chunk in bounded_chunks(&unmatched, |(row, _)| row.len()) {
            let (mut rows, diffs): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
            let mut columns = decode(&self.types[0], &mut rows)?;
            columns.extend(self.types[1].iter().map(|data_type| new_null_array(data_type, chunk.len())));
            cx.emit(ChangeBatch::unordered(&self.output, columns, diffs)?);
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for Join {
    async fn process(&mut self, mut inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        // An arranged side's changes are read from its trace, already sorted. Its input is only a wakeup.
        let mut arranged = [None, None];
        let mut batches = [Vec::new(), Vec::new()];
        for (side, state) in self.sides.iter().enumerate() {
            match state {
                JoinSideState::Arranged(arrangement) => arranged[side] = arrangement.borrow().batch_at(cx.tick.time),
                _ => batches[side] = inputs.take_batches(side)?,
            }
        }
        let encoded = [encode_batches(&batches[0])?, encode_batches(&batches[1])?];
        let updates = |side: usize| match &arranged[side] {
            Some(batch) => Ok(updates_of(batch)),
            None => sorted_updates(&self.key_types, &encoded[side], &batches[side]),
        };
        let updates = [updates(0)?, updates(1)?];
        let tick = u64::from(cx.tick.time);
        for side in &mut self.sides {
            if let JoinSideState::Expiring(expiring) = side {
                updates.iter().try_for_each(|updates| expiring.fetch(&self.key_types, updates))?;
            }
        }

        // The side with more changes goes second, where a row that this very tick would free need not be kept at all.
        let is_lookup = matches!(self.sides[0], JoinSideState::Stateless);
        let second = if is_lookup || updates[0].len() > updates[1].len() { 0 } else { 1 };
        let first = 1 - second;
        if !is_lookup {
            self.probe(first, &updates[first], tick, cx).await?;
        }
        if let JoinSideState::Expiring(expiring) = &mut self.sides[first] {
            expiring.apply(&self.key_types, &updates[first], i64::MIN)?;
        }
        let matched = self.probe(second, &updates[second], tick + 1, cx).await?;
        if self.is_outer {
            self.emit_unmatched(&updates[second], &matched, cx)?;
        }
        if let JoinSideState::Expiring(expiring) = &mut self.sides[second] {
            expiring.apply(&self.key_types, &updates[second], expiring.clock(cx.tick))?;
        }
        self.expiring_sides().try_for_each(|expiring| expiring.expire(expiring.clock(cx.tick)))
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        self.expiring_sides().try_for_each(|expiring| expiring.restore(state))
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.expiring_sides().try_fold(true, |have_ended, side| Ok(side.save(step)? && have_ended))
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.expiring_sides().try_for_each(ExpiringSide::evict)
    }

    /// An arrangement counts for the operator that fills it.
    fn size_in_bytes(&self) -> usize {
        let size = |side: &JoinSideState| match side {
            JoinSideState::Expiring(expiring) => expiring.size_in_bytes(),
            _ => 0,
        };
        self.sides.iter().map(size).sum()
    }
}
