//! Spaces the transactions of a busy sink.

use std::time::Duration;

/// A transaction with this many rows shows that waiting will gather more.
const BUSY_ROWS_MIN: usize = 16;
/// A busy sink starts a transaction this many times the duration of the last one after that one's start.
const BUSY_INTERVAL_FACTOR: u32 = 4;
const BACKLOG_ROWS_MIN: usize = 4096;

/// How long the next transaction waits for more ticks, after one of so many rows that took this long.
///
/// A transaction costs a server much the same whatever it holds. So a busy sink spends a bounded share of its time in
/// them, and one that is lightly loaded waits for nothing.
pub(super) fn pause_after(rows: usize, took: Duration, interval_max: Duration) -> Duration {
    let interval = match rows {
        ..BUSY_ROWS_MIN => Duration::ZERO,
        BUSY_ROWS_MIN..BACKLOG_ROWS_MIN => interval_max.min(took * BUSY_INTERVAL_FACTOR),
        _ => interval_max,
    };
    interval.saturating_sub(took)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_sink_spaces_its_commits_and_never_beyond_the_interval() {
        let pause_ms = |rows, took_ms| pause_after(rows, Duration::from_millis(took_ms), Duration::from_millis(100));
        let pauses =
            [(1, 2), (15, 50), (100, 2), (100, 40), (100, 150), (50_000, 10)].map(|(rows, ms)| pause_ms(rows, ms));
        assert_eq!(pauses.map(|pause| pause.as_millis()), [0, 0, 6, 60, 0, 90]);
    }
}
