//! The I/O around the [`Muster`](ticklane_core::protocol::Muster).
//!
//! A generation is stored before any worker hears of it. So it outlives its coordinator, its number is
//! never used again, and from then on no earlier generation can commit a checkpoint.

use std::time::Duration;

use ticklane_core::protocol::Recruit;
use ticklane_core::{Error, Result, Timestamp, bail, err};
use tokio::time::{sleep, timeout};

use super::Orders;
use super::term::{State, Term};
use crate::supervisor::{BEAT_INTERVAL, Life};

/// Workers that were stopped together with the coordinator get this long to ask for their last checkpoint.
const LINGER: Duration = Duration::from_millis(500);

impl State {
    fn last_tick(&self) -> Timestamp {
        self.sequencer.ledger().chain().last()
    }

    /// Why a generation does not run, if it does not.
    fn end_of(&self, generation: u64) -> Option<Error> {
        match self.muster.ended() {
            _ if self.muster.generation().number != generation => {
                Some(err!(Unavailable, "a later one has been formed"))
            }
            ended => ended.map(|(_, why)| why.clone()),
        }
    }
}

impl Term {
    fn uptime(&self) -> Duration {
        self.parts.clock.now().uptime
    }

    /// Acts on who comes and goes, for as long as the term lasts.
    pub(super) async fn form_generations(&self) -> Result<()> {
        self.until(|state| state.sequencer.is_leading().then_some(())).await?;
        loop {
            let (present, now) = (self.parts.lease.present().lock().clone(), self.uptime());
            let next = self.state.update(|state| {
                if state.sequencer.release_unless(|proxy| present.all.contains(&proxy.0)) {
                    self.wake.notify_one();
                }
                state.muster.next(&present.workers, now)
            });
            match next {
                Ok(generation) => {
                    let mut orders = self.orders.lock().await;
                    orders.generation = generation.clone();
                    self.meta.save_orders(&orders).await?;
                    self.state.update(|state| {
                        state.full.retain(|&worker, _| generation.place_of(worker).is_some());
                        state.muster.formed(generation, self.uptime());
                    });
                }
                Err(until) => tokio::select! {
                    biased;
                    () = self.mustered.notified() => {}
                    () = self.parts.lease.present().until(|now| (*now != present).then_some(())) => {}
                    () = sleep((until - now).min(Duration::from_secs(3600))) => {}
                },
            }
        }
    }

    pub(super) async fn enlist(&self, recruit: Recruit, after: u64) -> Result<Option<Orders>> {
        let id = recruit.id;
        self.state.update(|state| state.muster.enlist(recruit, after, self.uptime()));
        self.mustered.notify_one();
        let placed = self.until(|state| state.muster.has_place(id, after).then(|| state.muster.generation().clone()));
        let Ok(generation) = timeout(BEAT_INTERVAL, placed).await else { return Ok(None) };
        let (generation, orders) = (generation?, self.orders.lock().await);
        Ok((orders.generation == generation).then(|| orders.clone()))
    }

    pub(super) async fn begin_generation(&self, generation: u64) -> Result<Timestamp> {
        let mut orders = self.orders.lock().await;
        if orders.generation.number != generation {
            bail!(Unavailable, "generation {generation} has been replaced");
        }
        if orders.is_clean {
            self.meta.save_orders(&Orders { is_clean: false, ..orders.clone() }).await?;
            orders.is_clean = false;
        }
        Ok(self.state.lock().last_tick())
    }

    pub(super) async fn attend(&self, generation: u64, worker: u64, full: Option<Error>) -> Result<Result<Timestamp>> {
        {
            let mut state = self.state.lock();
            if state.muster.runs(generation) {
                state.muster.hear(worker, self.uptime());
                state.full.remove(&worker);
                state.full.extend(full.map(|why| (worker, why)));
            }
        }
        match timeout(BEAT_INTERVAL, self.until(|state| state.end_of(generation))).await {
            Ok(why) => why.map(Err),
            Err(_) => Ok(Ok(self.state.lock().last_tick())),
        }
    }

    pub(super) fn end_generation(&self, generation: u64, why: Error) {
        self.state.update(|state| state.muster.end(generation, why, self.uptime()));
        self.mustered.notify_one();
    }

    pub(super) async fn close(&self, generation: u64) -> Result<()> {
        let is_closed = |state: &State| !state.muster.runs(generation) || state.sequencer.ledger().closes(generation);
        self.state.update(|state| {
            if !is_closed(state) {
                state.muster.closing = true;
                state.sequencer.flag(Some(generation), self.parts.clock.now());
            }
        });
        self.wake.notify_one();
        self.until(|state| is_closed(state).then_some(())).await
    }

    /// Returns once it is time to stop and the workers, if there are any, have had their chance to save.
    pub(super) async fn drain(&self, life: &Life) {
        life.stopping().await;
        let since = {
            let mut state = self.state.lock();
            if state.muster.ended().is_some() || !state.sequencer.is_leading() {
                return;
            }
            state.sequencer.flag(None, self.parts.clock.now());
            state.last_tick()
        };
        self.wake.notify_one();
        let is_saved = |state: &State| state.checkpoints.summary.tick > since && !state.muster.closing;
        let saved = async {
            sleep(LINGER).await;
            self.until(|state| (state.muster.ended().is_some() || is_saved(state)).then_some(())).await
        };
        _ = timeout(self.parts.settings.stop_timeout, saved).await;
    }
}
