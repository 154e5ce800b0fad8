//! What the writers of one connector sink have in common, from one opening to the next.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use ticklane_connectors::sink::LaneId;
use ticklane_connectors::topic::LaneProgress;
use ticklane_core::catalog::{Collection, Connector};
use ticklane_core::{Result, Timestamp, bail};

use super::limits::TransactionLimits;
use crate::backend::TimelineHistory;
use crate::proxy::Writer;

pub(super) struct SinkTarget {
    pub sink: Arc<Collection>,
    pub connector: Connector,
    pub cluster: u64,
    pub timelines: Arc<TimelineHistory>,
    /// Logs what is found out about the topics.
    pub catalog_writer: Arc<Writer>,
    pub records_written: AtomicU64,
    /// The rows that a file sink has for its next files.
    pub unpublished_rows: AtomicU64,
    /// The progress topic that a Kafka sink has found first, if the catalog has none for it.
    pub found_progress_topic_id: OnceLock<String>,
    /// Whether a lane's progress is that of a copy, or of a later state, of this data folder.
    pub has_another_owner: AtomicBool,
    /// Only a Kafka sink changes them.
    pub limits: Mutex<TransactionLimits>,
    /// The last tick that each lane is known to have stored.
    stored: Mutex<BTreeMap<u32, Timestamp>>,
}

impl SinkTarget {
    pub fn new(
        sink: Arc<Collection>,
        cluster: u64,
        timelines: Arc<TimelineHistory>,
        catalog_writer: Arc<Writer>,
    ) -> Self {
        Self {
            connector: *sink.connector.clone().unwrap_or_default(),
            sink,
            cluster,
            timelines,
            catalog_writer,
            records_written: AtomicU64::new(0),
            unpublished_rows: AtomicU64::new(0),
            found_progress_topic_id: OnceLock::new(),
            has_another_owner: AtomicBool::new(false),
            limits: Mutex::default(),
            stored: Mutex::default(),
        }
    }

    pub fn lane_id(&self, number: u32) -> LaneId {
        let registration = self.connector.state.topic_id.clone();
        LaneId { registration, cluster: self.cluster, sink: self.sink.id, number, timeline: self.timelines.current() }
    }

    /// Fails if the output at `place` has ticks that are not this data folder's.
    pub fn check_timelines(&self, progress: &[LaneProgress], place: &str) -> Result<()> {
        if !progress.iter().all(|lane| self.timelines.has_tick(lane.last_tick, lane.timeline)) {
            self.has_another_owner.store(true, Relaxed);
            bail!(
                Damaged,
                "{place} has output of ticks that this data folder lacks, so the folder is a copy or an older state of \
                 the sink's owner; drop the sink, and create it again if this folder is to write there"
            );
        }
        Ok(())
    }

    /// Records the last tick that a lane has stored at `place`. Fails if that has gone back, as after a restore there.
    pub fn record_stored(&self, lane: u32, last_tick: Timestamp, place: &str) -> Result<()> {
        let mut stored = self.stored.lock();
        let known = stored.entry(lane).or_default();
        if last_tick < *known {
            bail!(
                Damaged,
                "{place} has lost rows that the sink had stored, up to tick {known}; drop the sink, and create it again"
            );
        }
        *known = last_tick;
        Ok(())
    }
}
