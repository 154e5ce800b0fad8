//! [`EventTime`]: the types in which a row can have its event time.

use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, NaiveDateTime, TimeZone};
use ticklane_core::event_time::as_micros;

/// A point in event time: an `i64` of Unix microseconds, a `SystemTime`, or chrono's `DateTime` or `NaiveDateTime`.
pub trait EventTime {
    /// Microseconds since the Unix epoch.
    fn unix_micros(&self) -> i64;
}

impl EventTime for i64 {
    fn unix_micros(&self) -> i64 {
        *self
    }
}

impl<Zone: TimeZone> EventTime for DateTime<Zone> {
    fn unix_micros(&self) -> i64 {
        self.timestamp_micros()
    }
}

/// It is taken to be in UTC, as a `TIMESTAMP` is.
impl EventTime for NaiveDateTime {
    fn unix_micros(&self) -> i64 {
        self.and_utc().timestamp_micros()
    }
}

impl EventTime for SystemTime {
    fn unix_micros(&self) -> i64 {
        self.duration_since(UNIX_EPOCH).map_or_else(|before| -as_micros(before.duration()), as_micros)
    }
}
