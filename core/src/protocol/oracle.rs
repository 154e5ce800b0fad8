//! The timestamp oracle: strictly rising across restarts, whatever the wall clock does.
//!
//! It grants only up to a bound that has been saved, and starts above the last saved bound. While the
//! wall clock is behind it, it runs on the monotonic clock at nine tenths speed: timers keep
//! firing, and the wall clock catches up in the end.

use std::time::Duration;

use super::Now;
use crate::Timestamp;

/// How far ahead of the wall clock the bound is saved, and so the most that a crash moves time on.
const LEAD: Duration = Duration::from_secs(3);
/// How far ahead of itself an oracle saves when it leads the wall clock, so that crashes add up slowly.
const LEAD_WHILE_AHEAD: Duration = Duration::from_millis(250);

/// Hands out timestamps.
#[derive(Debug)]
pub struct Oracle {
    last: Timestamp,
    bound: Timestamp,
    /// A time that it had reached, and when.
    anchor: (Timestamp, Duration),
}

impl Oracle {
    /// An oracle that starts above `saved`. It grants nothing until a new bound has been saved.
    pub fn above(saved: Timestamp, now: Now) -> Self {
        Self { last: saved, bound: saved, anchor: (saved, now.uptime) }
    }

    /// The highest timestamp granted so far.
    pub fn last(&self) -> Timestamp {
        self.last
    }

    fn clock(&mut self, now: Now) -> Timestamp {
        let wall = Timestamp::from_millis(now.wall_ms);
        let own = self.anchor.0 + now.uptime.saturating_sub(self.anchor.1).mul_f64(0.9);
        if wall >= own {
            self.anchor = (wall, now.uptime);
        }
        wall.max(own).max(self.last.step(1))
    }

    /// The first of `count` new timestamps, or `None` if a higher bound must be saved first.
    pub fn grant(&mut self, count: u32, now: Now) -> Option<Timestamp> {
        // After a slow save the clock may be past the bound again. Using what room there is then
        // keeps time moving, however slow the store.
        let room = self.bound.step(1 - i64::from(count));
        let clock = self.clock(now);
        let first = if self.last < self.bound - LEAD_WHILE_AHEAD / 2 { clock.min(room) } else { clock };
        (self.last < first && first <= room).then(|| {
            self.last = first.step(i64::from(count) - 1);
            first
        })
    }

    /// The bound to save next.
    pub fn next_bound(&mut self, now: Now) -> Timestamp {
        (Timestamp::from_millis(now.wall_ms) + LEAD).max(self.clock(now) + LEAD_WHILE_AHEAD).max(self.bound)
    }

    /// Learns that `bound` has been saved.
    pub fn saved(&mut self, bound: Timestamp) {
        self.bound = self.bound.max(bound);
    }

    /// Stops granting, and gives the lowest bound that is safe to save.
    pub fn retire(&mut self) -> Timestamp {
        self.bound = self.last;
        self.last
    }

    /// Never grants `time` or anything below it.
    pub(super) fn skip_to(&mut self, time: Timestamp) {
        self.last = self.last.max(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_MS: u64 = 3_600_000;

    fn now(wall_ms: u64, uptime_ms: u64) -> Now {
        Now { wall_ms, uptime: Duration::from_millis(uptime_ms) }
    }

    fn grant(oracle: &mut Oracle, saved: &mut Timestamp, now: Now) -> Timestamp {
        let time = oracle.grant(1, now).unwrap_or_else(|| {
            *saved = oracle.next_bound(now);
            oracle.saved(*saved);
            oracle.grant(1, now).unwrap()
        });
        assert!(time <= *saved, "granted beyond the saved bound");
        time
    }

    #[test]
    fn time_rises_and_keeps_moving_when_the_clock_is_set_back() {
        let mut saved = Timestamp::MIN;
        let before = grant(&mut Oracle::above(saved, now(2 * HOUR_MS, 0)), &mut saved, now(2 * HOUR_MS, 0));
        assert_eq!(before.millis(), 2 * HOUR_MS);

        let mut oracle = Oracle::above(saved, now(HOUR_MS, 0));
        let after = grant(&mut oracle, &mut saved, now(HOUR_MS, 0));
        assert!(after > before);
        let times: Vec<_> =
            (1..=100).map(|step| grant(&mut oracle, &mut saved, now(HOUR_MS + step * 100, step * 100))).collect();
        assert!(times.is_sorted_by(|a, b| a < b));
        assert!((8_900..=9_000).contains(&times[99].since(after).as_millis()));
    }
}
