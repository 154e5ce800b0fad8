//! Sizes a Kafka sink's transactions so that they end before their timeout, however slowly the brokers take records.
//!
//! Under a quota, a transaction of a fixed size could time out for ever. So a slow one is followed by smaller ones. A tick
//! is never split, and one that times out alone gets a longer timeout.

use std::time::Duration;

/// The size of the rows in one transaction, unless a single tick has more.
const BYTES_MAX: usize = 8 << 20;
const BYTES_MIN: usize = 1 << 10;
/// A transaction should take at most this share of the timeout.
const TIMEOUT_SHARE: u32 = 4;
const TIMEOUT_GROWTH: u32 = 4;
/// The default of the brokers' `transaction.max.timeout.ms`.
const TIMEOUT_MAX: Duration = Duration::from_secs(15 * 60);

/// One write, whether it has committed or failed.
pub(super) struct Attempt {
    pub ticks: usize,
    pub bytes: usize,
    pub took: Duration,
    /// The timeout of its transactions.
    pub timeout: Duration,
    pub has_failed: bool,
}

pub(super) struct TransactionLimits {
    pub bytes_max: usize,
    /// The timeout that a tick has shown to need.
    needed_timeout: Duration,
}

impl Default for TransactionLimits {
    fn default() -> Self {
        Self { bytes_max: BYTES_MAX, needed_timeout: Duration::ZERO }
    }
}

impl TransactionLimits {
    /// The timeout for new lanes, given that of their connection.
    pub fn timeout(&self, configured: Duration) -> Duration {
        configured.max(self.needed_timeout)
    }

    /// Asks for less after lanes could not be opened, as the brokers may have a lower maximum.
    pub fn lower_timeout(&mut self) {
        self.needed_timeout /= 2;
    }

    pub fn observe(&mut self, Attempt { ticks, bytes, took, timeout, has_failed }: Attempt) {
        let target = timeout / TIMEOUT_SHARE;
        if took > target {
            // One that has failed would have taken longer still.
            let share = target.div_duration_f64(took) / if has_failed { 2.0 } else { 1.0 };
            self.bytes_max = ((bytes as f64 * share) as usize).clamp(BYTES_MIN, self.bytes_max);
        } else if took < target / 2 && !has_failed {
            self.bytes_max = (2 * self.bytes_max).min(BYTES_MAX);
        }
        if has_failed && ticks == 1 && took >= timeout {
            self.needed_timeout = (timeout * TIMEOUT_GROWTH).min(TIMEOUT_MAX);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Writes a backlog of equal ticks at so many bytes a second, and returns how many transactions have timed out.
    fn catch_up(limits: &mut TransactionLimits, mut backlog: usize, tick_bytes: usize, rate: usize) -> usize {
        let mut failures = 0;
        while backlog > 0 && failures < 100 {
            let (ticks, timeout) = (limits.bytes_max.div_ceil(tick_bytes).min(backlog), limits.timeout(MINUTE));
            let bytes = ticks * tick_bytes;
            let needed = Duration::from_secs_f64(bytes as f64 / rate as f64);
            let has_failed = needed > timeout;
            limits.observe(Attempt { ticks, bytes, took: needed.min(timeout), timeout, has_failed });
            if has_failed { failures += 1 } else { backlog -= ticks }
        }
        failures
    }

    #[test]
    fn a_backlog_is_written_under_a_quota_and_transactions_grow_again_without_one() {
        let mut limits = TransactionLimits::default();
        assert_eq!(catch_up(&mut limits, 10_000, 10_000, 10_000), 2);
        assert_eq!(limits.timeout(MINUTE), MINUTE);
        assert_eq!(catch_up(&mut limits, 10_000, 10_000, 100_000_000), 0);
        assert_eq!(limits.bytes_max, BYTES_MAX);
    }

    #[test]
    fn a_tick_that_times_out_alone_gets_more_time() {
        let mut limits = TransactionLimits::default();
        assert_eq!(catch_up(&mut limits, 5, 5_000_000, 10_000), 3);
        assert_eq!(limits.timeout(MINUTE), TIMEOUT_MAX);
    }
}
