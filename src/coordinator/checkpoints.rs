//! Tracks the last committed checkpoint, and the workers' acknowledgements of the next. It does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use ticklane_checkpoints::{CheckpointFiles, CheckpointId, Manifest};
use ticklane_core::Timestamp;
use ticklane_core::protocol::Generation;

/// The last checkpoint, for `status`. The fields' names are JSON keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckpointSummary {
    pub tick: Timestamp,
    pub files: usize,
    pub bytes: u64,
    /// How many of those bytes were written for this checkpoint.
    pub new_bytes: u64,
    /// Why a later checkpoint has failed, or the clean-up after this one.
    #[serde(rename = "trouble")]
    pub error: Option<String>,
}

impl CheckpointSummary {
    fn of(manifest: &Manifest) -> Self {
        let tick = manifest.replay_point.tick();
        let files = manifest.distinct_files();
        let bytes = files.iter().map(|file| file.bytes).sum();
        let new_bytes = files.iter().filter(|file| file.checkpoint_id().tick == tick).map(|file| file.bytes).sum();
        Self { tick, files: files.len(), bytes, new_bytes, error: None }
    }
}

/// The files that one worker, or all, have written for a checkpoint.
pub(super) struct CheckpointAck {
    pub id: CheckpointId,
    pub files: CheckpointFiles,
}

pub(super) struct CheckpointTracker {
    pub committed: Arc<Manifest>,
    pub summary: CheckpointSummary,
    /// Each worker's last acknowledgement.
    acks: BTreeMap<u64, CheckpointAck>,
    /// The newest checkpoint that all members have acknowledged, until it is committed.
    pub complete: Option<CheckpointAck>,
}

impl CheckpointTracker {
    pub fn new(committed: Manifest) -> Self {
        Self {
            summary: CheckpointSummary::of(&committed),
            committed: Arc::new(committed),
            acks: BTreeMap::new(),
            complete: None,
        }
    }

    pub fn set_committed(&mut self, manifest: Manifest) {
        self.summary = CheckpointSummary::of(&manifest);
        self.committed = Arc::new(manifest);
    }

    /// Records a worker's files, unless they are of another generation or older than its last.
    pub fn ack(&mut self, generation: &Generation, worker: u64, ack: CheckpointAck) {
        let id = ack.id;
        self.acks.retain(|_, other| other.id.generation == generation.number);
        if id.generation != generation.number || self.acks.get(&worker).is_some_and(|last| last.id > id) {
            return;
        }
        self.acks.insert(worker, ack);
        if generation.members.iter().all(|member| self.acks.get(&member.id).is_some_and(|last| last.id == id)) {
            let mut files = CheckpointFiles::default();
            for ack in std::mem::take(&mut self.acks).into_values() {
                files.append(ack.files);
            }
            self.complete = Some(CheckpointAck { id, files });
        }
    }
}
