//! The inner join. The planner makes the other kinds of it.
//!
//! A tick's changes on one side meet the other side as it was before the tick, and then the changes on that other
//! side meet the first as it is after. So every pair is counted once.

use std::cell::RefCell;
use std::rc::Rc;

use arrow_array::{ArrayRef, UInt32Array, new_null_array};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::take::take_arrays;
use ticklane_core::codec::{decode, prefix, read_time, write_time};
use ticklane_core::expr::Compiler;
use ticklane_core::plan::{Bound, Side};
use ticklane_core::{Result, bail, plan};

use super::arrange::{Arrangement, Reader, Update, encode_all, sorted, updates};
use super::bags::{Bags, Blob};
use super::groups::{Groups, NEVER};
use super::steps::Filter;
use super::{CHUNK_BYTES_MAX, CHUNK_ROWS_MAX, Changes, Delta, Operator, Record, Share, Turn, chunks};

/// The bytes of the time that an entry of [`Timed`] starts with.
const TIME_BYTES: usize = 9;

/// Rows by key, and within a key by the time after which nothing can meet them.
struct Timed {
    /// The types of the columns before the one that has the time.
    before: Vec<DataType>,
    bound: Bound,
    groups: Groups,
    bags: Bags,
}

impl Timed {
    /// Applies the changes whose time is not before `clock`.
    fn add(&mut self, keys: &[DataType], updates: &[Update<'_>], clock: i64) -> Result<()> {
        let (mut entry, mut rest) = (Vec::new(), updates);
        while let Some(((_, first), _)) = rest.first() {
            let (key, mut slot) = (prefix(keys, first)?, None);
            let (alike, later) = rest.split_at(rest.iter().take_while(|((_, row), _)| row.starts_with(key)).count());
            for &((_, row), diff) in alike {
                // With no time, it fails the join's condition whatever comes.
                let due = read_time(&self.before, row)?.map(|time| time.saturating_add(self.bound.lag));
                let Some(due) = due.filter(|&due| due >= clock) else { continue };
                let slot = *slot.get_or_insert_with(|| self.groups.enter(key).0);
                entry.clear();
                entry.extend(write_time(due));
                entry.extend_from_slice(row);
                self.bags.grow(self.groups.slots());
                self.bags.add(slot, &entry, diff);
            }
            slot.inspect(|&slot| self.groups.changed(slot)).map_or(Ok(()), |slot| self.schedule(slot))?;
            rest = later;
        }
        Ok(())
    }

    fn schedule(&mut self, slot: u32) -> Result<()> {
        match self.bags.first(slot) {
            Some((entry, _)) => self.groups.set_due(slot, read_time(&[], entry)?.unwrap_or(NEVER)),
            None => {
                self.groups.remove(slot);
                self.bags.reset(slot);
            }
        }
        Ok(())
    }

    fn forget_before(&mut self, clock: i64) -> Result<()> {
        let limit = write_time(clock);
        for slot in self.groups.take_due(clock) {
            if self.bags.last(slot).is_some_and(|(entry, _)| entry < &limit[..]) {
                self.groups.remove(slot);
                self.bags.reset(slot);
                continue;
            }
            while let Some((entry, count)) = self.bags.first(slot).filter(|(entry, _)| *entry < &limit[..]) {
                self.bags.add(slot, &Blob::new(entry), -count);
            }
            self.groups.changed(slot);
            self.schedule(slot)?;
        }
        Ok(())
    }
}

enum Memory {
    Arranged(Rc<RefCell<Arrangement>>),
    Timed(Box<Timed>),
    None,
}

/// Pairs of rows that have yet to be filtered and emitted.
#[derive(Default)]
struct Pairs<'a> {
    rows: [Vec<&'a [u8]>; 2],
    diffs: Vec<i64>,
    /// For each, the place of the change that made it.
    causes: Vec<usize>,
    bytes: usize,
}

/// Decodes one side of some pairs. A row that has met many stands in a run, and is decoded once.
fn decode_runs(kinds: &[DataType], mut rows: Vec<&[u8]>) -> Result<Vec<ArrayRef>> {
    let runs = || rows.chunk_by(|a, b| std::ptr::eq(*a, *b));
    if runs().count() > rows.len() / 2 {
        return decode(kinds, &mut rows);
    }
    let places = runs().zip(0..).flat_map(|(run, place)| std::iter::repeat_n(place, run.len()));
    let columns = decode(kinds, &mut Vec::from_iter(runs().map(|run| run[0])))?;
    Ok(take_arrays(&columns, &UInt32Array::from(Vec::from_iter(places)), None)?)
}

pub(super) struct Join {
    keys: Vec<DataType>,
    kinds: [Vec<DataType>; 2],
    memories: [Memory; 2],
    filter: Option<Filter>,
    is_outer: bool,
}

/// One input's arrangement, if it has one, and the types of its columns.
type Input = (Option<Rc<RefCell<Arrangement>>>, Vec<DataType>);

impl Join {
    pub fn new(
        plan: &plan::Join,
        inputs: [Input; 2],
        output: &SchemaRef,
        compiler: &dyn Compiler,
        share: Share,
    ) -> Result<Self> {
        let memory = |side: u16| match (&plan.sides[usize::from(side)], &inputs[usize::from(side)]) {
            (Side::Arranged, (Some(arrangement), _)) => Ok(Memory::Arranged(arrangement.clone())),
            (Side::Arranged, _) => bail!(Damaged, "a join's input is not arranged"),
            (Side::Passing { .. }, _) => Ok(Memory::None),
            (Side::Timed(column, bound), (_, kinds)) => Result::<_>::Ok(Memory::Timed(Box::new(Timed {
                before: kinds[..*column].to_vec(),
                bound: bound.clone(),
                groups: Groups::new(share.key_groups, side..side + 1, None),
                bags: Bags::new(true),
            }))),
        };
        Ok(Self {
            keys: inputs[0].1[..plan.keys].to_vec(),
            memories: [memory(0)?, memory(1)?],
            kinds: inputs.map(|(_, kinds)| kinds),
            filter: plan.filter.as_ref().map(|filter| Filter::new(filter, output, compiler)).transpose()?,
            is_outer: plan.sides[0] == Side::Passing { outer: true },
        })
    }

    fn timed(&mut self) -> impl Iterator<Item = &mut Timed> {
        self.memories
            .iter_mut()
            .filter_map(|memory| if let Memory::Timed(timed) = memory { Some(&mut **timed) } else { None })
    }

    /// Emits the pairs that pass the filter, and notes in `has_met` which changes made them.
    fn flush(&self, pairs: Pairs<'_>, has_met: &mut [bool], turn: &mut Turn<'_>) -> Result<()> {
        let Pairs { rows: [left, right], diffs, causes, .. } = pairs;
        if diffs.is_empty() {
            return Ok(());
        }
        let columns = [decode_runs(&self.kinds[0], left)?, decode_runs(&self.kinds[1], right)?].concat();
        let changes = Changes::new(columns, diffs);
        let passed = match &self.filter {
            Some(filter) => filter.select(&changes, turn)?,
            None => (0..changes.len() as u32).collect(),
        };
        passed.iter().for_each(|&pair| has_met[causes[pair as usize]] = true);
        turn.emit(changes.keep(passed)?);
        Ok(())
    }

    /// Joins one side's changes with the other side as it was before the time `end`. Says which of them met a row.
    fn probe(&self, side: usize, changes: &[Update<'_>], end: u64, turn: &mut Turn<'_>) -> Result<Vec<bool>> {
        let other = &self.memories[1 - side];
        let runs = if let Memory::Arranged(arrangement) = other { arrangement.borrow().runs() } else { Vec::new() };
        let (mut reader, mut pairs) = (Reader::new(&runs), Pairs::default());
        let (mut key, mut found, mut has_met) = (None, Vec::new(), vec![false; changes.len()]);
        for (place, &((word, row), diff)) in changes.iter().enumerate() {
            if !key.is_some_and(|key| row.starts_with(key)) {
                let key = *key.insert(prefix(&self.keys, row)?);
                found.clear();
                reader.find(word, key, end, &mut found);
                if let Memory::Timed(timed) = other {
                    let entries = timed.groups.find(key).into_iter().flat_map(|slot| timed.bags.iter(slot));
                    found.extend(entries.map(|(entry, count)| (&entry[TIME_BYTES..], count)));
                }
            }
            for &(met, count) in &found {
                pairs.rows[side].push(row);
                pairs.rows[1 - side].push(met);
                pairs.diffs.push(diff.wrapping_mul(count));
                pairs.causes.push(place);
                pairs.bytes += row.len() + met.len();
                if pairs.diffs.len() == CHUNK_ROWS_MAX || pairs.bytes > CHUNK_BYTES_MAX {
                    self.flush(std::mem::take(&mut pairs), &mut has_met, turn)?;
                }
            }
        }
        self.flush(pairs, &mut has_met, turn)?;
        Ok(has_met)
    }

    fn emit_lonely(&self, changes: &[Update<'_>], has_met: &[bool], turn: &mut Turn<'_>) -> Result<()> {
        let lonely = changes.iter().zip(has_met).filter(|(_, has_met)| !**has_met);
        let lonely: Vec<_> = lonely.map(|(((_, row), diff), _)| (*row, *diff)).collect();
        for chunk in chunks(&lonely, |change| change.0.len()) {
            let (mut rows, diffs): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
            let mut columns = decode(&self.kinds[0], &mut rows)?;
            columns.extend(self.kinds[1].iter().map(|kind| new_null_array(kind, chunk.len())));
            turn.emit(Changes::new(columns, diffs));
        }
        Ok(())
    }
}

impl Operator for Join {
    fn step(&mut self, mut inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        let runs = [0, 1].map(|side| {
            let Memory::Arranged(arrangement) = &self.memories[side] else { return None };
            inputs[side].clear();
            arrangement.borrow().run_at(turn.tick)
        });
        let rows = [encode_all(&inputs[0])?, encode_all(&inputs[1])?];
        let changes = |side: usize| match &runs[side] {
            Some(run) => Ok(updates(run)),
            None => sorted(&self.keys, &rows[side], &inputs[side]),
        };
        let (changes, tick) = ([changes(0)?, changes(1)?], u64::from(turn.tick));

        // The side with more changes goes second, where a row that this very tick would free need not be kept at all.
        let is_look_up = matches!(self.memories[0], Memory::None);
        let (first, second) = if is_look_up || changes[0].len() > changes[1].len() { (1, 0) } else { (0, 1) };
        if !is_look_up {
            self.probe(first, &changes[first], tick, turn)?;
        }
        if let Memory::Timed(timed) = &mut self.memories[first] {
            timed.add(&self.keys, &changes[first], i64::MIN)?;
        }
        let has_met = self.probe(second, &changes[second], tick + 1, turn)?;
        if self.is_outer {
            self.emit_lonely(&changes[second], &has_met, turn)?;
        }
        if let Memory::Timed(timed) = &mut self.memories[second] {
            timed.add(&self.keys, &changes[second], turn.clock(&timed.bound.streams))?;
        }
        self.timed().try_for_each(|timed| timed.forget_before(turn.clock(&timed.bound.streams)))
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.timed().try_for_each(|Timed { groups, bags, .. }| {
            groups.save(delta, |slot, _, place, delta| {
                bags.save(slot, place, delta);
                Ok(())
            })
        })
    }

    fn restore(&mut self, records: &[Record]) -> Result<()> {
        for timed in self.timed() {
            for record in records {
                if timed.groups.owns(record) {
                    let (slot, _) = timed.groups.restore(record)?;
                    timed.bags.restore(slot, &record.entries)?;
                    timed.schedule(slot)?;
                }
            }
        }
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        let size = |memory: &Memory| match memory {
            Memory::Timed(timed) => timed.groups.size_in_bytes() + timed.bags.size_in_bytes(timed.groups.len()),
            _ => 0,
        };
        self.memories.iter().map(size).sum()
    }
}
