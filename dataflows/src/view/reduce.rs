//! `GROUP BY`, and so also `DISTINCT`.
//!
//! No result is kept. A tick works out the old results of the groups that it touches, applies its changes, works
//! out the new ones, and emits those that differ. A result that does not fit its type is a fault until it does.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, SchemaRef};
use arrow_select::concat::concat;
use ticklane_core::codec::{decode, encode};
use ticklane_core::message::pack;
use ticklane_core::schema::salvage;
use ticklane_core::{Error, Result, bail, plan};

use super::aggregator::Aggregator;
use super::groups::Groups;
use super::sessions::Sessions;
use super::steps::faults;
use super::totals::unpack_next;
use super::{Changes, Delta, Operator, Record, Share, Turn, chunks, kinds};

/// The mark of a slot that the tick has not touched, and of one that it has but that had no result before.
const UNTOUCHED: u32 = u32::MAX;
const TOUCHED: u32 = u32::MAX - 1;

/// The groups, and which of them this tick has touched.
struct Touches {
    groups: Groups,
    /// For each slot, one of the two marks, or the place of its old result.
    marks: Vec<u32>,
    old: Vec<u32>,
    new: Vec<u32>,
}

impl Touches {
    #[inline]
    fn touch(&mut self, slot: u32, is_new: bool) {
        if slot as usize >= self.marks.len() {
            self.marks.resize(slot as usize + 1, UNTOUCHED);
        }
        if self.marks[slot as usize] == UNTOUCHED {
            self.marks[slot as usize] = TOUCHED;
            self.groups.changed(slot);
            if is_new { &mut self.new } else { &mut self.old }.push(slot);
        }
    }

    #[inline]
    fn enter(&mut self, key: &[u8]) -> u32 {
        let (slot, is_new) = self.groups.enter(key);
        self.touch(slot, is_new);
        slot
    }
}

/// The aggregates of some groups.
#[derive(Default)]
struct Results {
    slots: Vec<u32>,
    columns: Vec<ArrayRef>,
}

pub(super) struct Reduce {
    plan: plan::Reduce,
    key_schema: SchemaRef,
    key_kinds: Vec<DataType>,
    /// Whether there are no keys, and the one group is this worker's.
    has_whole: bool,
    touches: Touches,
    sessions: Option<Sessions>,
    /// How many rows each slot has.
    rows: Vec<i64>,
    aggregators: Vec<Aggregator>,
    /// The aggregators that have bags. Each saves as a part of its own, after the totals.
    with_bags: Vec<usize>,
}

impl Reduce {
    pub fn new(plan: &plan::Reduce, input: &SchemaRef, output: &SchemaRef, share: Share) -> Result<Self> {
        let (inputs, mut key_kinds) = (kinds(input), kinds(output));
        let results = key_kinds.split_off(plan.keys);
        let aggregators = plan.aggregates.iter().zip(&results);
        let aggregators =
            aggregators.map(|(aggregate, result)| Aggregator::new(*aggregate, &inputs, result, plan.appends_only));
        let mut aggregators = aggregators.collect::<Result<Vec<_>>>()?;
        let with_bags: Vec<_> = (0..aggregators.len()).filter(|&at| aggregators[at].bags().is_some()).collect();
        let partition = plan.session_gap.map(|_| key_kinds[..plan.keys - 2].to_vec());
        Ok(Self {
            key_schema: Arc::new(output.project(&Vec::from_iter(0..plan.keys))?),
            has_whole: plan.keys == 0 && share.worker_of(&[]) == share.worker,
            sessions: plan.session_gap.zip(partition.clone()).map(|(gap, partition)| Sessions::new(gap, partition)),
            touches: Touches {
                groups: Groups::new(share.key_groups, 0..1 + with_bags.len() as u16, partition),
                marks: Vec::new(),
                old: Vec::new(),
                new: Vec::new(),
            },
            plan: plan.clone(),
            key_kinds,
            rows: Vec::new(),
            aggregators,
            with_bags,
        })
    }

    fn grow(&mut self) {
        let slots = self.touches.groups.slots();
        self.rows.resize(slots, 0);
        self.aggregators.iter_mut().for_each(|aggregator| aggregator.grow(slots));
    }

    fn keys(&self, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        decode(&self.key_kinds, &mut Vec::from_iter(slots.iter().map(|&slot| self.touches.groups.key(slot))))
    }

    /// The results of these groups. Those that fail become faults with this difference.
    fn results(&self, slots: &[u32], diff: i64, turn: &mut Turn<'_>) -> Result<Results> {
        let finish = |slots: &[u32]| {
            self.aggregators.iter().map(|aggregator| aggregator.finish(slots, &self.rows)).collect::<Result<Vec<_>>>()
        };
        let mut outcome = salvage(slots.len(), |range| finish(&slots[range]));
        if outcome.bad.is_empty() {
            let columns = outcome.good.pop().map(|(_, columns)| columns).unwrap_or_default();
            return Ok(Results { slots: slots.to_vec(), columns });
        }
        let (failed, errors): (Vec<_>, Vec<Error>) = outcome.bad.into_iter().map(|(at, why)| (slots[at], why)).unzip();
        let keys = Changes::new(self.keys(&failed)?, vec![diff; failed.len()]);
        turn.faults.push(faults(&keys.rows(&self.key_schema)?, &keys.diffs, &Vec::from_iter((0..).zip(errors))));
        let column = |at: usize| concat(&Vec::from_iter(outcome.good.iter().map(|(_, columns)| columns[at].as_ref())));
        let columns = (0..outcome.good.first().map_or(0, |good| good.1.len())).map(column).collect::<Result<_, _>>()?;
        Ok(Results {
            slots: outcome.good.iter().flat_map(|(range, _)| &slots[range.clone()]).copied().collect(),
            columns,
        })
    }

    /// Emits the results at these rising places.
    fn emit(&self, results: Results, places: Vec<u32>, diff: i64, turn: &mut Turn<'_>) -> Result<()> {
        let slots: Vec<_> = places.iter().map(|&place| results.slots[place as usize]).collect();
        let values = Changes::new(results.columns, vec![diff; results.slots.len()]).keep(places)?;
        let mut start = 0;
        for chunk in chunks(&slots, |&slot| self.touches.groups.key(slot).len()) {
            let Changes { columns, diffs } = values.slice(start..start + chunk.len());
            turn.emit(Changes::new([self.keys(chunk)?, columns].concat(), diffs));
            start += chunk.len();
        }
        Ok(())
    }

    fn emit_difference(&mut self, old: Results, new: Results, turn: &mut Turn<'_>) -> Result<()> {
        let (mut stays, mut added) = (vec![false; old.slots.len()], Vec::new());
        let compared = if old.slots.is_empty() { (&[][..], 0) } else { (&new.columns[..], new.slots.len()) };
        let (old_values, new_values) = (encode(&old.columns, old.slots.len())?, encode(compared.0, compared.1)?);
        (0..).zip(&old.slots).for_each(|(place, &slot)| self.touches.marks[slot as usize] = place);
        for (place, &slot) in new.slots.iter().enumerate() {
            match self.touches.marks[slot as usize] {
                was if was != TOUCHED && old_values.get(was as usize) == new_values.get(place) => {
                    stays[was as usize] = true;
                }
                _ => added.push(place as u32),
            }
        }
        self.emit(old, (0..stays.len() as u32).filter(|&place| !stays[place as usize]).collect(), -1, turn)?;
        self.emit(new, added, 1, turn)
    }

    fn remove(&mut self, slot: u32) -> Result<()> {
        if let Some(sessions) = &mut self.sessions {
            sessions.forget(self.touches.groups.key(slot), slot)?;
        }
        self.touches.groups.remove(slot);
        self.rows[slot as usize] = 0;
        self.aggregators.iter_mut().for_each(|aggregator| aggregator.reset(slot));
        Ok(())
    }

    fn apply(&mut self, batches: &[Changes], turn: &mut Turn<'_>) -> Result<()> {
        let (touches, mut moves) = (&mut self.touches, Vec::new());
        if turn.is_first && self.has_whole {
            touches.enter(&[]);
        }
        let slots = match &mut self.sessions {
            Some(sessions) => sessions.assign(batches, &mut moves, |key| touches.enter(key))?,
            None => {
                let slots = |changes: &Changes| {
                    let keys = encode(&changes.columns[..self.plan.keys], changes.len())?;
                    Ok(keys.iter().map(|key| touches.enter(key)).collect())
                };
                batches.iter().map(slots).collect::<Result<Vec<Vec<_>>>>()?
            }
        };
        moves.iter().for_each(|&(from, _)| touches.touch(from, false));
        // A session that has neither grown nor moved is not entered again.
        slots.iter().flatten().filter(|_| self.sessions.is_some()).for_each(|&slot| touches.touch(slot, false));
        let (old, new) = (std::mem::take(&mut touches.old), std::mem::take(&mut touches.new));
        self.grow();

        let is_live = !self.plan.closing.as_ref().is_some_and(|closing| closing.emits);
        let before = if is_live { self.results(&old, -1, turn)? } else { Results::default() };
        let mut scratch = Vec::new();
        for (from, into) in moves {
            let is_empty = self.rows[into as usize] == 0;
            self.aggregators.iter_mut().try_for_each(|one| one.absorb(into, from, is_empty, &mut scratch))?;
            self.rows[into as usize] += std::mem::take(&mut self.rows[from as usize]);
        }
        for (changes, slots) in batches.iter().zip(&slots) {
            slots.iter().zip(&changes.diffs).for_each(|(&slot, diff)| self.rows[slot as usize] += diff);
            self.aggregators.iter_mut().try_for_each(|aggregator| aggregator.update(slots, changes))?;
        }

        let has_rows = |slot: &u32| self.rows[*slot as usize] != 0 || self.has_whole;
        let (kept, emptied): (Vec<u32>, Vec<u32>) = old.iter().chain(&new).copied().partition(has_rows);
        if is_live {
            let after = self.results(&kept, 1, turn)?;
            self.emit_difference(before, after, turn)?;
        }
        for &slot in &new {
            self.touches.groups.set_closing(slot, self.plan.closing.as_ref(), &self.key_kinds)?;
        }
        old.iter().chain(&new).for_each(|&slot| self.touches.marks[slot as usize] = UNTOUCHED);
        emptied.into_iter().try_for_each(|slot| self.remove(slot))
    }
}

impl Operator for Reduce {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        let batches: Vec<_> = inputs.into_iter().flatten().collect();
        if !batches.is_empty() || turn.is_first {
            self.apply(&batches, turn)?;
        }
        let Some(closing) = &self.plan.closing else { return Ok(()) };
        let closed = self.touches.groups.take_due(turn.clock(&closing.streams));
        if closing.emits {
            let results = self.results(&closed, 1, turn)?;
            let all = (0..results.slots.len() as u32).collect();
            self.emit(results, all, 1, turn)?;
        }
        closed.into_iter().try_for_each(|slot| self.remove(slot))
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        let mut bytes = Vec::new();
        self.touches.groups.save(delta, |slot, part, place, delta| {
            if let Some(part) = usize::from(part).checked_sub(1) {
                if let Some(bags) = self.aggregators[self.with_bags[part]].bags() {
                    bags.save(slot, place, delta);
                }
                return Ok(());
            }
            bytes.clear();
            pack(&self.rows[slot as usize], &mut bytes)?;
            let mut totals = self.aggregators.iter_mut().filter_map(Aggregator::totals);
            totals.try_for_each(|totals| totals.write(slot, &mut bytes))?;
            delta.put(place.group, place.key, &[], &bytes);
            Ok(())
        })
    }

    fn restore(&mut self, records: &[Record]) -> Result<()> {
        for record in records {
            let (slot, part) = self.touches.groups.restore(record)?;
            self.grow();
            if let Some(part) = usize::from(part).checked_sub(1) {
                if let Some(bags) = self.aggregators[self.with_bags[part]].bags() {
                    bags.restore(slot, &record.entries)?;
                }
                continue;
            }
            let [(_, bytes)] = &record.entries[..] else { bail!(Damaged, "a group's saved totals are missing") };
            let bytes = &mut &bytes[..];
            self.rows[slot as usize] = unpack_next(bytes)?;
            let mut totals = self.aggregators.iter_mut().filter_map(Aggregator::totals);
            totals.try_for_each(|totals| totals.read(slot, bytes))?;
            self.touches.groups.set_closing(slot, self.plan.closing.as_ref(), &self.key_kinds)?;
            if let Some(sessions) = &mut self.sessions {
                sessions.restore(self.touches.groups.key(slot), slot)?;
            }
        }
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        let slots = self.touches.groups.len();
        let aggregators: usize = self.aggregators.iter().map(|aggregator| aggregator.size_in_bytes(slots)).sum();
        let sessions = self.sessions.as_ref().map_or(0, Sessions::size_in_bytes);
        self.touches.groups.size_in_bytes() + slots * 12 + aggregators + sessions
    }
}
