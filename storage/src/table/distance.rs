//! Distances between vectors, computed with the widest SIMD instructions that the processor has.
//!
//! Every processor keeps the same partial sums and adds them up in the same order, and no operation is fused. So all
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
    let (a, a_rest) = a.as_chunks::<SIMD_WIDTH>();
    let (b, b_rest) = b.as_chunks::<SIMD_WIDTH>();
    let mut sums = [0.0; SIMD_WIDTH];
    for (a, b) in a.iter().zip(b) {
        for index in 0..SIMD_WIDTH {
            sums[index] += term(a[index], b[index]);
        }
    }
    add_up(sums) + a_rest.iter().zip(b_rest).fold(0.0, |sum, (&a, &b)| sum + term(a, b))
}

#[inline(always)]
fn add_up(sums: [f32; SIMD_WIDTH]) -> f32 {
    let half: [f32; 8] = std::array::from_fn(|index| sums[index] + sums[index + 8]);
    let quarter: [f32; 4] = std::array::from_fn(|index| half[index] + half[index + 4]);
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
    values: &'a [f32],
    dimensions: usize,
    nulls: Option<&'a NullBuffer>,
}

impl<'a> Vectors<'a> {
    /// Fails unless `column` is a column of vectors.
    pub fn of(column: &'a dyn Array) -> Result<Self> {
        let vectors = column.as_fixed_size_list_opt().and_then(|lists| {
            let values = lists.values().as_primitive_opt::<Float32Type>()?.values();
            Some(Self { values, dimensions: lists.value_length() as usize, nulls: lists.nulls() })
        });
        vectors.ok_or_else(|| err!(Internal, "expected a column of vectors, but its type is {}", column.data_type()))
    }

    pub(super) fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub(super) fn has_nulls(&self) -> bool {
        self.nulls.is_some_and(|nulls| nulls.null_count() > 0)
    }

    /// A row's vector, unless it is NULL.
    #[inline]
    pub fn get(&self, row: usize) -> Option<&'a [f32]> {
        self.nulls
            .is_none_or(|nulls| nulls.is_valid(row))
            .then(|| &self.values[row * self.dimensions..][..self.dimensions])
    }
}

/// Computes the distance from one vector to others of the same length.
pub struct DistanceFn<'a> {
    metric: Metric,
    from: &'a [f32],
    squared_norm: f64,
}

impl<'a> DistanceFn<'a> {
    /// Prepares to measure distances from `from`.
    #[inline]
    pub fn new(metric: Metric, from: &'a [f32]) -> Self {
        let squared_norm = if metric == Metric::Cosine { dot(from, from).into() } else { 0.0 };
        Self { metric, from, squared_norm }
    }

    /// The distance to `to`, where less is nearer: L2 squared, or the inner product or cosine negated. A vector of
    /// zeros has cosine 0 with every vector.
    ///
    /// The result is never NaN or -0, so distances that are equal also sort as equal.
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
            let [a, b] = [(); 2].map(|()| (0..length).map(|_| random.f32() - 0.5).collect::<Vec<_>>());
            let plain = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
            let ab = plain(&a, &b);
            let aa = plain(&a, &a);
            let bb = plain(&b, &b);
            for (metric, expected) in [
                (Metric::L2, aa + bb - 2.0 * ab),
                (Metric::InnerProduct, -ab),
                (Metric::Cosine, -ab / (aa * bb).sqrt()),
            ] {
                let found = DistanceFn::new(metric, &a).distance(&b);
                assert!((f64::from(found) - expected).abs() < 1e-5, "{metric} of {length}: {found}, not {expected}");
            }
            assert_eq!(
                dot(&a, &b).to_bits(),
                sum(&a, &b, |a, b| a * b).to_bits(),
                "the result depends on the instruction set"
            );
        }
        assert_eq!(DistanceFn::new(Metric::Cosine, &[0.0, 0.0]).distance(&[1.0, 2.0]).to_bits(), 0);
        assert_eq!(DistanceFn::new(Metric::InnerProduct, &[1e30, 1e30]).distance(&[1e30, -1e30]), f32::INFINITY);
    }
}
