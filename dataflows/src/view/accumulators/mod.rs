//! Counts, sums, averages, variances and the like, for many groups at once.
//!
//! Each is kept as a total that a change adds to or takes from, with no rounding and no overflow on the way. So
//! the result depends only on the rows that are there. One-off queries use the same code, and so agree to the bit.

mod bits;
mod pairs;

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, DecimalType, Float64Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, ArrowPrimitiveType, Decimal128Array, Float64Array, Int64Array, PrimitiveArray};
use arrow_buffer::i256;
use arrow_schema::DataType;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane_core::accumulator::{Accumulator, MakeAccumulator};
use ticklane_core::message::write_msgpack;
use ticklane_core::plan::AggregateKind;
use ticklane_core::schema::Type;
use ticklane_core::{Error, Result, bail, err};

use self::bits::BitCounts;
use self::pairs::PairedMoments;
use super::exact_sum::{ExactSum, scale};

/// The accumulator for an aggregate of `input` values, if a total can keep it for their type.
pub fn exact_accumulator(function: AggregateKind, input: &DataType, output: &DataType) -> Option<MakeAccumulator> {
    fn boxed<T: Total>(signature: Signature) -> Box<dyn Accumulator> {
        Box::new(TotalAccumulator::<T> { signature, groups: Vec::new() })
    }
    let make = match (function, input, output) {
        (AggregateKind::Count, ..) => boxed::<Count>,
        (AggregateKind::Sum, DataType::Int64 | DataType::UInt64, _) => boxed::<IntegerSum>,
        (AggregateKind::Sum | AggregateKind::Average, DataType::Decimal128(..), DataType::Decimal128(..)) => {
            boxed::<DecimalSum>
        }
        (AggregateKind::Sum | AggregateKind::Average, DataType::Float64, _) => boxed::<FloatSum>,
        (AggregateKind::Variance { .. }, DataType::Float64, _) => boxed::<Moments>,
        (AggregateKind::Bits(_), ..) if input.is_integer() => boxed::<BitCounts>,
        (AggregateKind::Paired(_), DataType::Struct(_), _) => boxed::<PairedMoments>,
        _ => return None,
    };
    let signature = Signature { function, input: input.clone(), output: output.clone() };
    Some(Arc::new(move || make(signature.clone())))
}

/// The function that is computed, with its types.
#[derive(Clone)]
struct Signature {
    function: AggregateKind,
    input: DataType,
    output: DataType,
}

impl Signature {
    #[cold]
    fn overflow(&self) -> Error {
        let what = if self.function == AggregateKind::Sum { "a sum" } else { "an average" };
        let sql_type = match Type::from_arrow(&self.output) {
            Ok(sql_type) => sql_type.to_string(),
            Err(_) => self.output.to_string(),
        };
        let wider = if self.output.is_integer() { "DECIMAL(38, 0)" } else { "DOUBLE" };
        err!(Invalid, "{what} overflows {sql_type}; cast its values to {wider}")
    }
}

/// The state of one group. It is saved as MessagePack, so its fields are a stored format.
trait Total: Default + Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What it usually has on the heap.
    const HEAP_BYTES: usize = 0;

    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()>;
    fn merge(&mut self, other: &Self);
    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef>;
}

struct TotalAccumulator<T> {
    signature: Signature,
    groups: Vec<T>,
}

impl<T: Total> Accumulator for TotalAccumulator<T> {
    fn grow(&mut self, slots: usize) {
        self.groups.resize(slots.max(self.groups.len()), T::default());
    }

    fn update(&mut self, slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        T::update(&mut self.groups, slots, values, diffs)
    }

    fn finish(&self, slots: &[u32]) -> Result<ArrayRef> {
        T::finish(slots.iter().map(|&slot| &self.groups[slot as usize]), &self.signature)
    }

    fn reset(&mut self, slot: u32) {
        self.groups[slot as usize] = T::default();
    }

    fn write(&self, slot: u32, into: &mut Vec<u8>) -> Result<()> {
        write_msgpack(&self.groups[slot as usize], into)
    }

    fn read(&mut self, slot: u32, from: &mut &[u8]) -> Result<()> {
        self.groups[slot as usize].merge(&decode_next(from)?);
        Ok(())
    }

    fn size_in_bytes(&self, slots: usize) -> usize {
        slots * (size_of::<T>() + T::HEAP_BYTES)
    }
}

/// Decodes one MessagePack value off the front of `from`.
pub(super) fn decode_next<T: DeserializeOwned>(from: &mut &[u8]) -> Result<T> {
    rmp_serde::from_read(from).map_err(|error| err!(Damaged, "cannot decode a view's state: {error}"))
}

/// Calls `add` for each value that is not NULL, with its group and its difference.
#[inline]
fn for_each_value<P: ArrowPrimitiveType, T>(
    groups: &mut [T],
    slots: &[u32],
    values: &ArrayRef,
    diffs: &[i64],
    add: impl Fn(&mut T, P::Native, i64),
) -> Result<()> {
    let Some(values) = values.as_primitive_opt::<P>() else {
        bail!(Internal, "an aggregate was given values of type {}", values.data_type())
    };
    for (row, ((&slot, &value), &diff)) in slots.iter().zip(values.values()).zip(diffs).enumerate() {
        if values.is_valid(row) {
            add(&mut groups[slot as usize], value, diff);
        }
    }
    Ok(())
}

/// How many values are not NULL.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Count(i64);

impl Total for Count {
    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        let nulls = values.logical_nulls();
        for (row, (&slot, &diff)) in slots.iter().zip(diffs).enumerate() {
            groups[slot as usize].0 += if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) { diff } else { 0 };
        }
        Ok(())
    }

    fn merge(&mut self, other: &Self) {
        self.0 += other.0;
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, _: &Signature) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_iter_values(groups.map(|count| count.0))))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct IntegerSum {
    /// How many values are not NULL.
    count: i64,
    /// Their sum.
    sum: i128,
}

impl IntegerSum {
    #[inline]
    fn add(&mut self, value: impl Into<i128>, times: i64) {
        self.merge(&Self { count: times, sum: value.into() * i128::from(times) });
    }

    fn sums<'a, P: ArrowPrimitiveType<Native: TryFrom<i128>>>(
        groups: impl Iterator<Item = &'a Self>,
        signature: &Signature,
    ) -> Result<ArrayRef> {
        let sum = |total: &Self| (total.count > 0).then(|| total.sum.try_into().map_err(|_| signature.overflow()));
        let sums = groups.map(|total| sum(total).transpose());
        Ok(Arc::new(sums.collect::<Result<Vec<Option<P::Native>>>>()?.into_iter().collect::<PrimitiveArray<P>>()))
    }
}

impl Total for IntegerSum {
    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        match values.data_type() {
            DataType::UInt64 => for_each_value::<UInt64Type, _>(groups, slots, values, diffs, Self::add),
            _ => for_each_value::<Int64Type, _>(groups, slots, values, diffs, Self::add),
        }
    }

    #[inline]
    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum = self.sum.wrapping_add(other.sum);
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        match signature.output {
            DataType::UInt64 => Self::sums::<UInt64Type>(groups, signature),
            _ => Self::sums::<Int64Type>(groups, signature),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct DecimalSum {
    /// How many values are not NULL.
    count: i64,
    /// The low and high halves of their sum, which has 256 bits.
    sum: (u128, i128),
}

impl DecimalSum {
    fn sum(&self) -> i256 {
        i256::from_parts(self.sum.0, self.sum.1)
    }
}

impl Total for DecimalSum {
    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        for_each_value::<Decimal128Type, _>(groups, slots, values, diffs, |total, value, count| {
            total.merge(&Self { count, sum: i256::from_i128(value).wrapping_mul(count.into()).to_parts() });
        })
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum = self.sum().wrapping_add(other.sum()).to_parts();
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        let (&DataType::Decimal128(_, from), &DataType::Decimal128(precision, to)) =
            (&signature.input, &signature.output)
        else {
            bail!(Internal, "a total of decimals was asked for as {}", signature.output)
        };
        let factor = i256::from_i128(10).wrapping_pow(to.abs_diff(from).into());
        let result = |total: &Self| {
            let divisor = if signature.function == AggregateKind::Average { total.count } else { 1 };
            let value = total.sum().checked_mul(factor)?.checked_div(divisor.into())?.to_i128()?;
            Decimal128Type::is_valid_decimal_precision(value, precision).then_some(value)
        };
        let results = groups.map(|total| (total.count > 0).then(|| result(total).ok_or_else(|| signature.overflow())));
        let results: Decimal128Array = results.map(Option::transpose).collect::<Result<Vec<_>>>()?.into();
        Ok(Arc::new(results.with_data_type(signature.output.clone())))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct FloatSum {
    /// How many values are not NULL.
    count: i64,
    /// The sum of those that are finite.
    sum: ExactSum,
    /// How many values are infinite and positive, and how many negative. NaN counts as both.
    infinite: [i64; 2],
}

impl FloatSum {
    #[inline]
    fn add(&mut self, value: f64, times: i64) {
        self.count += times;
        if value.is_finite() {
            self.sum.add(value, times);
        } else {
            self.infinite[0] += if value == f64::NEG_INFINITY { 0 } else { times };
            self.infinite[1] += if value == f64::INFINITY { 0 } else { times };
        }
    }

    fn sum_divided_by(&self, divisor: f64) -> f64 {
        match self.infinite {
            [0, 0] => {
                let (sum, exponent) = self.sum.round();
                scale(sum / divisor, exponent)
            }
            [_, 0] => f64::INFINITY,
            [0, _] => f64::NEG_INFINITY,
            _ => f64::NAN,
        }
    }
}

impl Total for FloatSum {
    const HEAP_BYTES: usize = 32;

    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        for_each_value::<Float64Type, _>(groups, slots, values, diffs, Self::add)
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.sum.merge(&other.sum);
        self.infinite = [0, 1].map(|sign| self.infinite[sign] + other.infinite[sign]);
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        let is_average = signature.function == AggregateKind::Average;
        let result = |total: &Self| total.sum_divided_by(if is_average { total.count as f64 } else { 1.0 });
        Ok(Arc::new(groups.map(|total| (total.count > 0).then(|| result(total))).collect::<Float64Array>()))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Moments {
    /// The count and sum of the values.
    values: FloatSum,
    /// The sum of the squares of those that are finite.
    squares: ExactSum,
}

impl Moments {
    #[inline]
    fn add(&mut self, value: f64, times: i64) {
        self.values.add(value, times);
        if value.is_finite() {
            self.squares.add_square(value, times);
        }
    }
}

impl Total for Moments {
    const HEAP_BYTES: usize = 96;

    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        for_each_value::<Float64Type, _>(groups, slots, values, diffs, Self::add)
    }

    fn merge(&mut self, other: &Self) {
        self.values.merge(&other.values);
        self.squares.merge(&other.squares);
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        let AggregateKind::Variance { sample, root } = signature.function else {
            bail!(Internal, "squares were summed for {:?}", signature.function)
        };
        let result = |Self { values, squares }: &Self| {
            let degrees = values.count - i64::from(sample);
            (degrees > 0).then(|| {
                let (scaled_variance, exponent) = ExactSum::scaled_variance(&values.sum, squares, values.count).round();
                let variance = scaled_variance / (values.count as f64 * degrees as f64);
                match (values.infinite, root) {
                    ([0, 0], false) => scale(variance, exponent),
                    // The exponent is a multiple of 32.
                    ([0, 0], true) => scale(variance.sqrt(), exponent / 2),
                    _ => f64::NAN,
                }
            })
        };
        Ok(Arc::new(groups.map(result).collect::<Float64Array>()))
    }
}
