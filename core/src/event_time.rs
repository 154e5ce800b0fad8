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

/// Formats a time in Unix microseconds as in RFC 3339.
pub fn format_time(micros: i64) -> String {
    use chrono::{DateTime, Utc};
    let nearest = if micros < 0 { DateTime::<Utc>::MIN_UTC } else { DateTime::<Utc>::MAX_UTC };
    DateTime::from_timestamp_micros(micros).unwrap_or(nearest).format("%FT%T%.fZ").to_string()
}

/// A stream that has not been looked at for longer than this was not quiet: its source or the server was away.
pub const OBSERVATION_GAP_MAX: Duration = Duration::from_secs(3);

/// How much of the `gap` between two looks at a topic counts towards `idle_timeout`.
///
/// An interruption counts for a little, so that a source whose every write is slow still gets past a quiet partition.
pub fn counted_as_quiet(gap: Duration, idle_timeout: Duration) -> Duration {
    if gap > OBSERVATION_GAP_MAX { gap.min(idle_timeout / 4) } else { gap }
}

/// Which column of a stream holds each row's event time, and how its watermark moves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventTime {
    /// The index of the column, which is a NOT NULL timestamp.
    pub column: usize,
    /// How far the watermark stays behind the highest event time.
    pub lateness: Duration,
    /// How far a row's event time may be ahead of its write's timestamp. Without this limit, one wrong clock would
    /// close every window.
    pub ahead: Duration,
    /// How long a quiet partition holds the watermark back, if the user has said.
    #[serde(default)]
    pub idle_timeout: Option<Duration>,
    /// How long the whole stream must be quiet before its watermark follows the clock. With none, it never does.
    #[serde(default)]
    pub advance_after: Option<Duration>,
    /// What the user did not define.
    #[serde(default)]
    pub state: EventTimeState,
}

/// Two are equal if their options are, whatever their state.
impl PartialEq for EventTime {
    fn eq(&self, other: &Self) -> bool {
        let options = |it: &Self| (it.column, it.lateness, it.ahead, it.idle_timeout, it.advance_after);
        options(self) == options(other)
    }
}

impl Eq for EventTime {}

/// What has been decided about a stream's event time, apart from its options.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct EventTimeState {
    /// The default of `idle_timeout` when the stream was created. It is zero for a stream that is older than the option.
    pub default_idle_timeout: Duration,
    /// How often the watermark has been reset.
    pub resets: u32,
    /// The options that the stream was created with, once they have been changed. Its script still has those.
    pub created_with: Option<Box<EventTime>>,
}

/// The options that a statement gives. The others stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WatermarkOptions {
    /// See [`EventTime::lateness`].
    pub lateness: Option<Duration>,
    /// See [`EventTime::ahead`].
    pub ahead: Option<Duration>,
    /// See [`EventTime::idle_timeout`].
    pub idle_timeout: Option<Duration>,
    /// See [`EventTime::advance_after`]. An inner `None` is `'never'`.
    #[serde(with = "as_list")]
    pub advance_after: Option<Option<Duration>>,
}

/// MessagePack has one nil for both `None` and `Some(None)`, so the outer option is written as a list.
mod as_list {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(value: &Option<T>, serializer: S) -> Result<S::Ok, S::Error> {
        value.as_slice().serialize(serializer)
    }

    pub fn deserialize<'a, T: Deserialize<'a>, D: Deserializer<'a>>(deserializer: D) -> Result<Option<T>, D::Error> {
        Ok(Vec::deserialize(deserializer)?.pop())
    }
}

impl EventTime {
    /// The default of `ahead`.
    pub const DEFAULT_AHEAD: Duration = Duration::from_secs(24 * 3600);
    /// The default of `idle_timeout` for a new stream with a Kafka source.
    pub const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

    /// An event time whose watermark only rows move.
    pub fn new(column: usize, lateness: Duration, ahead: Duration) -> Self {
        Self { column, lateness, ahead, idle_timeout: None, advance_after: None, state: EventTimeState::default() }
    }

    /// The same with some options changed.
    #[must_use]
    pub fn with(self, options: &WatermarkOptions) -> Self {
        Self {
            lateness: options.lateness.unwrap_or(self.lateness),
            ahead: options.ahead.unwrap_or(self.ahead),
            idle_timeout: options.idle_timeout.or(self.idle_timeout),
            advance_after: options.advance_after.unwrap_or(self.advance_after),
            ..self
        }
    }

    /// How long a quiet partition holds the watermark back.
    pub fn idle_timeout_in_force(&self) -> Duration {
        self.idle_timeout.unwrap_or(self.state.default_idle_timeout)
    }

    /// The latest event time that a row may have, if it is written at this timestamp.
    pub fn latest_allowed(&self, written: Timestamp) -> i64 {
        self.latest_allowed_at_millis(written.millis() as i64)
    }

    /// The same, for a time in Unix milliseconds.
    pub fn latest_allowed_at_millis(&self, written: i64) -> i64 {
        written.saturating_mul(1000).saturating_add(as_micros(self.ahead))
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
    err!(Invalid, "the row is late: the watermark was at {} (option lateness)", format_time(watermark))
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
