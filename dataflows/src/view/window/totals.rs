//! What each partition's rows add up to, for the functions that depend on all rows before their own.
//!
//! Totals are added up again when a partition is loaded. Only those of the rows that it has *dropped* are saved: their counts,
//! and then an accumulator for each running aggregate.

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, SchemaRef};
use ticklane_core::codec::decode;
use ticklane_core::expr::{CompiledExpr, Compiler};
use ticklane_core::message::write_msgpack;
use ticklane_core::plan::{self, Aggregate, WindowCall};
use ticklane_core::{Result, bail};
use ticklane_storage::state::Slot;

use crate::view::accumulators::decode_next;
use crate::view::aggregator::{Aggregator, AggregatorFactory};
use crate::view::emit::bounded_chunks;
use crate::view::multisets::Multisets;
use crate::view::sorted_entry::{sort_key_of, split_entry};

/// How many rows and groups of peers there are in some part of a partition.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub rows: u64,
    pub groups: u64,
}

/// An entry of a partition, with its count.
pub(super) type Row<'a> = (Slot, &'a [u8], i64);

/// An aggregate whose frame starts with the partition.
struct Running {
    /// The index of its aggregator.
    index: usize,
    /// The index of its argument among the columns that follow the key.
    column: usize,
}

/// The function of an aggregate's result that a call outputs.
pub(super) struct Derivation {
    schema: SchemaRef,
    evaluate: CompiledExpr,
}

impl Derivation {
    pub fn apply(&self, result: ArrayRef) -> Result<ArrayRef> {
        (self.evaluate)(&RecordBatch::try_new(self.schema.clone(), vec![result])?)
    }
}

pub(super) struct Totals {
    /// Of all rows of each slot.
    pub counts: Vec<Counts>,
    /// One for each aggregate. A slot of one that is not running is empty, but while it is evaluated.
    pub aggregators: Vec<Aggregator>,
    /// One for each aggregate, if it has one.
    pub derivations: Vec<Option<Derivation>>,
    running: Vec<Running>,
    dropped_counts: Vec<Counts>,
    /// Like `aggregators`, of the dropped rows. Those are never retracted, so `min` and `max` keep one value.
    dropped: Vec<Aggregator>,
    factories: [AggregatorFactory; 2],
    /// The types of the columns that follow the key.
    other_types: Vec<DataType>,
    drops_rows: bool,
}

impl Totals {
    pub fn new(
        plan: &plan::Window,
        row_types: &[DataType],
        result_types: &[DataType],
        compiler: &dyn Compiler,
    ) -> Result<Self> {
        let (mut aggregates, mut types, mut running) = (Vec::new(), Vec::new(), Vec::new());
        let mut derivations = Vec::new();
        for (call, result_type) in plan.calls.iter().zip(result_types) {
            let Some(aggregate) = call.aggregate() else { continue };
            let &Aggregate { column: Some(column), .. } = aggregate else {
                bail!(Damaged, "a window function lacks its argument")
            };
            if call.frame().start.is_none() {
                running.push(Running { index: aggregates.len(), column: column - plan.keys });
            }
            aggregates.push(aggregate.clone());
            let mut derivation = None;
            if let WindowCall::Derived { schema, result, .. } = call {
                let schema = schema.decode()?.schema();
                derivation = Some(Derivation { evaluate: compiler.compile(result, &schema)?, schema });
            }
            let own_type = derivation.as_ref().and_then(|it| it.schema.fields().first()).map(|field| field.data_type());
            types.push(own_type.unwrap_or(result_type).clone());
            derivations.push(derivation);
        }
        let factory = |appends_only| {
            let reduce = plan::Reduce {
                keys: 0,
                aggregates: aggregates.clone(),
                session_gap: None,
                cleanup: None,
                appends_only,
            };
            AggregatorFactory::new(&reduce, row_types, &types, compiler)
        };
        let factories = [factory(false)?, factory(true)?];
        Ok(Self {
            counts: Vec::new(),
            aggregators: factories[0].empty(),
            derivations,
            running,
            dropped_counts: Vec::new(),
            dropped: factories[1].empty(),
            factories,
            other_types: row_types[plan.keys..].to_vec(),
            drops_rows: plan.time_bound.is_some(),
        })
    }

    /// Makes room for slots below `slots`.
    pub fn grow(&mut self, slots: usize) {
        self.counts.resize(slots.max(self.counts.len()), Counts::default());
        self.aggregators.iter_mut().for_each(|aggregator| aggregator.grow(slots));
        if self.drops_rows {
            self.dropped_counts.resize(self.counts.len(), Counts::default());
            self.dropped.iter_mut().for_each(|aggregator| aggregator.grow(slots));
        }
    }

    pub fn reset(&mut self, slot: Slot) {
        self.counts[slot as usize] = Counts::default();
        self.aggregators.iter_mut().for_each(|aggregator| aggregator.reset(slot));
        if self.drops_rows {
            self.dropped_counts[slot as usize] = Counts::default();
            self.dropped.iter_mut().for_each(|aggregator| aggregator.reset(slot));
        }
    }

    /// Frees all slots.
    pub fn clear(&mut self) {
        (self.counts, self.dropped_counts) = (Vec::new(), Vec::new());
        [self.aggregators, self.dropped] = self.factories.each_ref().map(AggregatorFactory::empty);
    }

    pub fn size_in_bytes(&self, slots: usize) -> usize {
        let size = |aggregators: &[Aggregator], slots: usize| {
            slots * size_of::<Counts>() + aggregators.iter().map(|it| it.size_in_bytes(slots)).sum::<usize>()
        };
        size(&self.aggregators, slots) + size(&self.dropped, if self.drops_rows { slots } else { 0 })
    }

    /// The columns of some entries that follow the key.
    pub fn decode<'a>(&self, entries: impl Iterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        decode(&self.other_types, &mut entries.map(|entry| split_entry(entry).1).collect::<Vec<_>>())
    }

    /// Adds the rows of partitions that have just been loaded.
    pub fn add_loaded(&mut self, rows: &Multisets, slots: &[Slot]) -> Result<()> {
        let mut all = Vec::new();
        for &slot in slots {
            let (counts, mut last) = (&mut self.counts[slot as usize], None);
            for (entry, count) in rows.iter(slot) {
                counts.rows += count as u64;
                counts.groups += u64::from(last.replace(sort_key_of(entry)) != Some(sort_key_of(entry)));
                all.push((slot, entry, count));
            }
        }
        self.for_each_running(&all, |total, _, slots, values, counts| total.update_with(slots, values, counts))
    }

    /// Calls `update` with each running aggregate, of all rows and of the dropped ones, and with some rows' arguments.
    fn for_each_running(
        &mut self,
        rows: &[Row<'_>],
        update: impl Fn(&mut Aggregator, &mut Aggregator, &[Slot], &ArrayRef, &[i64]) -> Result<()>,
    ) -> Result<()> {
        if self.running.is_empty() {
            return Ok(());
        }
        for chunk in bounded_chunks(rows, |(_, entry, _)| entry.len()) {
            let columns = self.decode(chunk.iter().map(|&(_, entry, _)| entry))?;
            let (slots, counts): (Vec<_>, Vec<_>) = chunk.iter().map(|&(slot, _, count)| (slot, count)).unzip();
            for &Running { index, column } in &self.running {
                update(&mut self.aggregators[index], &mut self.dropped[index], &slots, &columns[column], &counts)?;
            }
        }
        Ok(())
    }

    /// Notes that a partition drops so many rows and whole groups. They stay in its totals.
    pub fn count_dropped(&mut self, slot: Slot, dropped: Counts) {
        self.dropped_counts[slot as usize].rows += dropped.rows;
        self.dropped_counts[slot as usize].groups += dropped.groups;
    }

    /// Adds up rows that are about to be dropped, in the order of their slots.
    pub fn add_dropped(&mut self, rows: &[Row<'_>]) -> Result<()> {
        self.for_each_running(rows, |total, dropped, slots, values, counts| {
            if total.multisets().is_none() {
                return dropped.update_with(slots, values, counts);
            }
            // Of the dropped values, the multiset of a `min` or `max` keeps only the best.
            let mut each = slots.to_vec();
            each.dedup();
            total.update_with(&each, &dropped.finish(&each, &[])?, &vec![-1; each.len()])?;
            total.update_with(slots, values, &counts.iter().map(|count| -count).collect::<Vec<_>>())?;
            dropped.update_with(slots, values, counts)?;
            total.update_with(&each, &dropped.finish(&each, &[])?, &vec![1; each.len()])
        })
    }

    pub fn write_dropped(&mut self, slot: Slot, into: &mut Vec<u8>) -> Result<()> {
        let Counts { rows, groups } = self.dropped_counts[slot as usize];
        write_msgpack(&(rows, groups), into)?;
        for Running { index, .. } in &self.running {
            self.dropped[*index].accumulator().map_or(Ok(()), |accumulator| accumulator.write(slot, into))?;
        }
        Ok(())
    }

    /// Adds what [`write_dropped`](Self::write_dropped) wrote.
    pub fn read_dropped(&mut self, slot: Slot, mut bytes: &[u8]) -> Result<()> {
        let (rows, groups) = decode_next(&mut bytes)?;
        self.count_dropped(slot, Counts { rows, groups });
        self.counts[slot as usize].rows += rows;
        self.counts[slot as usize].groups += groups;
        for &Running { index, .. } in &self.running {
            let (total, dropped, mut own) = (&mut self.aggregators[index], &mut self.dropped[index], bytes);
            dropped.accumulator().map_or(Ok(()), |accumulator| accumulator.read(slot, &mut bytes))?;
            match total.accumulator() {
                Some(accumulator) => accumulator.read(slot, &mut own)?,
                None => total.update_with(&[slot], &dropped.finish(&[slot], &[])?, &[1])?,
            }
        }
        Ok(())
    }
}
