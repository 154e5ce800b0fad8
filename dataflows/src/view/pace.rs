//! [`Pace`]: evaluates an expression on as many rows at a time as take a few milliseconds, so that its operator can yield.

use std::cell::Cell;
use std::ops::Range;
use std::time::{Duration, Instant};

use ticklane_core::Result;
use ticklane_core::schema::bisect;

/// Nothing is known of an expression before its first rows.
const FIRST_ROWS: usize = 8;
const GROWTH_FACTOR: usize = 8;
const TIME_MAX: Duration = Duration::from_millis(20);

pub(super) struct Pace {
    rows: Cell<usize>,
}

impl Default for Pace {
    fn default() -> Self {
        Self { rows: FIRST_ROWS.into() }
    }
}

impl Pace {
    /// Like [`bisect`], on one part of the rows after the other.
    pub fn bisect<'a, T>(
        &'a self,
        rows: usize,
        compute: &'a impl Fn(Range<usize>) -> Result<T>,
    ) -> impl Iterator<Item = (Range<usize>, Result<T>)> {
        let mut next = 0;
        let parts = std::iter::from_fn(move || {
            let part = next..rows.min(next + self.rows.get());
            next = part.end;
            (!part.is_empty()).then_some(part)
        });
        parts.flat_map(move |part| {
            let shifted = move |range: Range<usize>| part.start + range.start..part.start + range.end;
            let timed = move |range: Range<usize>| self.time(range.len(), || compute(shifted(range)));
            bisect(part.len(), timed).map(move |(range, result)| (shifted(range), result))
        })
    }

    fn time<T>(&self, rows: usize, compute: impl FnOnce() -> T) -> T {
        let started = Instant::now();
        let result = compute();
        let rows_in_time = TIME_MAX.div_duration_f64(started.elapsed()) * rows as f64;
        if rows == self.rows.get() || rows_in_time < rows as f64 {
            self.rows.set((rows_in_time as usize).clamp(1, rows * GROWTH_FACTOR));
        }
        result
    }
}
