//! One aggregate of a `GROUP BY`, kept in the cheapest form that its input allows.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Int64Array, ListArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, Field};
use bytes::Bytes;
use ticklane_core::accumulator::{Accumulator, MakeAccumulator};
use ticklane_core::codec::{Encoded, decode_column, encode};
use ticklane_core::expr::Compiler;
use ticklane_core::message::write_msgpack;
use ticklane_core::plan::{Aggregate, AggregateKind, Reduce};
use ticklane_core::{Result, bail, err};
use ticklane_storage::state::Slot;

use super::accumulators::{decode_next, exact_accumulator};
use super::blob::{Blob, compare};
use super::multisets::Multisets;

pub(super) enum Aggregator {
    /// `count(*)`: the number of rows, which every group keeps anyway.
    RowCount,
    /// An accumulator that gets every value.
    Plain { column: usize, accumulator: Box<dyn Accumulator> },
    /// An accumulator that gets a value only when it is added for the first time, or retracted for the last.
    Distinct {
        column: usize,
        data_type: DataType,
        accumulator: Box<dyn Accumulator>,
        values: Multisets,
        appends_only: bool,
    },
    /// The `min` or `max` of values that may be retracted.
    MinMax { column: usize, data_type: DataType, is_max: bool, values: Multisets },
    /// The sorted list of all values, or of the distinct ones.
    List { column: usize, data_type: DataType, is_distinct: bool, values: Multisets },
    /// The value with this number among the sorted values. A negative one counts from the end.
    Nth { column: usize, data_type: DataType, number: i64, values: Multisets },
}

/// The values of a column that are not NULL, encoded, each with its row.
fn non_null<'a>(values: &ArrayRef, encoded: &'a Encoded) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
    let nulls = values.logical_nulls();
    encoded.iter().enumerate().filter(move |(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)))
}

fn encode_column(values: &ArrayRef) -> Result<Encoded> {
    encode(std::slice::from_ref(values), values.len())
}

/// Decodes values, of which any that is missing is NULL.
fn decode_or_null<'a>(data_type: &DataType, values: impl Iterator<Item = Option<&'a [u8]>>) -> Result<ArrayRef> {
    let null = encode_column(&arrow_array::new_null_array(data_type, 1))?;
    decode_column(data_type, &mut values.map(|value| value.unwrap_or(null.get(0))).collect::<Vec<_>>())
}

/// The most that the encoded entries of one list may take. It is no setting, as every replay must fail on the same groups.
const LIST_BYTES_MAX: usize = 64 << 20;

/// For each slot, the last fields of its entries, which are structs.
fn lists(entry_type: &DataType, entries: &Multisets, is_distinct: bool, slots: &[Slot]) -> Result<ArrayRef> {
    let mut items = Vec::new();
    let mut lengths = Vec::with_capacity(slots.len());
    for &slot in slots {
        let (start, mut bytes) = (items.len(), 0_usize);
        for (entry, count) in entries.iter(slot) {
            let copies = if is_distinct { 1 } else { usize::try_from(count).unwrap_or(0) };
            bytes = bytes.saturating_add(entry.len().saturating_mul(copies));
            if bytes > LIST_BYTES_MAX {
                bail!(Invalid, "the values of a group take over {} MiB", LIST_BYTES_MAX >> 20);
            }
            items.extend(std::iter::repeat_n(entry, copies));
        }
        lengths.push(items.len() - start);
    }
    let items = decode_column(entry_type, &mut items)?;
    let Some(values) = items.as_struct_opt().and_then(|entries| entries.columns().last()) else {
        bail!(Damaged, "the entries of a list are {entry_type}")
    };
    let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    let has_items = lengths.iter().map(|&length| length > 0).collect();
    Ok(Arc::new(ListArray::try_new(item, OffsetBuffer::from_lengths(lengths), values.clone(), Some(has_items))?))
}

/// The value with this number in a slot. It takes time for the values that it passes.
fn nth(values: &Multisets, slot: Slot, number: i64) -> Option<&[u8]> {
    let mut passed = 0;
    let is_reached = |&(_, count): &(&[u8], i64)| {
        passed += count.unsigned_abs();
        passed >= number.unsigned_abs()
    };
    let found = if number > 0 {
        values.iter(slot).find(is_reached)
    } else {
        let last = values.last(slot)?;
        std::iter::once(last).chain(values.before(slot, last.0)).find(is_reached)
    };
    found.map(|(value, _)| value)
}

/// Makes empty aggregators for a plan.
pub(super) struct AggregatorFactory(Vec<Box<dyn Fn() -> Aggregator>>);

impl AggregatorFactory {
    /// `inputs` are the types of the input's columns, and `results` those of the aggregates.
    pub fn new(plan: &Reduce, inputs: &[DataType], results: &[DataType], compiler: &dyn Compiler) -> Result<Self> {
        let aggregates = plan.aggregates.iter().zip(results);
        let makers =
            aggregates.map(|(aggregate, result)| maker(aggregate, inputs, result, plan.appends_only, compiler));
        makers.collect::<Result<_>>().map(Self)
    }

    /// One for each aggregate of the plan.
    pub fn empty(&self) -> Vec<Aggregator> {
        self.0.iter().map(|make| make()).collect()
    }
}

fn maker(
    aggregate: &Aggregate,
    inputs: &[DataType],
    output: &DataType,
    appends_only: bool,
    compiler: &dyn Compiler,
) -> Result<Box<dyn Fn() -> Aggregator>> {
    let &Aggregate { function, column: Some(column), distinct, .. } = aggregate else {
        return Ok(Box::new(|| Aggregator::RowCount));
    };
    let data_type = inputs[column].clone();
    let is_max = function == AggregateKind::Max;
    let make: MakeAccumulator = match (function, &aggregate.name) {
        (AggregateKind::Min | AggregateKind::Max, _) if appends_only => {
            let data_type = data_type.clone();
            Arc::new(move || {
                Box::new(AppendOnlyMinMax { data_type: data_type.clone(), is_max, values: Vec::new(), heap_bytes: 0 })
            })
        }
        (AggregateKind::Min | AggregateKind::Max, _) => {
            return Ok(Box::new(move || Aggregator::MinMax {
                column,
                data_type: data_type.clone(),
                is_max,
                values: Multisets::sorted(),
            }));
        }
        (AggregateKind::List, _) => {
            return Ok(Box::new(move || Aggregator::List {
                column,
                data_type: data_type.clone(),
                is_distinct: distinct,
                values: Multisets::sorted(),
            }));
        }
        (AggregateKind::Nth(number), _) => {
            return Ok(Box::new(move || Aggregator::Nth {
                column,
                data_type: data_type.clone(),
                number,
                values: Multisets::sorted(),
            }));
        }
        (AggregateKind::UserDefined, Some(name)) => compiler.user_aggregate(name)?,
        _ => exact_accumulator(function, &data_type, output)
            .ok_or_else(|| err!(Damaged, "{data_type} has no {function:?}"))?,
    };
    Ok(Box::new(move || {
        let accumulator = make();
        if distinct {
            let values = Multisets::hashed();
            Aggregator::Distinct { column, data_type: data_type.clone(), accumulator, values, appends_only }
        } else {
            Aggregator::Plain { column, accumulator }
        }
    }))
}

impl Aggregator {
    pub fn accumulator(&mut self) -> Option<&mut dyn Accumulator> {
        match self {
            Self::Plain { accumulator, .. } | Self::Distinct { accumulator, .. } => Some(accumulator.as_mut()),
            _ => None,
        }
    }

    pub fn multisets(&mut self) -> Option<&mut Multisets> {
        match self {
            Self::Distinct { values, .. }
            | Self::MinMax { values, .. }
            | Self::List { values, .. }
            | Self::Nth { values, .. } => Some(values),
            _ => None,
        }
    }

    /// Makes room for slots below `slots`.
    pub fn grow(&mut self, slots: usize) {
        if let Some(accumulator) = self.accumulator() {
            accumulator.grow(slots);
        }
        if let Some(multisets) = self.multisets() {
            multisets.grow(slots);
        }
    }

    /// Empties a group.
    pub fn reset(&mut self, slot: Slot) {
        if let Some(accumulator) = self.accumulator() {
            accumulator.reset(slot);
        }
        if let Some(multisets) = self.multisets() {
            multisets.reset(slot);
        }
    }

    /// Applies changes, each to the group in its slot.
    pub fn update(&mut self, slots: &[Slot], columns: &[ArrayRef], diffs: &[i64]) -> Result<()> {
        match *self {
            Self::RowCount => Ok(()),
            Self::Plain { column, .. }
            | Self::Distinct { column, .. }
            | Self::MinMax { column, .. }
            | Self::List { column, .. }
            | Self::Nth { column, .. } => self.update_with(slots, &columns[column], diffs),
        }
    }

    /// The same, given only the column that it aggregates.
    pub fn update_with(&mut self, slots: &[Slot], column: &ArrayRef, diffs: &[i64]) -> Result<()> {
        match self {
            Self::RowCount => Ok(()),
            Self::Plain { accumulator, .. } => accumulator.update(slots, column, diffs),
            Self::Distinct { accumulator, values, appends_only, .. } => {
                let mut distinct_diffs = vec![0; slots.len()];
                for (row, value) in non_null(column, &encode_column(column)?) {
                    // A value that can never be retracted need not be counted, and so need not be saved again.
                    if !(*appends_only && values.contains(slots[row], value)) {
                        let old = values.add(slots[row], value, diffs[row]);
                        distinct_diffs[row] = i64::from(old + diffs[row] > 0) - i64::from(old > 0);
                    }
                }
                accumulator.update(slots, column, &distinct_diffs)
            }
            Self::MinMax { values, .. } | Self::List { values, .. } | Self::Nth { values, .. } => {
                for (row, value) in non_null(column, &encode_column(column)?) {
                    values.add(slots[row], value, diffs[row]);
                }
                Ok(())
            }
        }
    }

    /// Adds the whole group `from` to the group `into`, which `is_empty` or not. `from` must then be reset.
    pub fn merge(&mut self, into: Slot, from: Slot, is_empty: bool, scratch: &mut Vec<u8>) -> Result<()> {
        if !is_empty && let Some(multisets) = self.multisets() {
            let moved: Vec<_> = multisets.iter(from).map(|(value, count)| (Blob::new(value), count)).collect();
            let mut new_values = Vec::new();
            for (value, count) in &moved {
                let old_count = multisets.add(into, value, *count);
                if old_count == 0 {
                    new_values.push(&**value);
                }
            }
            if let Self::Distinct { data_type, accumulator, .. } = self {
                let count = new_values.len();
                accumulator.update(&vec![into; count], &decode_column(data_type, &mut new_values)?, &vec![1; count])?;
            }
            return Ok(());
        }
        if let Some(multisets) = self.multisets() {
            multisets.swap(into, from);
        }
        if let Some(accumulator) = self.accumulator() {
            scratch.clear();
            accumulator.write(from, scratch)?;
            accumulator.read(into, &mut &scratch[..])?;
        }
        Ok(())
    }

    /// The results of some groups, given how many rows each slot has.
    pub fn finish(&self, slots: &[Slot], row_counts: &[i64]) -> Result<ArrayRef> {
        match self {
            Self::RowCount => {
                Ok(Arc::new(Int64Array::from_iter_values(slots.iter().map(|&slot| row_counts[slot as usize]))))
            }
            Self::Plain { accumulator, .. } | Self::Distinct { accumulator, .. } => accumulator.finish(slots),
            Self::List { data_type, is_distinct, values, .. } => lists(data_type, values, *is_distinct, slots),
            Self::Nth { data_type, number, values, .. } => {
                decode_or_null(data_type, slots.iter().map(|&slot| nth(values, slot, *number)))
            }
            Self::MinMax { data_type, is_max, values, .. } => {
                let best = |&slot: &Slot| if *is_max { values.last(slot) } else { values.first(slot) };
                decode_or_null(data_type, slots.iter().map(|slot| best(slot).map(|(value, _)| value)))
            }
        }
    }

    pub fn size_in_bytes(&self, slots: usize) -> usize {
        match self {
            Self::RowCount => 0,
            Self::Plain { accumulator, .. } => accumulator.size_in_bytes(slots),
            Self::Distinct { accumulator, values, .. } => {
                accumulator.size_in_bytes(slots) + values.size_in_bytes(slots)
            }
            Self::MinMax { values, .. } | Self::List { values, .. } | Self::Nth { values, .. } => {
                values.size_in_bytes(slots)
            }
        }
    }
}

/// The `min` or `max` of values that are never retracted.
struct AppendOnlyMinMax {
    data_type: DataType,
    is_max: bool,
    /// Each group's best value, encoded. It is empty until the group has a value.
    values: Vec<Blob>,
    heap_bytes: usize,
}

impl AppendOnlyMinMax {
    fn set(&mut self, slot: Slot, value: &[u8]) {
        let old = std::mem::replace(&mut self.values[slot as usize], Blob::new(value));
        self.heap_bytes = self.heap_bytes + Blob::heap_bytes(value) - Blob::heap_bytes(&old);
    }

    #[inline]
    fn offer(&mut self, slot: Slot, value: &[u8]) {
        let best = &*self.values[slot as usize];
        let is_better = if self.is_max { compare(value, best).is_gt() } else { compare(value, best).is_lt() };
        if best.is_empty() || is_better {
            self.set(slot, value);
        }
    }
}

impl Accumulator for AppendOnlyMinMax {
    fn grow(&mut self, slots: usize) {
        self.values.resize(slots.max(self.values.len()), Blob::default());
    }

    fn update(&mut self, slots: &[Slot], values: &ArrayRef, _: &[i64]) -> Result<()> {
        for (row, value) in non_null(values, &encode_column(values)?) {
            self.offer(slots[row], value);
        }
        Ok(())
    }

    fn finish(&self, slots: &[Slot]) -> Result<ArrayRef> {
        let values = slots.iter().map(|&slot| &*self.values[slot as usize]);
        decode_or_null(&self.data_type, values.map(|value| Some(value).filter(|value| !value.is_empty())))
    }

    fn reset(&mut self, slot: Slot) {
        self.set(slot, &[]);
    }

    fn write(&self, slot: Slot, into: &mut Vec<u8>) -> Result<()> {
        write_msgpack(&Bytes::copy_from_slice(&self.values[slot as usize]), into)
    }

    fn read(&mut self, slot: Slot, from: &mut &[u8]) -> Result<()> {
        let value: Bytes = decode_next(from)?;
        if !value.is_empty() {
            self.offer(slot, &value);
        }
        Ok(())
    }

    fn size_in_bytes(&self, slots: usize) -> usize {
        slots * size_of::<Blob>() + self.heap_bytes
    }
}
