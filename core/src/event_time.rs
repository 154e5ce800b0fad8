//! Event time: what a stream declares, what its writes report, and the watermarks that ticks carry.
//!
//! Watermarks are worked out by the coordinator and logged, so that a replay closes the same windows at the same
//! ticks. Every tick lists them all, and so a worker has nothing to remember. Times are Unix microseconds.

use std::collections::BTreeMap;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_schema::{DataType, TimeUnit};
use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, CollectionId, Connector};
use crate::message::{Reading, Write};
use crate::{Error, Result, Timestamp, err};

/// A duration in microseconds, or as many as there can be.
pub fn as_micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

/// A duration as SQL writes it, in the largest unit that fits.
pub fn in_words(duration: Duration) -> String {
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

/// Which column of a stream says when a row happened, and how far off that may be.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventTime {
    /// The column's number. It is a timestamp, and NOT NULL.
    pub column: usize,
    /// How far the watermark stays behind the highest time.
    pub lateness: Duration,
    /// How far a row's time may be ahead of its write's. One wrong clock would otherwise close every window.
    pub ahead: Duration,
}

impl EventTime {
    /// The value of `ahead` for a stream that does not say.
    pub const AHEAD: Duration = Duration::from_secs(24 * 3600);

    /// The latest time that a row may have, if it is written at this timestamp.
    pub fn limit(&self, written: Timestamp) -> i64 {
        (written.millis() as i64 * 1000).saturating_add(as_micros(self.ahead))
    }

    /// How far rows with these times reach, when they are written at this timestamp.
    pub fn reach(&self, times: &ArrayRef, written: Timestamp) -> Result<MaxEventTime> {
        let limit = self.limit(written);
        let highest = micros(times)?.values().iter().copied().filter(|&time| time <= limit).max();
        Ok(MaxEventTime { highest })
    }

    /// The rows that are turned away, each with the reason, given the watermark before their tick.
    pub fn misfits(&self, rows: &RecordBatch, written: Timestamp, watermark: i64) -> Result<Vec<(usize, Error)>> {
        let (times, allowed) = (micros(rows.column(self.column))?, watermark..=self.limit(written));
        let reason = |time: i64| match chrono::DateTime::from_timestamp_micros(watermark) {
            Some(wall) if time < watermark => {
                err!(Invalid, "the row is late: the watermark was at {} (option lateness)", wall.format("%FT%T%.fZ"))
            }
            _ => err!(Invalid, "the row's time is over {} ahead of the clock (option ahead)", in_words(self.ahead)),
        };
        let misfits = times.values().iter().enumerate().filter(|(_, time)| !allowed.contains(time));
        Ok(misfits.map(|(row, &time)| (row, reason(time))).collect())
    }
}

/// How far a direct write has taken event time. A source's says so in its [`Reading`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MaxEventTime {
    /// The highest event time among its rows, if it has any.
    pub highest: Option<i64>,
}

/// A stream's watermark at one tick. No row with an earlier time is let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermark {
    /// What the tick's own rows are judged by.
    pub before: i64,
    /// What they have moved it to.
    pub after: i64,
}

/// The watermarks of all streams that have one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watermarks(BTreeMap<CollectionId, Watermark>);

impl Watermarks {
    /// A stream's watermark. Before its first row it is as low as can be.
    pub fn of(&self, stream: CollectionId) -> Watermark {
        self.0.get(&stream).copied().unwrap_or(Watermark { before: i64::MIN, after: i64::MIN })
    }
}

/// How far one partition of a stream's topic has been read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct PartitionProgress {
    /// The offset that is next, and the highest end that any write has seen.
    next: u64,
    end: Option<u64>,
    highest: Option<i64>,
}

impl PartitionProgress {
    fn is_behind(&self) -> bool {
        self.end.is_none_or(|end| self.next < end)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Stream {
    /// The highest time in all direct writes, which count as one partition that is caught up.
    direct: Option<i64>,
    trails: Vec<PartitionProgress>,
    /// The topic that those are of.
    topic_id: String,
    watermark: Option<i64>,
}

impl Stream {
    /// Has a trail for each partition that the catalog knows, so that one that nobody has read counts too.
    fn align(&mut self, source: &Connector) {
        if self.topic_id != source.course.topic_id {
            (self.topic_id, self.trails) = (source.course.topic_id.clone(), Vec::new());
        }
        self.trails.resize(source.partitions() as usize, PartitionProgress::default());
    }

    fn hear(&mut self, write: &Write) {
        self.direct = self.direct.max(write.reach.and_then(|reach| reach.highest));
        let Some(Reading { spans, ends }) = &write.reading else { return };
        self.trails.iter_mut().zip(ends).for_each(|(trail, &end)| trail.end = trail.end.max(Some(end)));
        for span in spans {
            if let Some(trail) = self.trails.get_mut(span.partition as usize) {
                (trail.next, trail.highest) = (span.to.saturating_sub(1), trail.highest.max(span.highest));
            }
        }
    }

    /// The lowest time among the partitions that are behind, or if none is the highest of all.
    fn settle(&mut self, lateness: Duration) {
        let behind = self.trails.iter().filter(|trail| trail.is_behind()).map(|trail| trail.highest).min();
        let time =
            behind.unwrap_or_else(|| self.trails.iter().map(|trail| trail.highest).fold(self.direct, Option::max));
        self.watermark = self.watermark.max(time.map(|time| time.saturating_sub(as_micros(lateness))));
    }
}

/// How far each stream's partitions have come, as of the last tick.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress(BTreeMap<CollectionId, Stream>);

impl Progress {
    /// The streams that these writes change, as they are afterwards.
    fn after(&self, writes: &[Write], catalog: &Catalog) -> BTreeMap<CollectionId, Stream> {
        let mut changed = BTreeMap::new();
        let is_timed =
            |write: &&Write| write.reach.is_some() || write.reading.as_ref().is_some_and(|it| !it.ends.is_empty());
        for write in writes.iter().filter(is_timed) {
            let known = || {
                let mut stream = self.0.get(&write.collection).cloned().unwrap_or_default();
                catalog.by_id(write.collection).and_then(|it| it.source()).inspect(|source| stream.align(source));
                stream
            };
            changed.entry(write.collection).or_insert_with(known).hear(write);
        }
        changed.retain(|&id, stream: &mut Stream| {
            let declared = catalog.by_id(id).and_then(|collection| collection.event_time.as_ref());
            declared.map(|declared| stream.settle(declared.lateness)).is_some()
        });
        changed
    }

    /// The watermarks of a next tick that commits these writes.
    pub fn watermarks(&self, writes: &[Write], catalog: &Catalog) -> Watermarks {
        let changed = self.after(writes, catalog);
        let watermark = |(&id, stream): (&CollectionId, &Stream)| {
            let before = self.0.get(&id).and_then(|stream| stream.watermark).unwrap_or(i64::MIN);
            Some((id, Watermark { before, after: stream.watermark? }))
        };
        let unchanged = self.0.iter().filter(|(id, _)| !changed.contains_key(id));
        Watermarks(unchanged.chain(&changed).filter_map(watermark).collect())
    }

    /// No less than the bytes that the watermarks add to a tick, apart from those that its writes bring.
    pub fn max_encoded_bytes(&self) -> usize {
        self.0.len() * 32
    }

    /// Takes the writes of a tick that counted.
    pub fn apply(&mut self, writes: &[Write], catalog: &Catalog) {
        let changed = self.after(writes, catalog);
        self.0.extend(changed);
    }

    /// Forgets a stream that has been dropped.
    pub fn forget(&mut self, stream: CollectionId) {
        self.0.remove(&stream);
    }
}

/// A column of timestamps in microseconds, as numbers.
pub fn micros(times: &ArrayRef) -> Result<Int64Array> {
    match times.data_type() {
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            Ok(arrow_cast::cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
        }
        other => Err(err!(Internal, "a column of times has the type {other}")),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::catalog::tests::table;
    use crate::catalog::{ConnectorState, Edit};
    use crate::message::Span;

    #[test]
    fn a_partition_holds_the_watermark_only_while_it_is_behind() {
        let (mut stream, mut catalog, mut progress) = (table(&[]), Catalog::default(), Progress::default());
        let (id, lateness) = (stream.id, Duration::from_micros(5));
        stream.definition.event_time = Some(EventTime { column: 0, lateness, ahead: EventTime::AHEAD });
        let course = ConnectorState { outsets: vec![Default::default(); 2], ..ConnectorState::default() };
        stream.definition.connector = Some(Box::new(Connector { course, ..Connector::default() }));
        catalog.apply(&Edit::Create(Arc::new(stream)));
        let mut tick = |partition: u32, next: u64, highest: Option<i64>, ends: [u64; 2]| {
            let spans = vec![Span { partition, from: 0, to: next + 1, highest }];
            let (time, reading) = (Timestamp::MIN, Some(Reading { spans, ends: ends.into() }));
            let writes =
                [Write { time, collection: id, parts: Vec::new(), claim: None, bytes: 0, reach: None, reading }];
            let Watermark { before, after } = progress.watermarks(&writes, &catalog).of(id);
            progress.apply(&writes, &catalog);
            (before, after)
        };
        assert_eq!(tick(1, 7, Some(100), [3, 7]), (i64::MIN, i64::MIN), "an unread partition holds it");
        assert_eq!(tick(0, 2, Some(40), [3, 7]), (i64::MIN, 35), "a slow one sets it");
        assert_eq!(tick(0, 3, None, [3, 7]), (35, 95), "a quiet one holds nothing");
        assert_eq!(
            tick(1, 8, Some(200), [5, 8]),
            (95, 95),
            "another's look shows that it has woken, and it never falls"
        );
        assert_eq!(tick(0, 5, Some(150), [5, 7]), (95, 195));
    }
}
