//! [`SqlAggregate`]: a user's aggregate, as one of the accumulators that views and queries run.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef};
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::accumulator::{Accumulator, MakeAccumulator};
use ticklane_core::{Result, err};

use super::values::{SqlResult, SqlValue};
use crate::node::{self, heap_bytes};
use crate::panics::guard;

/// How many groups are measured to estimate the memory of all.
const SAMPLE_GROUPS: usize = 8;

/// An aggregate for SQL. A value of this type is the total of one group, and the default is that of no rows.
///
/// Workers add up their own rows, in any order, and merge their totals. So the result must not depend on that order, and
/// adding a value `-1` times must undo adding it once, even if it comes first. Sums of floats do depend on it.
///
/// ```
/// # use ticklane_dataflows::function::SqlAggregate;
/// #[derive(Default, serde::Serialize, serde::Deserialize)]
/// struct Checksum(i64);
///
/// impl SqlAggregate for Checksum {
///     type Value = i64;
///     type Output = i64;
///
///     fn add(&mut self, value: i64, times: i64) {
///         self.0 = self.0.wrapping_add(value.wrapping_mul(times));
///     }
///
///     fn merge(&mut self, other: Self) {
///         self.add(other.0, 1);
///     }
///
///     fn result(&self) -> i64 {
///         self.0
///     }
/// }
/// ```
pub trait SqlAggregate: Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// Its argument. NULL is skipped.
    type Value: SqlValue;
    /// Its result. If that is an error, a query fails, and a view has a dead letter in place of the group.
    type Output: SqlResult;

    /// Adds a value so many times. A negative number takes it away. A panic fails the query or the view.
    fn add(&mut self, value: Self::Value, times: i64);

    /// Adds the total of other rows.
    fn merge(&mut self, other: Self);

    /// The result for the values so far.
    fn result(&self) -> Self::Output;
}

pub(super) fn accumulators<A: SqlAggregate>(name: &str) -> MakeAccumulator {
    let name: Arc<str> = name.into();
    Arc::new(move || Box::new(UserAccumulator::<A> { name: name.clone(), groups: Vec::new() }))
}

struct UserAccumulator<A> {
    name: Arc<str>,
    groups: Vec<A>,
}

/// Runs a user's code, and names the aggregate in its error.
fn run<T>(name: &str, code: impl FnOnce() -> node::Result<T>) -> Result<T> {
    guard(code).map_err(|error| err!(Invalid, "{name}(): {error}"))
}

impl<A: SqlAggregate> Accumulator for UserAccumulator<A> {
    fn grow(&mut self, slots: usize) {
        self.groups.resize_with(slots.max(self.groups.len()), A::default);
    }

    fn update(&mut self, slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()> {
        run(&self.name, || {
            for (row, value) in A::Value::read(values).enumerate() {
                if let Some(value) = value.filter(|_| diffs[row] != 0 && values.is_valid(row)) {
                    self.groups[slots[row] as usize].add(value, diffs[row]);
                }
            }
            Ok(())
        })
    }

    fn finish(&self, slots: &[u32]) -> Result<ArrayRef> {
        run(&self.name, || {
            let results = slots.iter().map(|&slot| self.groups[slot as usize].result().into_value().map(Some));
            Ok(SqlValue::write(results.collect::<Result<Vec<_>, _>>()?.into_iter()))
        })
    }

    fn reset(&mut self, slot: u32) {
        self.groups[slot as usize] = A::default();
    }

    fn write(&self, slot: u32, into: &mut Vec<u8>) -> Result<()> {
        run(&self.name, || Ok(rmp_serde::encode::write_named(into, &self.groups[slot as usize])?))
    }

    fn read(&mut self, slot: u32, from: &mut &[u8]) -> Result<()> {
        run(&self.name, || {
            let saved = rmp_serde::from_read(from).map_err(|error| format!("a saved total does not fit: {error}"))?;
            self.groups[slot as usize].merge(saved);
            Ok(())
        })
    }

    fn size_in_bytes(&self, slots: usize) -> usize {
        let mut scratch = Vec::new();
        let sample = self.groups.iter().step_by(self.groups.len().div_ceil(SAMPLE_GROUPS).max(1));
        let sampled = sample.len().max(1);
        let heap: usize = sample.map(|group| heap_bytes(group, &mut scratch)).sum();
        slots * (size_of::<A>() + heap / sampled)
    }
}
