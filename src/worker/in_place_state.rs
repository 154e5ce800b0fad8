//! What a generation's sources that are read in place share with the task that feeds its engine.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use ticklane_connectors::topic::FetchedRecords;
use ticklane_core::catalog::{Collection, CollectionId};
use ticklane_core::message::InPlaceRead;
use ticklane_core::{Error, Timestamp};
use tokio::time::Instant;

/// The rows of a write that a source is about to commit.
pub struct DecodedWrite {
    /// The revision that they were decoded under.
    pub stream: Arc<Collection>,
    pub read: InPlaceRead,
    pub records: Arc<FetchedRecords>,
    pub rows: Vec<RecordBatch>,
    /// For each row, its record.
    pub row_records: Vec<u32>,
}

/// The records that a restart would have to fetch again from one source's topic.
#[derive(Clone, Copy, Default)]
pub struct ReplayNeed {
    /// The earliest of their timestamps, in Unix milliseconds.
    pub oldest_ms: Option<i64>,
    pub bytes: u64,
}

impl ReplayNeed {
    pub(super) fn add(&mut self, other: Self) {
        self.oldest_ms = self.oldest_ms.into_iter().chain(other.oldest_ms).min();
        self.bytes += other.bytes;
    }
}

/// A replay that cannot go on.
pub(super) struct Hold {
    pub stream: CollectionId,
    pub error: Error,
    pub since: Instant,
}

#[derive(Default)]
pub(super) struct InPlaceState {
    /// Each waits for its tick, under a number of its own. The sources' backlog bounds them.
    pub decoded: BTreeMap<u64, DecodedWrite>,
    pub next_number: u64,
    /// The newest tick when the generation began.
    pub replay_end: Option<Timestamp>,
    pub hold: Option<Hold>,
    pub needed_since_barrier: BTreeMap<CollectionId, ReplayNeed>,
    /// What the checkpoint that is being written will make needless.
    pub needed_before_barrier: BTreeMap<CollectionId, ReplayNeed>,
}

impl InPlaceState {
    /// Why a replay cannot go on, and for how long it has not.
    pub fn blocked_on(&self) -> Option<(String, Duration)> {
        self.hold.as_ref().map(|hold| (hold.error.to_string(), hold.since.elapsed()))
    }

    pub fn start_checkpoint(&mut self) {
        self.needed_before_barrier = std::mem::take(&mut self.needed_since_barrier);
    }

    pub fn end_checkpoint(&mut self) {
        self.needed_before_barrier.clear();
    }
}
