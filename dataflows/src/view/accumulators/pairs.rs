//! Covariance, correlation and linear regression, from exact sums of the values, their squares and their products.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Float64Array, UInt64Array};
use serde::{Deserialize, Serialize};
use ticklane_core::plan::{AggregateKind, Statistic};
use ticklane_core::{Result, bail};

use super::{Moments, Signature, Total};
use crate::view::exact_sum::{ExactSum, scale};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct PairedMoments {
    y: Moments,
    x: Moments,
    /// The sum of the products of the pairs that are finite.
    products: ExactSum,
}

/// A float, and the power of two that it is multiplied by, which is a multiple of 32. It cannot overflow as a float can.
type Scaled = (f64, i32);

/// A scaled number may be NaN, which stays so.
fn quotient((dividend, exponent): Scaled, (divisor, divisor_exponent): Scaled) -> f64 {
    let value = dividend / divisor;
    if value.is_nan() { f64::NAN } else { scale(value, exponent - divisor_exponent) }
}

impl PairedMoments {
    fn count(&self) -> i64 {
        self.x.values.count
    }

    /// The covariance of two variables, given the sum of their products, times the square of the count.
    fn scaled_covariance(&self, one: &Moments, other: &Moments, products: &ExactSum) -> Scaled {
        if one.values.infinite != [0, 0] || other.values.infinite != [0, 0] {
            return (f64::NAN, 0);
        }
        let mut count = ExactSum::default();
        count.add(1.0, self.count());
        ExactSum::difference_of_products([&count, products], [&one.values.sum, &other.values.sum]).round()
    }

    fn result(&self, statistic: Statistic) -> Option<f64> {
        let Self { y, x, products } = self;
        let count = Some(self.count() as f64).filter(|&count| count > 0.0)?;
        let xx = || self.scaled_covariance(x, x, &x.squares);
        let yy = || self.scaled_covariance(y, y, &y.squares);
        let xy = || self.scaled_covariance(x, y, products);
        let unless_zero = |value: Scaled| (value.0 != 0.0).then_some(value);
        Some(match statistic {
            Statistic::Count => count,
            Statistic::AverageX => x.values.sum_divided_by(count),
            Statistic::AverageY => y.values.sum_divided_by(count),
            Statistic::SquaresX => quotient(xx(), (count, 0)),
            Statistic::SquaresY => quotient(yy(), (count, 0)),
            Statistic::Products => quotient(xy(), (count, 0)),
            Statistic::PopulationCovariance => quotient(xy(), (count * count, 0)),
            Statistic::SampleCovariance => quotient(xy(), unless_zero((count * (count - 1.0), 0))?),
            Statistic::Correlation => {
                let (xx, yy) = (unless_zero(xx())?, unless_zero(yy())?);
                quotient(xy(), ((xx.0 * yy.0).sqrt(), (xx.1 + yy.1) / 2)).clamp(-1.0, 1.0)
            }
            Statistic::Determination => {
                let (xx, xy) = (unless_zero(xx())?, xy());
                // A horizontal line fits perfectly.
                let Some(yy) = unless_zero(yy()) else { return Some(1.0) };
                quotient((xy.0 * xy.0, 2 * xy.1), (xx.0 * yy.0, xx.1 + yy.1)).clamp(0.0, 1.0)
            }
            Statistic::Slope => quotient(xy(), unless_zero(xx())?),
            Statistic::Intercept => {
                let xx = unless_zero(xx())?;
                if y.values.infinite != [0, 0] {
                    return Some(f64::NAN);
                }
                let scaled = ExactSum::difference_of_products([&y.values.sum, &x.squares], [&x.values.sum, products]);
                quotient(scaled.round(), xx)
            }
        })
    }
}

impl Total for PairedMoments {
    const HEAP_BYTES: usize = 256;

    fn update(groups: &mut [Self], slots: &[u32], pairs: &ArrayRef, diffs: &[i64]) -> Result<()> {
        let field = |index: usize| pairs.as_struct_opt()?.columns().get(index)?.as_primitive_opt::<Float64Type>();
        let (Some(ys), Some(xs)) = (field(0), field(1)) else {
            bail!(Internal, "an aggregate of pairs was given values of type {}", pairs.data_type())
        };
        for (row, ((&slot, &times), pair)) in slots.iter().zip(diffs).zip(ys.iter().zip(xs)).enumerate() {
            let (true, (Some(y), Some(x))) = (pairs.is_valid(row), pair) else { continue };
            let total = &mut groups[slot as usize];
            total.y.add(y, times);
            total.x.add(x, times);
            if y.is_finite() && x.is_finite() {
                total.products.add_product(y, x, times);
            }
        }
        Ok(())
    }

    fn merge(&mut self, other: &Self) {
        self.y.merge(&other.y);
        self.x.merge(&other.x);
        self.products.merge(&other.products);
    }

    fn finish<'a>(groups: impl Iterator<Item = &'a Self>, signature: &Signature) -> Result<ArrayRef> {
        match signature.function {
            AggregateKind::Paired(Statistic::Count) => {
                Ok(Arc::new(UInt64Array::from_iter_values(groups.map(|total| total.count() as u64))))
            }
            AggregateKind::Paired(statistic) => {
                Ok(Arc::new(groups.map(|total| total.result(statistic)).collect::<Float64Array>()))
            }
            other => bail!(Internal, "pairs were summed for {other:?}"),
        }
    }
}
