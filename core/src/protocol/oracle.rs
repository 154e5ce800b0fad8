//! The timestamp oracle: strictly increasing across restarts, whatever the wall clock does.
//!
//! It grants only up to a bound that has been saved, and starts above the last saved bound. While the wall clock is
//! behind it, it follows the monotonic clock at nine tenths speed: timers keep firing, and the wall clock eventually
//! catches up.

use std::time::Duration;

use super::clock::ClockReading;
use crate::Timestamp;

/// How far ahead of the wall clock the bound is saved, and so the most that a crash moves time forward.
const LEAD: Duration = Duration::from_secs(3);
/// The lead over the oracle's own time while that is ahead of the wall clock. It is small, so that repeated crashes add
/// up slowly.
const LEAD_WHILE_AHEAD: Duration = Duration::from_millis(250);

/// Hands out timestamps.
#[derive(Debug)]
pub struct TimestampOracle {
    last: Timestamp,
    bound: Timestamp,
    /// The time that it had reached at `anchor_uptime`. Its own clock runs on from there.
    anchor_time: Timestamp,
    anchor_uptime: Duration,
}

impl TimestampOracle {
    /// An oracle that starts above `saved`. It grants nothing until a new bound has been saved.
    pub fn starting_above(saved: Timestamp, now: ClockReading) -> Self {
        Self { last: saved, bound: saved, anchor_time: saved, anchor_uptime: now.uptime }
    }

    /// The highest timestamp granted so far.
    pub fn last(&self) -> Timestamp {
        self.last
    }

    fn clock(&mut self, now: ClockReading) -> Timestamp {
        let wall = Timestamp::from_millis(now.wall_ms);
        let own = self.anchor_time + now.uptime.saturating_sub(self.anchor_uptime).mul_f64(0.9);
        if wall >= own {
            self.anchor_time = wall;
            self.anchor_uptime = now.uptime;
        }
        wall.max(own).max(self.last.step(1))
    }

    /// Grants `count` consecutive timestamps and returns the first, or `None` if a higher bound must be saved first.
    pub fn grant(&mut self, count: u32, now: ClockReading) -> Option<Timestamp> {
        // After a slow save the clock may be past the bound again. Granting what is left below the bound keeps time
        // moving, however slow the KV store is.
        let highest_first = self.bound.step(1 - i64::from(count));
        let clock = self.clock(now);
        let first = if self.last < self.bound - LEAD_WHILE_AHEAD / 2 { clock.min(highest_first) } else { clock };
        if first <= self.last || first > highest_first {
            return None;
        }
        self.last = first.step(i64::from(count) - 1);
        Some(first)
    }

    /// The bound to save next.
    pub fn next_bound(&mut self, now: ClockReading) -> Timestamp {
        (Timestamp::from_millis(now.wall_ms) + LEAD).max(self.clock(now) + LEAD_WHILE_AHEAD).max(self.bound)
    }

    /// Records that `bound` has been saved.
    pub fn bound_saved(&mut self, bound: Timestamp) {
        self.bound = self.bound.max(bound);
    }

    /// Stops granting, and returns the lowest bound that is safe to save.
    pub fn retire(&mut self) -> Timestamp {
        self.bound = self.last;
        self.last
    }

    /// Ensures that neither `time` nor anything below it is granted.
    pub(super) fn skip_to(&mut self, time: Timestamp) {
        self.last = self.last.max(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_MS: u64 = 3_600_000;

    fn now(wall_ms: u64, uptime_ms: u64) -> ClockReading {
        ClockReading { wall_ms, uptime: Duration::from_millis(uptime_ms) }
    }

    fn grant(oracle: &mut TimestampOracle, saved: &mut Timestamp, now: ClockReading) -> Timestamp {
        let time = oracle.grant(1, now).unwrap_or_else(|| {
            *saved = oracle.next_bound(now);
            oracle.bound_saved(*saved);
            oracle.grant(1, now).unwrap()
        });
        assert!(time <= *saved, "granted beyond the saved bound");
        time
    }

    #[test]
    fn time_rises_and_keeps_moving_when_the_clock_is_set_back() {
        let mut saved = Timestamp::MIN;
        let before =
            grant(&mut TimestampOracle::starting_above(saved, now(2 * HOUR_MS, 0)), &mut saved, now(2 * HOUR_MS, 0));
        assert_eq!(before.millis(), 2 * HOUR_MS);

        let mut oracle = TimestampOracle::starting_above(saved, now(HOUR_MS, 0));
        let after = grant(&mut oracle, &mut saved, now(HOUR_MS, 0));
        assert!(after > before);
        let times: Vec<_> =
            (1..=100).map(|step| grant(&mut oracle, &mut saved, now(HOUR_MS + step * 100, step * 100))).collect();
        assert!(times.is_sorted_by(|a, b| a < b));
        assert!((8_900..=9_000).contains(&times[99].since(after).as_millis()));
    }
}
