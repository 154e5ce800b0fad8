//! Forms and ends generations of workers: the I/O around the generation planner.
//!
//! A generation is stored before any worker hears of it. So it outlives its coordinator, its number is never used
//! again, and from then on no earlier generation can commit a checkpoint.

use std::time::Duration;

use ticklane_core::protocol::{Generation, WorkerInfo};
use ticklane_core::{Error, Result, Timestamp, bail, err};
use tokio::time::{sleep, timeout};

use super::{Term, TermState};
use crate::coordinator::api::Assignment;
use crate::supervisor::{HEARTBEAT_INTERVAL, TaskContext};

/// Workers that are stopped together with the coordinator get this long to ask for their last checkpoint.
const SHUTDOWN_GRACE: Duration = Duration::from_millis(500);
/// The planner may ask to wait for ever, which a timer cannot.
const SLEEP_MAX: Duration = Duration::from_secs(3600);

impl TermState {
    /// Why a generation does not run, if it does not.
    fn end_cause(&self, generation: u64) -> Option<Error> {
        if self.planner.generation().number != generation {
            return Some(err!(Unavailable, "a later one has been formed"));
        }
        self.planner.ended().map(|(_, cause)| cause.clone())
    }
}

impl Term {
    /// Reacts to processes that join and leave, for as long as the term lasts.
    pub(super) async fn form_generations(&self) -> Result<()> {
        self.wait_until_leading().await?;
        loop {
            let live = self.deps.lease.live_processes().lock().clone();
            let now = self.uptime();
            let next = self.state.update(|state| {
                let has_closed_grants = state.sequencer.close_grants_unless(|proxy| live.all.contains(&proxy.0));
                if has_closed_grants {
                    self.wake_ticker.notify_one();
                }
                state.planner.next(&live.workers, now)
            });
            match next {
                Ok(generation) => self.start_generation(generation).await?,
                Err(wait_until) => tokio::select! {
                    biased;
                    () = self.wake_planner.notified() => {}
                    () = self.deps.lease.live_processes().until(|now| (*now != live).then_some(())) => {}
                    () = sleep((wait_until - now).min(SLEEP_MAX)) => {}
                },
            }
        }
    }

    async fn start_generation(&self, generation: Generation) -> Result<()> {
        let mut assignment = self.assignment.lock().await;
        assignment.generation = generation.clone();
        self.meta.save_assignment(&assignment).await?;
        self.state.update(|state| {
            state.out_of_memory.retain(|&worker, _| generation.index_of(worker).is_some());
            state.pauses.retain(|pause| generation.index_of(pause.worker).is_some());
            state.planner.generation_stored(generation, self.uptime());
        });
        Ok(())
    }

    pub async fn register(&self, worker: WorkerInfo, after: u64) -> Result<Option<Assignment>> {
        let id = worker.id;
        self.state.update(|state| state.planner.register(worker, after, self.uptime()));
        self.wake_planner.notify_one();
        let formed =
            self.until(|state| state.planner.has_assignment(id, after).then(|| state.planner.generation().clone()));
        let Ok(generation) = timeout(HEARTBEAT_INTERVAL, formed).await else { return Ok(None) };
        let generation = generation?;
        let assignment = self.assignment.lock().await;
        Ok((assignment.generation == generation).then(|| assignment.clone()))
    }

    pub async fn begin_generation(&self, generation: u64) -> Result<Timestamp> {
        let mut assignment = self.assignment.lock().await;
        if assignment.generation.number != generation {
            bail!(Unavailable, "generation {generation} has been replaced");
        }
        if assignment.is_clean {
            self.meta.save_assignment(&Assignment { is_clean: false, ..assignment.clone() }).await?;
            assignment.is_clean = false;
        }
        Ok(self.state.lock().last_tick())
    }

    pub async fn heartbeat(
        &self,
        generation: u64,
        worker: u64,
        out_of_memory: Option<Error>,
    ) -> Result<Result<Timestamp>> {
        {
            let mut state = self.state.lock();
            if state.planner.is_running(generation) {
                state.planner.heartbeat(worker, self.uptime());
                match out_of_memory {
                    Some(error) => state.out_of_memory.insert(worker, error),
                    None => state.out_of_memory.remove(&worker),
                };
            }
        }
        match timeout(HEARTBEAT_INTERVAL, self.until(|state| state.end_cause(generation))).await {
            Ok(cause) => Ok(Err(cause?)),
            Err(_) => Ok(Ok(self.state.lock().last_tick())),
        }
    }

    pub fn end_generation(&self, generation: u64, cause: Error) {
        self.state.update(|state| state.planner.end(generation, cause, self.uptime()));
        self.wake_planner.notify_one();
    }

    pub async fn close_generation(&self, generation: u64) -> Result<()> {
        let is_closed = |state: &TermState| {
            !state.planner.is_running(generation) || state.sequencer.committed().is_closing(generation)
        };
        self.state.update(|state| {
            if !is_closed(state) {
                state.planner.is_closing = true;
                state.sequencer.request_checkpoint(Some(generation), self.deps.clock.now());
            }
        });
        self.wake_ticker.notify_one();
        self.until(|state| is_closed(state).then_some(())).await
    }

    /// Returns once it is time to stop, and the workers, if there are any, have had their chance of a checkpoint.
    pub(super) async fn checkpoint_at_shutdown(&self, task: &TaskContext) {
        task.stop_requested().await;
        let last_tick = {
            let mut state = self.state.lock();
            if state.planner.ended().is_some() || !state.sequencer.is_leading() {
                return;
            }
            state.sequencer.request_checkpoint(None, self.deps.clock.now());
            state.last_tick()
        };
        self.wake_ticker.notify_one();
        let is_done = |state: &TermState| {
            state.planner.ended().is_some() || (state.checkpoints.summary.tick > last_tick && !state.planner.is_closing)
        };
        let done = async {
            sleep(SHUTDOWN_GRACE).await;
            self.until(|state| is_done(state).then_some(())).await
        };
        _ = timeout(self.deps.settings.stop_timeout, done).await;
    }
}
