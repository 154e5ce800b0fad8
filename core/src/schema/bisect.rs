//! Finds the rows on which a computation over a whole batch fails, by bisection.

use std::ops::Range;

use crate::{Error, Result};

/// A computation's result for each run of good rows, and its error for each of the other rows.
pub struct Bisection<T> {
    /// The results, in row order.
    pub good: Vec<(Range<usize>, T)>,
    /// The failed rows, in order.
    pub bad: Vec<(usize, Error)>,
}

/// Runs `compute` on all rows at once, and halves the range wherever it fails.
///
/// It yields, in row order, each run of good rows with its result, and each failed row with its error.
pub fn bisect<T>(
    rows: usize,
    mut compute: impl FnMut(Range<usize>) -> Result<T>,
) -> impl Iterator<Item = (Range<usize>, Result<T>)> {
    let mut ranges = Vec::from_iter((rows > 0).then_some(0..rows));
    std::iter::from_fn(move || {
        loop {
            let range = ranges.pop()?;
            let result = compute(range.clone());
            if result.is_ok() || range.len() == 1 {
                return Some((range, result));
            }
            let middle = range.start + range.len() / 2;
            ranges.extend([middle..range.end, range.start..middle]);
        }
    })
}

/// Collects all of a [`bisect`].
pub fn bisect_errors<T>(rows: usize, compute: impl FnMut(Range<usize>) -> Result<T>) -> Bisection<T> {
    let mut outcome = Bisection { good: Vec::new(), bad: Vec::new() };
    for (range, result) in bisect(rows, compute) {
        match result {
            Ok(value) => outcome.good.push((range, value)),
            Err(error) => outcome.bad.push((range.start, error)),
        }
    }
    outcome
}

/// The first row on which `fails` holds, given that it holds for all of `0..rows` together.
pub(super) fn first_failure(rows: usize, fails: impl Fn(Range<usize>) -> bool) -> usize {
    let mut range = 0..rows;
    while range.len() > 1 {
        let middle = range.start + range.len() / 2;
        range = if fails(range.start..middle) { range.start..middle } else { middle..range.end };
    }
    range.start
}
