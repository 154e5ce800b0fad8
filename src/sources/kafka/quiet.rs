//! Decides when a source that has nothing to read says so, in a write with no records.
//!
//! Only such writes let `idle_timeout` and `advance_after` run out. They stop once they can move no watermark, so an idle
//! stream costs nothing unless it has `advance_after`.

use std::time::Duration;

use ticklane_core::Timestamp;
use ticklane_core::event_time::{EventTime, counted_as_quiet};
use tokio::time::Instant;

/// The least time between two reports.
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct QuietReports {
    idle_timeout: Duration,
    follows_clock: bool,
    /// The timestamp of the last report since the last records.
    last_report: Option<Timestamp>,
    /// The time from the first of those reports to the last. The coordinator counts at least as much.
    reported: Duration,
    not_before: Instant,
}

impl QuietReports {
    /// `None` if the collection's watermark does not depend on quiet time.
    pub fn new(event_time: Option<&EventTime>) -> Option<Self> {
        let (idle_timeout, follows_clock) = (event_time?.idle_timeout_in_force(), event_time?.advance_after.is_some());
        (follows_clock || !idle_timeout.is_zero()).then(|| Self {
            idle_timeout,
            follows_clock,
            last_report: None,
            reported: Duration::ZERO,
            not_before: Instant::now(),
        })
    }

    /// Starts the count again, as the source has read something.
    pub fn restart(&mut self) {
        (self.last_report, self.reported) = (None, Duration::ZERO);
    }

    pub fn is_due(&self) -> bool {
        (self.follows_clock || self.reported < self.idle_timeout) && Instant::now() >= self.not_before
    }

    pub fn record(&mut self, report: Timestamp) {
        if let Some(last) = self.last_report.replace(report) {
            self.reported = self.reported.saturating_add(counted_as_quiet(report.since(last), self.idle_timeout));
        }
        self.not_before = Instant::now() + REPORT_INTERVAL;
    }
}
