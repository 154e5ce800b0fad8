//! Commits checkpoints, and deletes what they make obsolete.
//!
//! A checkpoint commits by one conditional write that names its manifest. Only after that are the log trimmed and files
//! deleted. A failure of the object store or of trimming costs a checkpoint, and never delays ticks.

use std::sync::Arc;
use std::time::Duration;

use ticklane_checkpoints::{Manifest, ShardFiles, StoredFile};
use ticklane_core::catalog::CollectionId;
use ticklane_core::{Error, Result, Timestamp, err};
use tokio::time::timeout;

use super::{Term, TermState};
use crate::coordinator::backup::BackupMetadata;

/// The workers may skip a checkpoint, so a flush that is not complete after this long requests another.
const FLUSH_REQUEST_INTERVAL: Duration = Duration::from_secs(1);

/// The last request for a checkpoint that a flush has made.
#[derive(Clone, Copy, Default)]
pub(super) struct FlushRequest {
    /// Its tick is no earlier than this.
    tick_min: Timestamp,
    /// As uptime.
    made_at: Duration,
}

impl TermState {
    /// A checkpoint that all members have acknowledged, once this coordinator and the meta table have reached its tick.
    fn take_complete_checkpoint(&mut self) -> Option<Manifest> {
        let tick = self.checkpoints.complete.as_ref()?.id.tick;
        if !self.meta_table_has(tick) {
            return None;
        }
        let complete = self.checkpoints.complete.take()?;
        let replay_point = Arc::unwrap_or_clone(self.sequencer.committed().replay_point(tick)?);
        Some(Manifest::new(complete.id.generation, replay_point, complete.files))
    }
}

impl Term {
    /// Whether a checkpoint of `tick` or later has committed. If none has, it requests one, and may wait a while for it.
    pub async fn flush(&self, tick: Timestamp, waits: bool) -> Result<bool> {
        let is_flushed = |state: &TermState| state.checkpoints.summary.tick >= tick;
        {
            let mut state = self.state.lock();
            if is_flushed(&state) {
                return Ok(true);
            }
            let now = self.deps.clock.now();
            // The barrier goes on a tick after the last one. A `tick` beyond that was not issued by this cluster.
            let next_tick = state.last_tick().step(1);
            let last = state.last_flush_request;
            if tick <= next_tick && (last.tick_min < tick || now.uptime >= last.made_at + FLUSH_REQUEST_INTERVAL) {
                state.sequencer.request_checkpoint(None, now);
                state.last_flush_request = FlushRequest { tick_min: next_tick, made_at: now.uptime };
            }
        }
        self.wake_ticker.notify_one();
        let time_max = if waits { FLUSH_REQUEST_INTERVAL } else { Duration::ZERO };
        timeout(time_max, self.until(|state| is_flushed(state).then_some(true))).await.unwrap_or(Ok(false))
    }

    /// A collection's files in the last checkpoint.
    pub fn segments(&self, collection: CollectionId) -> Vec<ShardFiles> {
        let committed = self.last_manifest();
        committed.files.shards.iter().filter(|files| files.collection == collection).cloned().collect()
    }

    /// Pins the last checkpoint, and returns its manifest.
    pub async fn begin_backup(&self) -> Result<(StoredFile, BackupMetadata)> {
        // No checkpoint commits while the assignment is locked, and clean-up spares the last two anyway.
        let assignment = self.assignment.lock().await;
        let file = assignment.checkpoint.clone().ok_or_else(|| err!(Unavailable, "there is no checkpoint yet"))?;
        let manifest = self.last_manifest();
        self.state.lock().pins.pin(&file, manifest.clone(), self.uptime());
        drop(assignment);

        let history = self.meta.history(manifest.replay_point.tick()).await?;
        let next_id = self.meta.next_id().await;
        let metadata = BackupMetadata {
            channels: self.deps.settings.channels,
            key_groups: self.deps.settings.key_groups,
            last_timestamp: self.state.lock().sequencer.oracle.last(),
            next_id,
            history,
        };
        Ok((file, metadata))
    }

    /// Renews a pin, which an earlier coordinator may have made.
    pub async fn renew_pin(&self, file: StoredFile) -> Result<()> {
        let known = self.state.lock().pins.manifest(&file);
        let manifest = match known {
            Some(manifest) => manifest,
            None => Arc::new(Manifest::read(self.deps.store.as_ref(), Some(&file), self.deps.cluster).await?),
        };
        self.state.lock().pins.pin(&file, manifest, self.uptime());
        Ok(())
    }

    /// Runs for as long as the term lasts. Only a failed write to the KV store ends it.
    pub(super) async fn commit_checkpoints(&self) -> Result<()> {
        loop {
            let manifest = self.state.until(TermState::take_complete_checkpoint).await;
            let (file, garbage) = match manifest.write(self.deps.store.as_ref(), &self.last_manifest()).await {
                Ok(written) => written,
                Err(error) => {
                    self.report_checkpoint_error(&error);
                    continue;
                }
            };
            let has_committed = self.commit_manifest(&manifest, file).await?;
            if has_committed && let Err(error) = self.clean_up(&manifest, garbage).await {
                self.report_checkpoint_error(&error);
            }
        }
    }

    fn last_manifest(&self) -> Arc<Manifest> {
        self.state.lock().checkpoints.committed.clone()
    }

    fn report_checkpoint_error(&self, error: &Error) {
        tracing::warn!("checkpoint: {error}");
        self.state.lock().checkpoints.summary.error = Some(error.to_string());
    }

    /// Returns whether the checkpoint has committed. It does not if its generation has been replaced.
    async fn commit_manifest(&self, manifest: &Manifest, file: StoredFile) -> Result<bool> {
        let mut assignment = self.assignment.lock().await;
        let generation = manifest.generation;
        if assignment.generation.number != generation {
            return Ok(false);
        }
        let is_last = manifest.replay_point.barrier.closes_generation == Some(generation);
        assignment.checkpoint = Some(file);
        assignment.is_clean = is_last;
        self.meta.save_assignment(&assignment).await?;
        self.state.update(|state| {
            state.sequencer.checkpoint_committed(manifest.replay_point.tick());
            state.checkpoints.set_committed(manifest.clone());
        });
        if is_last {
            self.end_generation(generation, err!(Unavailable, "a worker has left"));
        }
        Ok(true)
    }

    async fn clean_up(&self, manifest: &Manifest, mut garbage: Vec<String>) -> Result<()> {
        if self.deps.settings.trim_log {
            for (channel, before) in manifest.replay_point.offsets() {
                self.deps.log.trim(channel, before).await?;
            }
        }
        self.state.lock().pins.exclude_pinned(&mut garbage, self.uptime());
        Manifest::delete_garbage(self.deps.store.as_ref(), garbage).await
    }
}
