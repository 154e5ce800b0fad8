//! Commits checkpoints, and frees what they make needless.
//!
//! A checkpoint is one conditional write that names its manifest. Only after it are the log trimmed and
//! files removed. Trouble with the store or with trimming costs a checkpoint, and never holds ticks up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::CollectionId;
use ticklane_core::protocol::Generation;
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::checkpoint::{File, Manifest, ShardFiles, Share, Stamp};
use tokio::time::timeout;

use super::backups::Holds;
use super::term::{State, Term};

/// A flush whose tick the workers may have passed over is flagged again after this long.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// The last checkpoint, for `status`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub tick: Timestamp,
    pub files: usize,
    pub bytes: u64,
    /// How much of that was written for it.
    pub new_bytes: u64,
    /// Why a later one has failed, or the clean-up after this one.
    pub trouble: Option<String>,
}

pub(super) struct Checkpoints {
    pub committed: Arc<Manifest>,
    pub holds: Holds,
    pub summary: Summary,
    /// The last that each worker has handed in.
    shares: BTreeMap<u64, (Stamp, Share)>,
    /// The newest that all members have.
    complete: Option<(Stamp, Share)>,
    /// The last flag for a flush: a time that its tick is no earlier than, and when it was made, as uptime.
    flush: (Timestamp, Duration),
}

impl Checkpoints {
    pub fn new(committed: Manifest) -> Self {
        let mut checkpoints = Self {
            committed: Arc::new(committed.clone()),
            holds: Holds::default(),
            summary: Summary::default(),
            shares: BTreeMap::new(),
            complete: None,
            flush: Default::default(),
        };
        checkpoints.commit(committed);
        checkpoints
    }

    fn commit(&mut self, manifest: Manifest) {
        let (tick, files) = (manifest.bookmark.tick(), manifest.distinct_files());
        let bytes = files.iter().map(|file| file.bytes).sum();
        let new_bytes = files.iter().filter(|file| file.stamp().tick == tick).map(|file| file.bytes).sum();
        self.summary = Summary { tick, files: files.len(), bytes, new_bytes, trouble: None };
        self.committed = Arc::new(manifest);
    }

    pub fn hand_in(&mut self, generation: &Generation, stamp: Stamp, worker: u64, share: Share) {
        self.shares.retain(|_, (other, _)| other.generation == generation.number);
        if stamp.generation != generation.number || self.shares.get(&worker).is_some_and(|(last, _)| *last > stamp) {
            return;
        }
        self.shares.insert(worker, (stamp, share));
        if generation.members.iter().all(|member| self.shares.get(&member.id).is_some_and(|last| last.0 == stamp)) {
            let mut all = Share::default();
            std::mem::take(&mut self.shares).into_values().for_each(|(_, share)| all.append(share));
            self.complete = Some((stamp, all));
        }
    }
}

impl State {
    /// A checkpoint whose files are all there, once this coordinator and the meta table have got as far as its tick.
    fn take_complete(&mut self) -> Option<Manifest> {
        let (ledger, unsaved) = (self.sequencer.ledger(), self.unsaved.front());
        let is_known = |tick| tick <= ledger.chain().last() && unsaved.is_none_or(|(first, _)| tick < *first);
        let (stamp, files) = self.checkpoints.complete.take_if(|(stamp, _)| is_known(stamp.tick))?;
        Some(Manifest::new(stamp.generation, Arc::unwrap_or_clone(ledger.bookmark(stamp.tick)?), files))
    }
}

impl Term {
    /// Says whether a checkpoint of `tick` or later has committed, and sees to one if not. It may wait a while for it.
    pub(super) async fn flush(&self, tick: Timestamp, waits: bool) -> Result<bool> {
        let is_flushed = |state: &State| state.checkpoints.summary.tick >= tick;
        {
            let (mut state, now) = (self.state.lock(), self.parts.clock.now());
            if is_flushed(&state) {
                return Ok(true);
            }
            // A flagged tick comes after the last one. If none can be as late as `tick`, it is no flush of ours.
            let (next, (flagged, at)) = (state.sequencer.ledger().chain().last().step(1), state.checkpoints.flush);
            if tick <= next && (flagged < tick || now.uptime >= at + FLUSH_PATIENCE) {
                state.sequencer.flag(None, now);
                state.checkpoints.flush = (next, now.uptime);
            }
        }
        self.wake.notify_one();
        let patience = if waits { FLUSH_PATIENCE } else { Duration::ZERO };
        timeout(patience, self.until(|state| is_flushed(state).then_some(true))).await.unwrap_or(Ok(false))
    }

    /// A collection's files in the last checkpoint.
    pub(super) fn segments(&self, collection: CollectionId) -> Vec<ShardFiles> {
        let committed = self.state.lock().checkpoints.committed.clone();
        committed.files.shards.iter().filter(|files| files.collection == collection).cloned().collect()
    }

    /// Runs for as long as the term lasts.
    pub(super) async fn commit_checkpoints(&self) -> Result<()> {
        loop {
            let manifest = self.state.until(State::take_complete).await;
            let previous = self.state.lock().checkpoints.committed.clone();
            let outcome = match manifest.write(self.parts.store.as_ref(), &previous).await {
                Ok((file, garbage)) if self.commit_manifest(&manifest, file.clone()).await? => {
                    self.free(&manifest, garbage).await
                }
                written => written.map(drop),
            };
            if let Err(error) = outcome {
                tracing::warn!("checkpoint: {error}");
                self.state.lock().checkpoints.summary.trouble = Some(error.to_string());
            }
        }
    }

    /// Says whether it committed: it does not if its generation has been replaced.
    async fn commit_manifest(&self, manifest: &Manifest, file: File) -> Result<bool> {
        let (mut orders, generation) = (self.orders.lock().await, manifest.generation);
        if orders.generation.number != generation {
            return Ok(false);
        }
        orders.checkpoint = Some(file);
        orders.is_clean = manifest.bookmark.mark.closes == Some(generation);
        self.meta.save_orders(&orders).await?;
        self.state.update(|state| {
            state.sequencer.checkpointed(manifest.bookmark.tick());
            state.checkpoints.commit(manifest.clone());
        });
        if orders.is_clean {
            self.end_generation(generation, err!(Unavailable, "a worker has left"));
        }
        Ok(true)
    }

    async fn free(&self, manifest: &Manifest, mut garbage: Vec<String>) -> Result<()> {
        for (channel, before) in manifest.bookmark.offsets().filter(|_| self.parts.settings.trim_log) {
            self.parts.log.trim(channel, before).await?;
        }
        self.state.lock().checkpoints.holds.spare(&mut garbage, self.parts.clock.now().uptime);
        Manifest::sweep(self.parts.store.as_ref(), garbage).await
    }
}
