//! The task that hands backfills over and promotes new versions. Of several proxies, the oldest does so.
//!
//! A backfill cannot reach a source that keeps moving. So once it is near, that source is paused for a moment.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_connectors::retry::is_unavailable;
use ticklane_core::Result;
use ticklane_core::catalog::{BackfillTarget, BuildStep, DdlRequest};
use tokio::time::{Instant, sleep};

use super::progress::{BackfillProgress, backfill_targets};
use crate::lease::Lease;
use crate::proxy::{CommittedTick, Proxy};
use crate::supervisor::{Component, TaskContext};

/// How soon a build is noticed. The task of the sources keeps the catalog fresh.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);
/// A backfill is near if it needs less than this for the rest, at the rate that it had in about as long a time.
const NEAR_TIME: Duration = Duration::from_millis(500);
/// A source waits no longer than this for a backfill.
const PAUSE_TIME_MAX: Duration = Duration::from_secs(5);
/// How long it then goes on before it is paused again.
const PAUSE_INTERVAL_MIN: Duration = Duration::from_secs(20);
/// The statement that creates a new version has this long to promote it by itself.
const STATEMENT_TIME: Duration = Duration::from_secs(2);

/// What a backfill had read at one time.
#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    done: u64,
    /// Its sources are not paused before this time.
    may_pause_at: Instant,
}

pub struct BuildDriver {
    proxy: Arc<Proxy>,
    lease: Arc<dyn Lease>,
}

impl BuildDriver {
    pub fn new(proxy: Arc<Proxy>, lease: Arc<dyn Lease>) -> Self {
        Self { proxy, lease }
    }

    /// Waits a little, and then until there are hidden collections that this proxy is to drive.
    async fn next_round(&self) -> Result<CommittedTick> {
        sleep(BUSY_INTERVAL).await;
        let is_oldest = || self.lease.live_processes().lock().proxies.first() == Some(&self.lease.id());
        while self.proxy.metadata.cached_catalog().hidden_collections().next().is_none() || !is_oldest() {
            sleep(IDLE_INTERVAL).await;
        }
        self.proxy.metadata.newest().await
    }

    async fn drive_backfills(&self) {
        let mut samples = BTreeMap::new();
        loop {
            let Ok(newest) = self.next_round().await else { continue };
            let targets: BTreeSet<_> = backfill_targets(&newest.catalog).into_iter().cloned().collect();
            samples.retain(|target, _| targets.contains(target));
            for target in targets {
                let now = Instant::now();
                let sample =
                    samples.entry(target.clone()).or_insert(Sample { at: now, done: u64::MAX, may_pause_at: now });
                log_error(self.drive_backfill(target, sample, &newest).await);
            }
        }
    }

    async fn drive_backfill(&self, target: BackfillTarget, sample: &mut Sample, newest: &CommittedTick) -> Result<()> {
        let paused_at = newest.catalog.histories_of(&target).find_map(|(_, history)| history.paused_at);
        // These positions are read after the pause has committed, and so are those at which the sources stand.
        let BackfillProgress { done, remaining } =
            self.proxy.metadata.backfill_progress(&target, &newest.catalog).await?;
        let now = Instant::now();
        let mut is_near = remaining == 0;
        if now >= sample.at + NEAR_TIME {
            let rate = done.saturating_sub(sample.done) as f64 / (now - sample.at).as_secs_f64();
            is_near |= remaining as f64 <= rate * NEAR_TIME.as_secs_f64();
            (sample.at, sample.done) = (now, done);
        }
        let step = match paused_at {
            Some(paused_at) if remaining == 0 => BuildStep::HandOver { target, paused_at },
            Some(paused_at) if newest.tick.since(paused_at) >= PAUSE_TIME_MAX => {
                sample.may_pause_at = now + PAUSE_INTERVAL_MIN;
                BuildStep::ResumeSources(target)
            }
            None if is_near && now >= sample.may_pause_at => BuildStep::PauseSources(target),
            _ => return Ok(()),
        };
        self.proxy.writer.define(DdlRequest::Build(step)).await.map(drop)
    }

    /// It runs beside the backfills, as waiting for a slow version must not keep a source paused.
    async fn drive_promotions(&self) {
        loop {
            let Ok(CommittedTick { tick, catalog }) = self.next_round().await else { continue };
            let versions = catalog.hidden_collections().filter(|it| it.replaces().is_some());
            let due =
                versions.filter(|new| !catalog.is_backfilling(new.id) && tick.since(new.created) >= STATEMENT_TIME);
            for id in due.map(|new| new.id).collect::<Vec<_>>() {
                log_error(self.proxy.promote_if_ready(id).await);
            }
        }
    }
}

/// Every step is tried again in the next round.
fn log_error(outcome: Result<()>) {
    if let Err(error) = outcome
        && !is_unavailable(&error)
    {
        tracing::warn!("a replacement or backfill did not go on: {error}");
    }
}

#[async_trait]
impl Component for BuildDriver {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.report_healthy();
        task.until_stopped(async { tokio::join!(self.drive_backfills(), self.drive_promotions()) }).await;
        Ok(())
    }
}
