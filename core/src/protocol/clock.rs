//! Time as the state machines receive it. They never read a clock themselves.

use std::time::Duration;

/// One reading of the wall clock and the monotonic clock.
#[derive(Clone, Copy, Debug)]
pub struct ClockReading {
    /// Unix milliseconds by the wall clock, which may jump.
    pub wall_ms: u64,
    /// The time since some fixed moment, by the monotonic clock.
    pub uptime: Duration,
}
