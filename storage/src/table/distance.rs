//! Distances between vectors, with the widest vector instructions that the processor turns out to have.
//!
//! Every sum is kept in the same lanes and added up in the same order, and nothing is fused. So all processors
//! give the same bits, as views and replays need.

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Float32Type;
use arrow_buffer::NullBuffer;
use multiversion::multiversion;
use ticklane_core::catalog::Metric;
use ticklane_core::{Result, err};

const SIMD_WIDTH: usize = 16;

#[inline(always)]
fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<SIMD_WIDTH>(), b.as_chunks::<SIMD_WIDTH>());
    let mut sums = [0.0; SIMD_WIDTH];
    for (a, b) in a.iter().zip(b) {
        for at in 0..SIMD_WIDTH {
            sums[at] += term(a[at], b[at]);
        }
    }
    fold(sums) + a_rest.iter().zip(b_rest).fold(0.0, |sum, (&a, &b)| sum + term(a, b))
}

#[inline(always)]
fn fold(sums: [f32; SIMD_WIDTH]) -> f32 {
    let half: [f32; 8] = std::array::from_fn(|at| sums[at] + sums[at + 8]);
    let quarter: [f32; 4] = std::array::from_fn(|at| half[at] + half[at + 4]);
    (quarter[0] + quarter[2]) + (quarter[1] + quarter[3])
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn squared_l2(a: &[f32], b: &[f32]) -> f32 {
    sum(a, b, |a, b| (a - b) * (a - b))
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum(a, b, |a, b| a * b)
}

/// The vectors of a batch's column.
pub struct Vectors<'a> {
    numbers: &'a [f32],
    size: usize,
    nulls: Option<&'a NullBuffer>,
}

impl<'a> Vectors<'a> {
    /// Fails unless it is a column of vectors.
    pub fn of(column: &'a dyn Array) -> Result<Self> {
        let vectors = column.as_fixed_size_list_opt().and_then(|lists| {
            let numbers = lists.values().as_primitive_opt::<Float32Type>()?.values();
            Some(Self { numbers, size: lists.value_length() as usize, nulls: lists.nulls() })
        });
        vectors.ok_or_else(|| err!(Internal, "a column of {} was taken for vectors", column.data_type()))
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn has_nulls(&self) -> bool {
        self.nulls.is_some_and(|nulls| nulls.null_count() > 0)
    }

    /// One row's, unless it is NULL.
    #[inline]
    pub fn get(&self, row: usize) -> Option<&'a [f32]> {
        self.nulls.is_none_or(|nulls| nulls.is_valid(row)).then(|| &self.numbers[row * self.size..][..self.size])
    }
}

/// Measures from one vector to others of its length.
pub struct Ruler<'a> {
    metric: Metric,
    from: &'a [f32],
    squared_norm: f64,
}

impl<'a> Ruler<'a> {
    /// Starts from `from`.
    pub fn new(metric: Metric, from: &'a [f32]) -> Self {
        let squared_norm = if metric == Metric::Cosine { dot(from, from).into() } else { 0.0 };
        Self { metric, from, squared_norm }
    }

    /// Less is nearer: L2 squared, or the inner product or cosine negated. A vector of zeros has cosine 0 with all.
    ///
    /// It is never NaN or -0, so distances that are equal also sort alike.
    #[inline]
    pub fn distance(&self, to: &[f32]) -> f32 {
        let distance = match self.metric {
            Metric::L2 => squared_l2(self.from, to),
            Metric::InnerProduct => -dot(self.from, to),
            Metric::Cosine => match (self.squared_norm * f64::from(dot(to, to))).sqrt() {
                0.0 => 0.0,
                norms => -(f64::from(dot(self.from, to)) / norms).clamp(-1.0, 1.0) as f32,
            },
        };
        if distance.is_nan() { f32::INFINITY } else { distance + 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_agrees_with_plain_sums_in_double_precision() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in 1..70 {
            let [a, b] = [(); 2].map(|()| Vec::from_iter((0..length).map(|_| random.f32() - 0.5)));
            let plain = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
            let (ab, aa, bb) = (plain(&a, &b), plain(&a, &a), plain(&b, &b));
            for (metric, expected) in [
                (Metric::L2, aa + bb - 2.0 * ab),
                (Metric::InnerProduct, -ab),
                (Metric::Cosine, -ab / (aa * bb).sqrt()),
            ] {
                let found = Ruler::new(metric, &a).distance(&b);
                assert!((f64::from(found) - expected).abs() < 1e-5, "{metric} of {length}: {found}, not {expected}");
            }
            assert_eq!(dot(&a, &b).to_bits(), sum(&a, &b, |a, b| a * b).to_bits(), "the instructions show");
        }
        assert_eq!(Ruler::new(Metric::Cosine, &[0.0, 0.0]).distance(&[1.0, 2.0]).to_bits(), 0);
        assert_eq!(Ruler::new(Metric::InnerProduct, &[1e30, 1e30]).distance(&[1e30, -1e30]), f32::INFINITY);
    }
}
