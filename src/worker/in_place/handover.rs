//! How a source hands its rows to its own worker, and how it learns where the replay of its stream stands.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_connectors::topic::FetchedRecords;
use ticklane_core::catalog::{Collection, CollectionId};
use ticklane_core::message::{InPlaceRead, RecordRange};
use ticklane_core::{Error, Result};
use tokio::time::Instant;

use crate::worker::generation::{GenerationProgress, GenerationState};
use crate::worker::in_place_state::{DecodedWrite, Hold, ReplayNeed};

/// The rows of this process's share of one write.
pub(super) struct OwnRows {
    /// The partitions that they come from.
    pub partitions: Vec<u32>,
    pub records: Arc<FetchedRecords>,
    pub rows: Vec<RecordBatch>,
    /// For each row, its record.
    pub row_records: Vec<u32>,
}

impl OwnRows {
    pub fn has(&self, range: &RecordRange) -> bool {
        self.partitions.contains(&range.partition)
    }
}

/// Takes a write's rows back when it is dropped, as its tick may never come. If the tick does come, it is replayed.
pub struct DecodedWriteGuard {
    generation: Arc<GenerationState>,
    number: Option<u64>,
}

impl DecodedWriteGuard {
    /// Leaves the rows for the tick that has committed them.
    pub fn committed(mut self) {
        self.number = None;
    }
}

impl Drop for DecodedWriteGuard {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            self.generation.progress.lock().in_place.decoded.remove(&number);
        }
    }
}

fn has_replayed(progress: &GenerationProgress) -> bool {
    progress.in_place.replay_end.is_some_and(|end| progress.fed_tick >= end)
}

impl GenerationState {
    /// Whether this process reads a partition of a source that is read in place.
    pub fn owns_partition(&self, stream: CollectionId, partition: u32) -> bool {
        (stream.0 as usize + partition as usize) % self.layout.processes == self.process
    }

    /// Keeps the rows of a write for its tick. Call it before the write commits.
    pub fn keep_decoded(self: &Arc<Self>, write: DecodedWrite) -> DecodedWriteGuard {
        let state = &mut self.progress.lock().in_place;
        state.next_number += 1;
        state.decoded.insert(state.next_number, write);
        DecodedWriteGuard { generation: self.clone(), number: Some(state.next_number) }
    }

    pub(super) fn take_decoded(&self, stream: &Collection, read: &InPlaceRead) -> Option<OwnRows> {
        let is_wanted = |_: &u64, write: &mut DecodedWrite| {
            (write.stream.id, write.stream.revision) == (stream.id, stream.revision) && write.read == *read
        };
        let (_, write) = self.progress.lock().in_place.decoded.extract_if(.., is_wanted).next()?;
        let DecodedWrite { records, rows, row_records, .. } = write;
        let partitions = read.ranges.iter().map(|range| range.partition).collect();
        Some(OwnRows { partitions, records, rows, row_records })
    }

    /// Whether the ticks from before this generation have all been fed.
    pub(super) fn has_replayed(&self) -> bool {
        has_replayed(&self.progress.lock())
    }

    /// Waits until they have. Meanwhile `report` gets each new reason why the replay of `stream` cannot go on.
    pub async fn wait_until_replayed(&self, stream: CollectionId, report: impl Fn(Error)) -> Result<()> {
        let mut reported = None;
        loop {
            let news = self.until(|progress| match &progress.in_place.hold {
                Some(hold) if hold.stream == stream && reported.as_ref() != Some(&hold.error) => {
                    Some(Some(hold.error.clone()))
                }
                _ => has_replayed(progress).then_some(None),
            });
            let Some(error) = news.await? else { return Ok(()) };
            report(error.clone());
            reported = Some(error);
        }
    }

    /// Records why the replay of a stream cannot go on, or with `None` that it does.
    pub(super) fn set_hold(&self, stream: CollectionId, error: Option<Error>) {
        self.progress.update(|progress| {
            let since = progress.in_place.hold.take().map_or_else(Instant::now, |hold| hold.since);
            progress.in_place.hold = error.map(|error| Hold { stream, error, since });
        });
    }

    pub(super) fn add_replay_need(&self, stream: CollectionId, oldest_ms: Option<i64>, bytes: usize) {
        let needs = &mut self.progress.lock().in_place.needed_since_barrier;
        needs.entry(stream).or_default().add(ReplayNeed { oldest_ms, bytes: bytes as u64 });
    }

    /// What this process has read of a stream's topic since the last checkpoint.
    pub fn replay_need(&self, stream: CollectionId) -> ReplayNeed {
        let state = &self.progress.lock().in_place;
        let mut need = state.needed_since_barrier.get(&stream).copied().unwrap_or_default();
        need.add(state.needed_before_barrier.get(&stream).copied().unwrap_or_default());
        need
    }
}
