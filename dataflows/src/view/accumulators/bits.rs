//! `bit_and`, `bit_or` and `bit_xor`, from a count of the values that have each bit, so that a value can be retracted.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef, ArrowPrimitiveType, PrimitiveArray, downcast_integer};
use arrow_buffer::ArrowNativeType;
use serde::{Deserialize, Serialize};
use ticklane_core::plan::{AggregateKind, BitOperator};
use ticklane_core::{Result, bail};

use super::{Signature, Total, for_each_value};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct BitCounts {
    /// How many values are not NULL.
    count: i64,
    /// How many have each bit, from the lowest to the highest that any has had.
    with_bit: Vec<i64>,
}

impl BitCounts {
    fn make_room(&mut self, bits: usize) {
        self.with_bit.resize(bits.max(self.with_bit.len()), 0);
    }

    fn add(&mut self, value: impl ArrowNativeType, times: i64) {
        let mut bits = value.as_usize();
        self.count += times;
        self.make_room((usize::BITS - bits.leading_zeros()) as usize);
        while bits != 0 {
            self.with_bit[bits.trailing_zeros() as usize] += times;
            bits &= bits - 1;
        }
    }

    fn result<P: ArrowPrimitiveType>(&self, operator: BitOperator) -> Option<P::Native> {
        let is_set = |values: i64| match operator {
            BitOperator::And => values == self.count,
            BitOperator::Or => values > 0,
            BitOperator::Xor => values % 2 != 0,
        };
        let bits = self.with_bit.iter().rev().fold(0, |bits, &values| bits << 1 | usize::from(is_set(values)));
        (self.count > 0).then(|| P::Native::usize_as(bits))
    }
}

impl Total for BitCounts {
    const HEAP_BYTES: usize = 512;

    fn update(groups: &mut [Self], slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        macro_rules! add {
            ($integer:ty) => {
                for_each_value::<$integer, _>(groups, slots, values, diffs, Self::add)
            };
        }
        downcast_integer! {
            values.data_type() => (add),
            other => bail!(Internal, "the bits of {other} were to be counted"),
        }
    }

    fn merge(&mut self, other: &Self) {
        self.count += other.count;
        self.make_room(other.with_bit.len());
        self.with_bit.iter_mut().zip(&other.with_bit).for_each(|(own, other)| *own += other);
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        let AggregateKind::Bits(operator) = signature.function else {
            bail!(Internal, "bits were counted for {:?}", signature.function)
        };
        macro_rules! results {
            ($integer:ty) => {
                Ok(Arc::new(
                    groups.map(|total| total.result::<$integer>(operator)).collect::<PrimitiveArray<$integer>>(),
                ))
            };
        }
        downcast_integer! {
            &signature.output => (results),
            other => bail!(Internal, "bits were asked for as {other}"),
        }
    }
}
