//! A worker's part of a checkpoint: the glue between the engine, the checkpoint writer and the coordinator.
//!
//! At a checkpoint barrier, [`CheckpointTaker`] freezes what has changed in the engine and the tables. While ticks go
//! on, [`upload`] passes that to the checkpoint writer, waits for the sinks, and acknowledges to the coordinator. The
//! files themselves are the business of [`ticklane_checkpoints`].

use std::time::Duration;

use ticklane_checkpoints::{CheckpointDelta, CheckpointFiles, CheckpointId, CheckpointWriter};
use ticklane_connectors::blocking;
use ticklane_connectors::retry::Retry;
use ticklane_core::message::Pack;
use ticklane_core::{ErrorKind, Result, bail};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::RunningGeneration;
use super::generation::{GenerationProgress, GenerationState, PendingCheckpoint};
use super::peers::Peers;
use crate::coordinator::{Coordination, with_timeout};

/// If no coordinator takes an acknowledgement in this time, the next checkpoint includes its files.
const ACK_TIME_MAX: Duration = Duration::from_secs(15);

/// The synchronous phase of a checkpoint, which runs between two ticks.
pub(super) struct CheckpointTaker<'a> {
    pub running: &'a RunningGeneration,
    pub peers: &'a Peers,
    pub uploads: mpsc::Sender<CheckpointDelta>,
}

impl CheckpointTaker<'_> {
    /// Waits until all dataflows have finished a tick, and returns whether their state can be saved.
    ///
    /// It cannot while the tick's catalog has a view that was abandoned. Nor is a stalled tick waited for while later ticks
    /// could be fed. Once they could not, it is, so that a view that never keeps up does not put checkpoints off for ever.
    async fn wait_until_savable(&self, pack: &Pack, is_last: bool) -> Result<bool> {
        let generation = &self.running.generation;
        let is_savable = |progress: &mut GenerationProgress| {
            if generation.tables.finished_up_to() >= pack.time {
                return Some(progress.abandoned_views.iter().all(|&view| pack.catalog.by_id(view).is_none()));
            }
            generation.retire_finished_ticks(progress);
            (!is_last && generation.is_stalled(progress) && generation.has_room(progress, usize::MAX)).then_some(false)
        };
        generation.until(is_savable).await
    }

    /// Takes what has changed as of a tick with a barrier, while no process feeds a later tick.
    ///
    /// If any process is still writing the previous checkpoint, all skip this one, unless it `is_last` of the
    /// generation. So a slow object store makes checkpoints rarer, and costs neither latency nor memory.
    pub async fn take(&self, pack: &Pack, is_last: bool) -> Result<()> {
        let generation = &self.running.generation;
        if is_last {
            generation.until(|progress| progress.checkpoint.is_none().then_some(())).await?;
        }
        let is_ready = generation.progress.lock().checkpoint.is_none();
        if !self.peers.all_agree(is_ready).await? {
            return Ok(());
        }
        let is_savable = self.wait_until_savable(pack, is_last).await?;
        if !self.peers.all_agree(is_savable).await? {
            if is_last {
                bail!(Unavailable, "a view has been abandoned since the last barrier, so there is no last checkpoint");
            }
            return Ok(());
        }
        let shards = generation.tables.snapshot_shards(&pack.catalog);
        let engine = self.running.engine.clone();
        blocking(move || engine.start_save()).await?;
        self.peers.all_agree(true).await?;

        generation.progress.update(|progress| {
            progress.checkpoint = Some(PendingCheckpoint { tick: pack.time, error: None });
            progress.in_place.start_checkpoint();
        });
        let delta = CheckpointDelta::new(pack.time, pack.catalog.clone(), shards, is_last);
        // The receiver lives as long as this call.
        _ = self.uploads.send(delta).await;
        Ok(())
    }
}

/// The asynchronous phase of each checkpoint, which runs beside the ticks until the generation ends.
pub(super) async fn upload(
    running: &RunningGeneration,
    worker_id: u64,
    mut writer: CheckpointWriter,
    coordinator: &dyn Coordination,
    mut deltas: mpsc::Receiver<CheckpointDelta>,
) -> Result<()> {
    let generation = &running.generation;
    while let Some(mut delta) = deltas.recv().await {
        let engine = running.engine.clone();
        delta.nodes = blocking(move || engine.end_save()).await?;
        let id = CheckpointId { generation: generation.number, tick: delta.tick };
        let is_last = delta.is_last;
        // If the store is away, the uploads report that.
        _ = writer.scrub(is_last).await;
        let files = write_files(generation, &mut writer, delta).await?;
        generation.progress.update(|progress| {
            progress.flushed = writer.shards();
            progress.lost_file = writer.lost_files().first().cloned();
        });
        // The log before a checkpoint is never replayed, so the sinks must have written all output up to it.
        let sinks_done = generation
            .until(|progress| progress.outboxes.first_unwritten().is_none_or(|(tick, _)| tick > id.tick).then_some(()));
        sinks_done.await?;

        let mut backoff = Retry::UPLOAD.backoff();
        loop {
            let ack = || with_timeout(coordinator.ack_checkpoint(id, worker_id, files.clone()));
            _ = Retry::RPC.call(Instant::now() + ACK_TIME_MAX, ack).await;
            if !is_last {
                break;
            }
            // No checkpoint follows this one, so it is acknowledged again in case the coordinator changes.
            backoff.sleep().await;
        }
        generation.progress.update(|progress| {
            progress.checkpoint = None;
            progress.in_place.end_checkpoint();
        });
    }
    Ok(())
}

/// Retries through an outage of the object store, which `status` shows meanwhile.
async fn write_files(
    generation: &GenerationState,
    writer: &mut CheckpointWriter,
    mut delta: CheckpointDelta,
) -> Result<CheckpointFiles> {
    let mut backoff = Retry::UPLOAD.backoff();
    let mut has_warned = false;
    loop {
        let error = match writer.write(&mut delta).await {
            // The local disk has lost a file, so the workers start over from the last checkpoint.
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(Unavailable, "{error}"),
            Err(error) if error.kind() != ErrorKind::Damaged => error,
            outcome => return outcome,
        };
        if !has_warned {
            tracing::warn!("cannot write a checkpoint: {error}");
            has_warned = true;
        }
        generation.progress.lock().checkpoint = Some(PendingCheckpoint { tick: delta.tick, error: Some(error) });
        backoff.sleep().await;
    }
}
