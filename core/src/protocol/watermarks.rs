//! Computes the watermarks that ticks carry, from the event times and offsets that writes report.
//!
//! A partition is *behind* until it has been read up to the highest end offset that any write has seen. A stream's
//! watermark is the lowest event time among the partitions that are behind, or the highest of all if none is, less the
//! allowed lateness. A graph's output has the lowest watermark upstream, less its own lateness. No watermark ever
//! decreases. Times are Unix microseconds.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, CollectionId, Connector};
use crate::event_time::{Watermark, Watermarks, as_micros};
use crate::message::Write;

/// The most bytes that one stream's watermark adds to a tick.
const WATERMARK_BYTES_MAX: usize = 32;

/// How far one partition of a stream's topic has been read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct PartitionProgress {
    /// The next offset to read.
    #[serde(rename = "next")]
    next_offset: u64,
    /// The highest end offset that any write has seen.
    #[serde(rename = "end")]
    end_offset: Option<u64>,
    /// The highest event time read so far.
    #[serde(rename = "highest")]
    max_time: Option<i64>,
}

impl PartitionProgress {
    fn is_behind(&self) -> bool {
        self.end_offset.is_none_or(|end| self.next_offset < end)
    }
}

/// How far event time has advanced in one stream.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct StreamProgress {
    /// The highest event time in clients' writes, which count as one partition that is never behind.
    #[serde(rename = "direct")]
    client_max_time: Option<i64>,
    /// The partitions of the stream's topic.
    #[serde(rename = "trails")]
    partitions: Vec<PartitionProgress>,
    /// The id of that topic.
    topic_id: String,
    /// The watermark, once the stream has one.
    watermark: Option<i64>,
}

impl StreamProgress {
    /// Tracks every partition that the catalog knows, so that one that nobody has read holds the watermark back too.
    fn sync_partitions(&mut self, source: &Connector) {
        if self.topic_id != source.state.topic_id {
            self.topic_id.clone_from(&source.state.topic_id);
            self.partitions.clear();
        }
        self.partitions.resize(source.partitions() as usize, PartitionProgress::default());
    }

    fn observe(&mut self, write: &Write) {
        self.client_max_time = self.client_max_time.max(write.max_event_time.and_then(|max| max.micros));
        let Some(progress) = &write.source_progress else { return };
        for (partition, &end) in self.partitions.iter_mut().zip(&progress.end_offsets) {
            partition.end_offset = partition.end_offset.max(Some(end));
        }
        for range in &progress.ranges {
            if let Some(partition) = self.partitions.get_mut(range.partition as usize) {
                // A position is one above the next offset.
                partition.next_offset = range.to.saturating_sub(1);
                partition.max_time = partition.max_time.max(range.max_event_time);
            }
        }
    }

    fn advance_watermark(&mut self, lateness: Duration) {
        let behind = self.partitions.iter().filter(|partition| partition.is_behind());
        let time = match behind.map(|partition| partition.max_time).min() {
            Some(slowest) => slowest,
            None => self.partitions.iter().map(|partition| partition.max_time).fold(self.client_max_time, Option::max),
        };
        self.watermark = self.watermark.max(time.map(|time| time.saturating_sub(as_micros(lateness))));
    }
}

/// The progress of event time in every stream, as of the last committed tick.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WatermarkTracker(BTreeMap<CollectionId, StreamProgress>);

impl WatermarkTracker {
    /// The watermarks for a next tick that commits `writes`.
    pub fn watermarks(&self, writes: &[Write], catalog: &Catalog) -> Watermarks {
        let changed = self.changed_by(writes, catalog);
        let watermark = |(&id, stream): (&CollectionId, &StreamProgress)| {
            let before = self.0.get(&id).and_then(|stream| stream.watermark).unwrap_or(i64::MIN);
            Some((id, Watermark { before, after: stream.watermark? }))
        };
        let unchanged = self.0.iter().filter(|(id, _)| !changed.contains_key(id));
        Watermarks(unchanged.chain(&changed).filter_map(watermark).collect())
    }

    /// Applies the writes of a committed tick.
    pub fn apply(&mut self, writes: &[Write], catalog: &Catalog) {
        let changed = self.changed_by(writes, catalog);
        self.0.extend(changed);
    }

    /// Forgets a stream that has been dropped.
    pub fn forget(&mut self, stream: CollectionId) {
        self.0.remove(&stream);
    }

    /// The most bytes that the known streams' watermarks add to a tick. A write accounts for a watermark that it adds.
    pub(super) fn max_encoded_bytes(&self, catalog: &Catalog) -> usize {
        let outputs: usize = catalog.graphs().values().map(|graph| graph.timed_outputs.len()).sum();
        (self.0.len() + outputs) * WATERMARK_BYTES_MAX
    }

    /// The streams that `writes` change, in their state after those writes.
    fn changed_by(&self, writes: &[Write], catalog: &Catalog) -> BTreeMap<CollectionId, StreamProgress> {
        let mut changed = BTreeMap::new();
        for write in writes.iter().filter(|write| write.reports_event_time()) {
            changed.entry(write.collection).or_insert_with(|| self.current(write.collection, catalog)).observe(write);
        }
        let mut advanced = BTreeMap::new();
        for (id, mut stream) in changed {
            if let Some(event_time) = catalog.by_id(id).and_then(|collection| collection.event_time.as_ref()) {
                stream.advance_watermark(event_time.lateness);
                advanced.insert(id, stream);
            }
        }
        if !advanced.is_empty() {
            self.advance_outputs(&mut advanced, catalog);
        }
        advanced
    }

    /// Adds the outputs of graphs whose watermarks move with those that have `advanced`.
    fn advance_outputs(&self, advanced: &mut BTreeMap<CollectionId, StreamProgress>, catalog: &Catalog) {
        let mut outputs: Vec<_> = catalog.graphs().values().flat_map(|graph| &graph.timed_outputs).collect();
        // An output lists all that is upstream, and so more than any output that it follows.
        outputs.sort_by_key(|(_, upstream)| upstream.len());
        for (name, upstream) in outputs {
            let watermark = |id| advanced.get(&id).or(self.0.get(&id))?.watermark;
            if let Some(output) = catalog.find(name)
                && let Some(event_time) = &output.event_time
                && let Some(Some(lowest)) = upstream.iter().map(|name| watermark(catalog.find(name)?.id)).min()
                && let new = Some(lowest.saturating_sub(as_micros(event_time.lateness)))
                && new > watermark(output.id)
            {
                advanced.insert(output.id, StreamProgress { watermark: new, ..StreamProgress::default() });
            }
        }
    }

    /// A copy of a stream's progress, with the partitions that its source has now.
    fn current(&self, id: CollectionId, catalog: &Catalog) -> StreamProgress {
        let mut stream = self.0.get(&id).cloned().unwrap_or_default();
        if let Some(source) = catalog.by_id(id).and_then(|collection| collection.source()) {
            stream.sync_partitions(source);
        }
        stream
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::Timestamp;
    use crate::catalog::tests::table;
    use crate::catalog::{ConnectorState, Edit};
    use crate::event_time::EventTime;
    use crate::message::{OffsetRange, SourceProgress};

    #[test]
    fn a_partition_holds_the_watermark_only_while_it_is_behind() {
        let mut stream = table(&[]);
        let id = stream.id;
        let lateness = Duration::from_micros(5);
        stream.definition.event_time = Some(EventTime { column: 0, lateness, ahead: EventTime::DEFAULT_AHEAD });
        let state = ConnectorState { start_offsets: vec![Default::default(); 2], ..ConnectorState::default() };
        stream.definition.connector = Some(Box::new(Connector { state, ..Connector::default() }));
        let mut catalog = Catalog::default();
        catalog.apply(&Edit::Create(Arc::new(stream)));
        let mut progress = WatermarkTracker::default();
        let mut tick = |partition: u32, next: u64, max_time: Option<i64>, end_offsets: [u64; 2]| {
            let range = OffsetRange { partition, from: 0, to: next + 1, max_event_time: max_time };
            let writes = [Write {
                time: Timestamp::MIN,
                collection: id,
                parts: Vec::new(),
                advance: None,
                bytes: 0,
                max_event_time: None,
                source_progress: Some(SourceProgress {
                    ranges: vec![range],
                    end_offsets: end_offsets.into(),
                    in_place: None,
                }),
            }];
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
            "the end offsets show that the quiet one is behind again, and the watermark never decreases"
        );
        assert_eq!(tick(0, 5, Some(150), [5, 7]), (95, 195));
    }
}
