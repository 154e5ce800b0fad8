//! Answers the calls of [`Coordination`]. Each first waits until this coordinator leads.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_checkpoints::{CheckpointFiles, CheckpointId, ShardFiles, StoredFile};
use ticklane_core::catalog::{Catalog, CollectionId, DdlRequest};
use ticklane_core::message::{SourceId, Write};
use ticklane_core::protocol::{CommitOutcome, Generation, WorkerInfo};
use ticklane_core::{Error, Result, Timestamp, bail};

use super::Coordinator;
use super::api::{Assignment, Caller, Coordination, NewestTick};
use super::backup::BackupMetadata;
use super::checkpoints::CheckpointAck;
use super::term::{Term, TermState};

impl Coordinator {
    /// The current term, once one of its own ticks has committed.
    async fn leading(&self) -> Result<Arc<Term>> {
        let term = self.term.until(|term| term.clone()).await;
        term.wait_until_leading().await?;
        Ok(term)
    }

    /// The same, for a proxy, which is served only while it has a session.
    async fn leading_for(&self, caller: Caller) -> Result<Arc<Term>> {
        let term = self.leading().await?;
        if !self.deps.lease.live_processes().lock().all.contains(&caller.proxy.0) {
            bail!(Unavailable, "the coordinator knows no session of proxy {}", caller.proxy.0);
        }
        Ok(term)
    }

    /// Fails while a disk error keeps it from leading. Clients are told at once, as waiting would not help them.
    fn check_disk(&self) -> Result<()> {
        let Some(error) = self.disk_error.lock().clone() else { return Ok(()) };
        let is_leading = self.current_term().is_some_and(|term| term.state.lock().sequencer.is_leading());
        if is_leading { Ok(()) } else { Err(error) }
    }
}

fn newest_tick(state: &TermState, cached_catalog: Option<Timestamp>) -> NewestTick {
    let committed = state.sequencer.committed();
    let version = committed.catalog_time();
    NewestTick {
        tick: state.last_tick(),
        catalog: (cached_catalog != Some(version)).then(|| (version, committed.catalog().clone())),
        out_of_memory: state.out_of_memory.values().next().cloned(),
        pauses: state.pauses.clone(),
    }
}

#[async_trait]
impl Coordination for Coordinator {
    async fn grant(&self, caller: Caller, timeouts: Vec<Duration>) -> Result<Timestamp> {
        self.release(caller).await?;
        let term = self.leading_for(caller).await?;
        term.with_timestamps(|sequencer, now| sequencer.grant(caller.proxy, &timeouts, now)).await
    }

    async fn report(&self, caller: Caller, time: Timestamp, write: Option<(Write, u32)>) -> Result<CommitOutcome> {
        let term = self.leading_for(caller).await?;
        {
            let sequencer = &mut term.state.lock().sequencer;
            sequencer.report(caller.proxy, time, write, self.deps.clock.now())?;
            sequencer.close_grants_below(caller.proxy, caller.safe);
        }
        term.wake_ticker.notify_one();
        term.until(|state| state.sequencer.outcome(time)).await
    }

    async fn release(&self, caller: Caller) -> Result<()> {
        let term = self.leading().await?;
        let has_closed_grants = term.state.lock().sequencer.close_grants_below(caller.proxy, caller.safe);
        if has_closed_grants {
            term.wake_ticker.notify_one();
        }
        Ok(())
    }

    async fn define(&self, request: DdlRequest) -> Result<Timestamp> {
        let term = self.leading().await?;
        let _ddl_guard = term.ddl_lock.lock().await;
        // This bounds how far the meta table can fall behind.
        term.until(|state| state.unapplied.is_empty().then_some(())).await?;
        let first_id = term.meta.lease_ids(request.ids_needed()).await?;
        let time = term.with_timestamps(|sequencer, now| sequencer.submit_ddl(&request, first_id, now)).await?;
        term.wake_ticker.notify_one();
        Ok(time)
    }

    async fn newest(&self, linearizable: bool, cached_catalog: Option<Timestamp>) -> Result<NewestTick> {
        self.check_disk()?;
        let term = self.leading().await?;
        // Workers may show a tick before its append returns here, and a read must not see less than they have shown.
        let appends_needed = {
            let state = term.state.lock();
            state.appends_finished + u64::from(linearizable && state.appending_since.is_some())
        };
        let newest = term
            .until(|state| (state.appends_finished >= appends_needed).then(|| newest_tick(state, cached_catalog)))
            .await?;
        if !self.deps.lease.is_leader() {
            bail!(Unavailable, "the coordinator's lease may have run out");
        }
        Ok(newest)
    }

    async fn catalog(&self, as_of: Timestamp) -> Result<Arc<Catalog>> {
        let term = self.leading().await?;
        // Once a tick has passed the timestamp, the answer can never change.
        let as_of = term.state.lock().sequencer.request_tick(as_of);
        term.wake_ticker.notify_one();
        term.until(|state| state.meta_table_has(as_of).then_some(())).await?;
        term.meta.catalog(as_of).await.map(Arc::new)
    }

    async fn last_sink_drop(&self, location: String) -> Result<Option<Timestamp>> {
        let tick = self.newest(false, None).await?.tick;
        let term = self.leading().await?;
        term.until(|state| state.meta_table_has(tick).then_some(())).await?;
        term.meta.last_sink_drop(&location, tick).await
    }

    async fn timestamps(&self, count: u32) -> Result<Timestamp> {
        self.leading().await?.with_timestamps(|sequencer, now| sequencer.oracle.grant(count, now)).await
    }

    async fn position(&self, source: SourceId) -> Result<u64> {
        Ok(self.leading().await?.state.lock().sequencer.committed().position(&source))
    }

    async fn lease_ids(&self, count: u64) -> Result<u64> {
        self.leading().await?.meta.lease_ids(count).await
    }

    async fn generation(&self) -> Result<(Generation, Option<Error>)> {
        let term = self.leading().await?;
        let planner = &term.state.lock().planner;
        Ok((planner.generation().clone(), planner.ended().map(|(_, cause)| cause.clone())))
    }

    async fn register(&self, worker: WorkerInfo, after: u64) -> Result<Option<Assignment>> {
        self.leading().await?.register(worker, after).await
    }

    async fn begin_generation(&self, generation: u64) -> Result<Timestamp> {
        self.leading().await?.begin_generation(generation).await
    }

    async fn pause_writes(&self, pause: super::Pause) -> Result<()> {
        let term = self.leading().await?;
        let pauses = &mut term.state.lock().pauses;
        pauses.retain(|old| (old.worker, &old.service) != (pause.worker, &pause.service));
        pauses.extend(Some(pause).filter(|pause| !pause.collections.is_empty()));
        Ok(())
    }

    async fn heartbeat(&self, generation: u64, worker: u64, out_of_memory: Option<Error>) -> Result<Result<Timestamp>> {
        self.leading().await?.heartbeat(generation, worker, out_of_memory).await
    }

    async fn ack_checkpoint(&self, id: CheckpointId, worker: u64, files: CheckpointFiles) -> Result<()> {
        let term = self.leading().await?;
        term.state
            .update(|state| state.checkpoints.ack(state.planner.generation(), worker, CheckpointAck { id, files }));
        Ok(())
    }

    async fn close_generation(&self, generation: u64) -> Result<()> {
        self.leading().await?.close_generation(generation).await
    }

    async fn abort_generation(&self, generation: u64, cause: Error) -> Result<()> {
        self.leading().await?.end_generation(generation, cause);
        Ok(())
    }

    async fn flush(&self, tick: Timestamp, waits: bool) -> Result<bool> {
        self.leading().await?.flush(tick, waits).await
    }

    async fn segments(&self, collection: CollectionId) -> Result<Vec<ShardFiles>> {
        Ok(self.leading().await?.segments(collection))
    }

    async fn begin_backup(&self) -> Result<(StoredFile, BackupMetadata)> {
        self.leading().await?.begin_backup().await
    }

    async fn renew_pin(&self, manifest: StoredFile) -> Result<()> {
        self.leading().await?.renew_pin(manifest).await
    }
}
