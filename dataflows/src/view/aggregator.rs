//! One aggregate of a `GROUP BY`, kept in the cheapest form that its input allows.

use arrow_array::{Array, ArrayRef, Int64Array};
use arrow_schema::DataType;
use bytes::Bytes;
use ticklane_core::codec::{Encoded, decode_column, encode};
use ticklane_core::message::pack;
use ticklane_core::plan::{Aggregate, Function};
use ticklane_core::{Result, err};

use super::Changes;
use super::bags::{Bags, Blob};
use super::totals::{Accumulator, totals, unpack_next};

pub(super) enum Aggregator {
    /// The number of rows, which every group keeps anyway.
    Rows,
    Plain {
        column: usize,
        totals: Box<dyn Accumulator>,
    },
    /// Totals that hear of a value only when it comes for the first time, or goes for the last.
    Distinct {
        column: usize,
        kind: DataType,
        totals: Box<dyn Accumulator>,
        seen: Bags,
        appends_only: bool,
    },
    /// The `min` or `max` of values that may be retracted.
    Extreme {
        column: usize,
        kind: DataType,
        is_max: bool,
        values: Bags,
    },
}

/// The values of a column that are not NULL, encoded, each with its row.
fn present<'a>(values: &ArrayRef, encoded: &'a Encoded) -> impl Iterator<Item = (usize, &'a [u8])> + use<'a> {
    let nulls = values.logical_nulls();
    encoded.iter().enumerate().filter(move |(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)))
}

fn encode_one(values: &ArrayRef) -> Result<Encoded> {
    encode(std::slice::from_ref(values), values.len())
}

/// Decodes values, of which any that is missing is NULL.
fn decode_or_null<'a>(kind: &DataType, values: impl Iterator<Item = Option<&'a [u8]>>) -> Result<ArrayRef> {
    let null = encode_one(&arrow_array::new_null_array(kind, 1))?;
    decode_column(kind, &mut Vec::from_iter(values.map(|value| value.unwrap_or(null.get(0)))))
}

impl Aggregator {
    pub fn new(aggregate: Aggregate, inputs: &[DataType], output: &DataType, appends_only: bool) -> Result<Self> {
        let Aggregate { function, column: Some(column), distinct } = aggregate else { return Ok(Self::Rows) };
        let (kind, is_max) = (inputs[column].clone(), function == Function::Max);
        let totals = || totals(function, &kind, output).ok_or_else(|| err!(Damaged, "{kind} has no {function:?}"));
        Ok(match function {
            Function::Min | Function::Max if appends_only => {
                Self::Plain { column, totals: Box::new(Best { kind, is_max, values: Vec::new(), heap_bytes: 0 }) }
            }
            Function::Min | Function::Max => Self::Extreme { column, kind, is_max, values: Bags::new(true) },
            _ if distinct => Self::Distinct { column, totals: totals()?, kind, seen: Bags::new(false), appends_only },
            _ => Self::Plain { column, totals: totals()? },
        })
    }

    pub fn totals(&mut self) -> Option<&mut dyn Accumulator> {
        match self {
            Self::Plain { totals, .. } | Self::Distinct { totals, .. } => Some(totals.as_mut()),
            _ => None,
        }
    }

    pub fn bags(&mut self) -> Option<&mut Bags> {
        match self {
            Self::Distinct { seen: bags, .. } | Self::Extreme { values: bags, .. } => Some(bags),
            _ => None,
        }
    }

    pub fn grow(&mut self, slots: usize) {
        self.totals().into_iter().for_each(|totals| totals.grow(slots));
        self.bags().into_iter().for_each(|bags| bags.grow(slots));
    }

    pub fn reset(&mut self, slot: u32) {
        self.totals().into_iter().for_each(|totals| totals.reset(slot));
        self.bags().into_iter().for_each(|bags| bags.reset(slot));
    }

    /// Applies changes, each to the group in its slot.
    pub fn update(&mut self, slots: &[u32], changes: &Changes) -> Result<()> {
        let diffs = &changes.diffs;
        match self {
            Self::Rows => Ok(()),
            Self::Plain { column, totals } => totals.update(slots, &changes.columns[*column], diffs),
            Self::Distinct { column, totals, seen, appends_only, .. } => {
                let (values, mut news) = (&changes.columns[*column], vec![0; slots.len()]);
                for (row, value) in present(values, &encode_one(values)?) {
                    // A value that can never go need not be counted, and so need not be saved again.
                    if !(*appends_only && seen.contains(slots[row], value)) {
                        let old = seen.add(slots[row], value, diffs[row]);
                        news[row] = i64::from(old + diffs[row] > 0) - i64::from(old > 0);
                    }
                }
                totals.update(slots, values, &news)
            }
            Self::Extreme { column, values: bags, .. } => {
                let values = &changes.columns[*column];
                present(values, &encode_one(values)?)
                    .for_each(|(row, value)| _ = bags.add(slots[row], value, diffs[row]));
                Ok(())
            }
        }
    }

    /// Adds all of one group to another, which `is_empty` or not. The first is to be reset.
    pub fn absorb(&mut self, into: u32, from: u32, is_empty: bool, scratch: &mut Vec<u8>) -> Result<()> {
        if let Some(bags) = self.bags().filter(|_| !is_empty) {
            let moved: Vec<_> = bags.iter(from).map(|(value, count)| (Blob::new(value), count)).collect();
            let mut new = Vec::new();
            for (value, count) in &moved {
                new.extend((bags.add(into, value, *count) == 0).then_some(&**value));
            }
            if let Self::Distinct { kind, totals, .. } = self {
                totals.update(&vec![into; new.len()], &decode_column(kind, &mut new)?, &vec![1; new.len()])?;
            }
            return Ok(());
        }
        self.bags().into_iter().for_each(|bags| bags.swap(into, from));
        let Some(totals) = self.totals() else { return Ok(()) };
        scratch.clear();
        totals.write(from, scratch)?;
        totals.read(into, &mut &scratch[..])
    }

    /// The results of some groups, given how many rows each slot has.
    pub fn finish(&self, slots: &[u32], rows: &[i64]) -> Result<ArrayRef> {
        match self {
            Self::Rows => {
                Ok(std::sync::Arc::new(Int64Array::from_iter_values(slots.iter().map(|&slot| rows[slot as usize]))))
            }
            Self::Plain { totals, .. } | Self::Distinct { totals, .. } => totals.finish(slots),
            Self::Extreme { kind, is_max, values, .. } => {
                let best = |&slot: &u32| if *is_max { values.last(slot) } else { values.first(slot) };
                decode_or_null(kind, slots.iter().map(|slot| best(slot).map(|(value, _)| value)))
            }
        }
    }

    pub fn size_in_bytes(&self, slots: usize) -> usize {
        match self {
            Self::Rows => 0,
            Self::Plain { totals, .. } => totals.size_in_bytes(slots),
            Self::Distinct { totals, seen, .. } => totals.size_in_bytes(slots) + seen.size_in_bytes(slots),
            Self::Extreme { values, .. } => values.size_in_bytes(slots),
        }
    }
}

/// The `min` or `max` of values that are never retracted.
struct Best {
    kind: DataType,
    is_max: bool,
    /// Each group's, encoded. It is empty until the group has a value.
    values: Vec<Blob>,
    heap_bytes: usize,
}

impl Best {
    fn set(&mut self, slot: u32, value: &[u8]) {
        let old = std::mem::replace(&mut self.values[slot as usize], Blob::new(value));
        self.heap_bytes = self.heap_bytes + Blob::heap_bytes(value) - Blob::heap_bytes(&old);
    }

    #[inline]
    fn offer(&mut self, slot: u32, value: &[u8]) {
        let best = &*self.values[slot as usize];
        if best.is_empty() || if self.is_max { value > best } else { value < best } {
            self.set(slot, value);
        }
    }
}

impl Accumulator for Best {
    fn grow(&mut self, slots: usize) {
        self.values.resize(slots.max(self.values.len()), Blob::default());
    }

    fn update(&mut self, slots: &[u32], values: &ArrayRef, _: &[i64]) -> Result<()> {
        present(values, &encode_one(values)?).for_each(|(row, value)| self.offer(slots[row], value));
        Ok(())
    }

    fn finish(&self, slots: &[u32]) -> Result<ArrayRef> {
        let values = slots.iter().map(|&slot| &*self.values[slot as usize]);
        decode_or_null(&self.kind, values.map(|value| Some(value).filter(|value| !value.is_empty())))
    }

    fn reset(&mut self, slot: u32) {
        self.set(slot, &[]);
    }

    fn write(&self, slot: u32, into: &mut Vec<u8>) -> Result<()> {
        pack(&Bytes::copy_from_slice(&self.values[slot as usize]), into)
    }

    fn read(&mut self, slot: u32, from: &mut &[u8]) -> Result<()> {
        let value: Bytes = unpack_next(from)?;
        if !value.is_empty() {
            self.offer(slot, &value);
        }
        Ok(())
    }

    fn size_in_bytes(&self, slots: usize) -> usize {
        slots * size_of::<Blob>() + self.heap_bytes
    }
}
