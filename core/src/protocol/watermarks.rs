//! Computes the watermarks that ticks carry, from the event times, offsets and timestamps in the log.
//!
//! [`stream`] has the rule for one stream. A graph's output has the lowest watermark upstream, less its own lateness. No
//! watermark decreases, unless an edit resets it. Times are Unix microseconds.

mod stream;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::stream::StreamProgress;
pub use self::stream::{HighestRow, HoldingPartition, WatermarkStatus};
use crate::Timestamp;
use crate::catalog::{BackfillTarget, Catalog, Collection, CollectionId, Edit, WrittenBy};
use crate::event_time::{Watermark, Watermarks, as_micros};
use crate::message::{Tick, Write};

/// The most bytes that one stream's watermark adds to a tick.
const WATERMARK_BYTES_MAX: usize = 32;

/// The progress of the streams that a tick changes.
type Changed = BTreeMap<CollectionId, StreamProgress>;

/// The progress of event time in every stream, as of the last committed tick.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WatermarkTracker(BTreeMap<CollectionId, StreamProgress>);

impl WatermarkTracker {
    /// The watermarks for a next tick that commits `writes`, apart from what the tick's own time does to them.
    pub fn watermarks(&self, writes: &[Write], catalog: &Catalog) -> Watermarks {
        self.listed(&self.with_outputs(self.changed_by(writes, catalog), catalog))
    }

    /// The watermarks for the next tick. Ticks have come without an interruption since `ticking_since`.
    pub fn watermarks_at(&self, tick: &Tick, ticking_since: Timestamp, catalog: &Catalog) -> Watermarks {
        let mut changed = self.changed_by(&tick.writes, catalog);
        // A watermark that moves wakes its views, so the clock moves it only once a second.
        if tick.time.millis() / 1000 > tick.previous.millis() / 1000 {
            self.follow_clock(&mut changed, tick.time, ticking_since, catalog);
        }
        self.listed(&self.with_outputs(changed, catalog))
    }

    /// Applies the writes of a committed tick.
    pub fn apply(&mut self, writes: &[Write], catalog: &Catalog) {
        let changed = self.with_outputs(self.changed_by(writes, catalog), catalog);
        self.0.extend(changed);
    }

    /// Takes on the watermarks that a committed tick has moved. Only its coordinator knew of interruptions.
    pub fn adopt(&mut self, logged: &Watermarks) {
        for id in logged.moved() {
            self.0.entry(id).or_default().watermark = Some(logged.of(id).after);
        }
    }

    /// Applies an edit of a committed tick. `catalog` is the one before the edit.
    pub fn apply_edit(&mut self, edit: &Edit, catalog: &Catalog) {
        match edit {
            Edit::Drop { id, .. } => _ = self.0.remove(id),
            Edit::Alter(new) => {
                if let Some(old) = catalog.by_id(new.id) {
                    self.alter(old, new, catalog);
                }
            }
            _ => {}
        }
    }

    /// A collection's watermark and what explains it, if it has an event time.
    pub fn status(&self, collection: &Collection) -> Option<WatermarkStatus> {
        let options = collection.event_time.as_ref()?;
        Some(self.0.get(&collection.id).map(|stream| stream.status(options)).unwrap_or_default())
    }

    /// The most bytes that the known streams' watermarks add to a tick. A write accounts for a watermark that it adds.
    pub(super) fn max_encoded_bytes(&self, catalog: &Catalog) -> usize {
        let outputs: usize = catalog.graphs().values().map(|graph| graph.timed_outputs.len()).sum();
        (self.0.len() + outputs) * WATERMARK_BYTES_MAX
    }

    fn alter(&mut self, old: &Collection, new: &Collection, catalog: &Catalog) {
        let (Some(before), Some(after), Some(stream)) = (&old.event_time, &new.event_time, self.0.get_mut(&new.id))
        else {
            return;
        };
        stream.has_new_options |= before != after;
        // Logs from before `idle_timeout` must give the watermarks that they gave then.
        if !after.idle_timeout_in_force().is_zero()
            && let (Some(old), Some(new)) = (old.source(), new.source())
        {
            let starts = old.state.start_offsets.iter().zip(&new.state.start_offsets).enumerate();
            starts.filter(|(_, (old, new))| old != new).for_each(|(partition, _)| stream.restart_partition(partition));
        }
        if before.state.resets != after.state.resets {
            stream.reset();
            let outputs = catalog.graphs().values().flat_map(|graph| &graph.timed_outputs);
            let is_stream = |name: &String| catalog.find(name).is_some_and(|upstream| upstream.id == new.id);
            let following = outputs.filter(|(_, upstream)| upstream.iter().any(is_stream));
            for output in following.filter_map(|(name, _)| catalog.find(name)) {
                self.0.remove(&output.id);
            }
        }
    }

    fn listed(&self, changed: &Changed) -> Watermarks {
        let watermark = |(&id, stream): (&CollectionId, &StreamProgress)| {
            let before = self.0.get(&id).and_then(|stream| stream.watermark).unwrap_or(i64::MIN);
            Some((id, Watermark { before, after: stream.watermark? }))
        };
        let unchanged = self.0.iter().filter(|(id, _)| !changed.contains_key(id));
        Watermarks(unchanged.chain(changed).filter_map(watermark).collect())
    }

    /// The streams that `writes` or new options change, in their state after those.
    fn changed_by(&self, writes: &[Write], catalog: &Catalog) -> Changed {
        let options_of = |id| catalog.by_id(id)?.event_time.as_ref();
        let altered = self.0.iter().filter(|(_, stream)| stream.has_new_options);
        let mut changed: Changed = altered.map(|(&id, _)| (id, self.current(id, catalog))).collect();
        for write in writes.iter().filter(|write| write.reports_event_time()) {
            if let Some(options) = options_of(write.collection) {
                let stream = changed.entry(write.collection).or_insert_with(|| self.current(write.collection, catalog));
                stream.observe(write, options);
            }
        }
        for (&id, stream) in &mut changed {
            stream.has_new_options = false;
            if let Some(options) = options_of(id) {
                stream.advance_watermark(options);
            }
        }
        changed
    }

    /// Applies `advance_after` to the streams that have no Kafka source. One that has follows its source's writes instead.
    fn follow_clock(&self, changed: &mut Changed, now: Timestamp, ticking_since: Timestamp, catalog: &Catalog) {
        for (&id, stored) in &self.0 {
            let stream = changed.get(&id).unwrap_or(stored);
            if let Some(collection) = catalog.by_id(id).filter(|collection| collection.source().is_none())
                && let Some(options) = &collection.event_time
                && let watermark = stream.clock_watermark(now, ticking_since, options)
                && watermark > stream.watermark
            {
                changed.entry(id).or_insert_with(|| stored.clone()).watermark = watermark;
            }
        }
    }

    fn with_outputs(&self, mut changed: Changed, catalog: &Catalog) -> Changed {
        if !changed.is_empty() {
            self.limit_histories(&mut changed, catalog);
            self.advance_outputs(&mut changed, catalog);
        }
        changed
    }

    /// Keeps each backfill's watermark from passing that of its stream, which may still accept rows after the hand-over.
    fn limit_histories(&self, changed: &mut Changed, catalog: &Catalog) {
        for (hidden, history) in catalog.histories() {
            let limit = changed.get(&history.stream).or(self.0.get(&history.stream)).and_then(|live| live.watermark);
            if let Some(progress) = changed.get_mut(&hidden.id) {
                progress.watermark = progress.watermark.min(limit);
            }
        }
    }

    /// Adds the outputs of graphs whose watermarks move with those that have `advanced`.
    fn advance_outputs(&self, advanced: &mut Changed, catalog: &Catalog) {
        let mut outputs: Vec<_> = catalog.graphs().values().flat_map(|graph| &graph.timed_outputs).collect();
        // An output lists all that is upstream, and so more than any output that it follows.
        outputs.sort_by_key(|(_, upstream)| upstream.len());
        for (name, upstream) in outputs {
            let watermark = |id| advanced.get(&id).or(self.0.get(&id))?.watermark;
            if let Some(output) = catalog.find(name)
                && let Some(event_time) = &output.event_time
                && let WrittenBy::Graph(graph) = &output.writer
                && let reader = BackfillTarget::Graph(graph.clone())
                && let Some(Some(lowest)) =
                    upstream.iter().map(|name| watermark(catalog.input_for(&reader, catalog.find(name)?.id))).min()
                && let new = Some(lowest.saturating_sub(as_micros(event_time.lateness)))
                && new > watermark(output.id)
            {
                advanced.entry(output.id).or_default().watermark = new;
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
mod tests;
