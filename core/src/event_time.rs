//! Event time: what a stream declares, what its writes report, and the watermarks that ticks carry.
//!
//! The coordinator computes watermarks and logs them, so that a replay closes the same windows at the same ticks. Every
//! tick lists all of them, so a worker has nothing to remember. Times are Unix microseconds.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_schema::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use crate::ids::CollectionId;
use crate::{Error, Result, Timestamp, err};

/// A duration in microseconds, saturating at `i64::MAX`.
pub fn as_micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

/// Formats a duration as a SQL interval, in the largest unit that divides it.
pub fn format_interval(duration: Duration) -> String {
    let units = [
        ("day", 86_400_000_000),
        ("hour", 3_600_000_000),
        ("minute", 60_000_000),
        ("second", 1_000_000),
        ("millisecond", 1000),
    ];
    let micros = as_micros(duration);
    let fitting = units.into_iter().find(|&(_, size)| micros % size == 0 && (micros > 0 || size == 1_000_000));
    let (unit, size) = fitting.unwrap_or(("microsecond", 1));
    format!("{} {unit}{}", micros / size, if micros == size { "" } else { "s" })
}

/// Which column of a stream holds each row's event time, and how late or early a row may be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventTime {
    /// The index of the column, which is a NOT NULL timestamp.
    pub column: usize,
    /// How far the watermark stays behind the highest event time.
    pub lateness: Duration,
    /// How far a row's event time may be ahead of its write's timestamp. Without this limit, one wrong clock would
    /// close every window.
    pub ahead: Duration,
}

impl EventTime {
    /// The default of `ahead`.
    pub const DEFAULT_AHEAD: Duration = Duration::from_secs(24 * 3600);

    /// The latest event time that a row may have, if it is written at this timestamp.
    pub fn latest_allowed(&self, written: Timestamp) -> i64 {
        (written.millis() as i64 * 1000).saturating_add(as_micros(self.ahead))
    }

    /// The highest of `times` that is allowed in a write with this timestamp.
    pub fn max_event_time(&self, times: &ArrayRef, written: Timestamp) -> Result<MaxEventTime> {
        let limit = self.latest_allowed(written);
        let highest = timestamps_as_micros(times)?.values().iter().copied().filter(|&time| time <= limit).max();
        Ok(MaxEventTime { micros: highest })
    }

    /// The index of each row that is late or too far ahead, with the reason. `watermark` is the one before the rows'
    /// tick.
    pub fn rejected_rows(&self, rows: &RecordBatch, written: Timestamp, watermark: i64) -> Result<Vec<(usize, Error)>> {
        let times = timestamps_as_micros(rows.column(self.column))?;
        let allowed = watermark..=self.latest_allowed(written);
        let ahead = || format_interval(self.ahead);
        let reason = |time: i64| {
            if time < watermark {
                late_row_error(watermark)
            } else {
                err!(Invalid, "the row's time is over {} ahead of the clock (option ahead)", ahead())
            }
        };
        let rejected = times.values().iter().enumerate().filter(|(_, time)| !allowed.contains(time));
        Ok(rejected.map(|(row, &time)| (row, reason(time))).collect())
    }
}

/// Why a row that is before this watermark is rejected.
pub fn late_row_error(watermark: i64) -> Error {
    let wall = chrono::DateTime::from_timestamp_micros(watermark).unwrap_or(chrono::DateTime::<chrono::Utc>::MAX_UTC);
    err!(Invalid, "the row is late: the watermark was at {} (option lateness)", wall.format("%FT%T%.fZ"))
}

/// The highest event time in a client's write. A source reports its own for each partition instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MaxEventTime {
    /// The time, or `None` if the write has no rows.
    #[serde(rename = "highest")]
    pub(crate) micros: Option<i64>,
}

/// A stream's watermark at one tick. Rows with an earlier event time are rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermark {
    /// The watermark before the tick, which decides whether the tick's own rows are late.
    pub before: i64,
    /// The watermark after the tick's rows.
    pub after: i64,
}

/// The watermarks of all streams that have one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks(pub(crate) BTreeMap<CollectionId, Watermark>);

impl Watermarks {
    /// A stream's watermark. Before the stream's first row it is `i64::MIN`.
    #[inline]
    pub fn of(&self, stream: CollectionId) -> Watermark {
        self.0.get(&stream).copied().unwrap_or(Watermark { before: i64::MIN, after: i64::MIN })
    }

    /// The streams whose watermark this tick moves.
    pub fn moved(&self) -> impl Iterator<Item = CollectionId> {
        self.0.iter().filter(|(_, watermark)| watermark.before != watermark.after).map(|(&stream, _)| stream)
    }
}

/// Casts a column of microsecond timestamps to integers.
pub fn timestamps_as_micros(times: &ArrayRef) -> Result<Int64Array> {
    match times.data_type() {
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            Ok(arrow_cast::cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
        }
        other => Err(err!(Internal, "a column of times has the type {other}")),
    }
}
