//! Timestamps of the hybrid logical clock: close to wall time, yet unique and increasing.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

const LOGICAL_BITS: u32 = 18;
const MILLIS_MAX: u64 = u64::MAX >> LOGICAL_BITS;

/// A point in Ticklane's time: 46 bits of Unix milliseconds, then an 18-bit counter.
///
/// ```
/// # use ticklane_core::Timestamp;
/// # use std::time::Duration;
/// let later = Timestamp::from_millis(1_000) + Duration::from_secs(2);
/// assert_eq!(later.millis(), 3_000);
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Timestamp(u64);

impl Timestamp {
    /// Earlier than every write and tick.
    pub const MIN: Self = Self(0);
    /// Later than every write and tick.
    pub const MAX: Self = Self(u64::MAX);

    /// The first timestamp of a Unix millisecond.
    #[inline]
    pub fn from_millis(millis: u64) -> Self {
        Self(millis.min(MILLIS_MAX) << LOGICAL_BITS)
    }

    /// Milliseconds since the Unix epoch.
    #[inline]
    pub fn millis(self) -> u64 {
        self.0 >> LOGICAL_BITS
    }

    /// The time from `earlier` to this timestamp, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.millis().saturating_sub(earlier.millis()))
    }

    /// This timestamp plus `steps` on the logical counter, which carries into the milliseconds.
    #[doc(hidden)]
    #[must_use]
    #[inline]
    pub fn step(self, steps: i64) -> Self {
        Self(self.0.saturating_add_signed(steps))
    }
}

fn duration_as_bits(duration: Duration) -> u64 {
    Timestamp::from_millis(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)).0
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration_as_bits(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration_as_bits(duration)))
    }
}

impl From<u64> for Timestamp {
    #[inline]
    fn from(bits: u64) -> Self {
        Self(bits)
    }
}

impl From<Timestamp> for u64 {
    #[inline]
    fn from(time: Timestamp) -> Self {
        time.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // 46 bits of milliseconds end in the year 4199, well within chrono's range.
        let wall = chrono::DateTime::from_timestamp_millis(self.millis() as i64).unwrap_or_default();
        let counter = self.0 & ((1 << LOGICAL_BITS) - 1);
        write!(f, "{}#{counter}", wall.format("%Y-%m-%dT%H:%M:%S%.3fZ"))
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_carries_and_the_ends_saturate() {
        assert_eq!(Timestamp::from_millis(7).step(1 << 18), Timestamp::from_millis(8));
        assert_eq!(Timestamp::MIN.step(-1), Timestamp::MIN);
        assert_eq!(Timestamp::from_millis(1) + Duration::MAX, Timestamp::MAX);
        assert_eq!(Timestamp::from_millis(1_500).step(3).to_string(), "1970-01-01T00:00:01.500Z#3");
    }
}
