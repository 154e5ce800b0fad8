//! Gets a worker past views that fail or run away.
//!
//! A failure that the engine reports is logged, so that every worker and every replay ends the view. And while ticks stand
//! still, the worker looks ahead: it abandons the views that the newest catalog no longer has, without waiting to be fed
//! the tick that drops them.

use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::log::{Log, PackReader};
use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::{Edit, ViewFailure};
use ticklane_core::message::Channel;
use ticklane_core::protocol::ReplayPoint;
use ticklane_core::{ErrorKind, Result};
use ticklane_dataflows::engine::Overdue;
use tokio::time::{Instant, sleep};

use super::api::{CatalogWriter, DroppedViews};
use super::generation::{GenerationProgress, GenerationState};
use super::{RunningGeneration, Worker};
use crate::coordinator::{Coordination, with_timeout};

/// A tick that takes longer counts as stalled. A view that has been dropped gets this long to finish its last ticks.
const STALL_TIME: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Those of the views with these `names` that the log drops after a checkpoint. A replay would still run them until then.
pub(super) async fn find_dropped(log: &Arc<dyn Log>, from: &ReplayPoint, names: &[String]) -> Result<DroppedViews> {
    let mut dropped = DroppedViews::new();
    if names.is_empty() {
        return Ok(dropped);
    }
    let end = log.end(Channel::Ticks).await?;
    let mut ticks = PackReader::new(log.clone(), from)?.only(|_| false, 0)?;
    while let Some(pack) = ticks.next_before(end).await? {
        for edit in pack.edits {
            if let Edit::Drop { id, name } = edit
                && names.contains(&name)
            {
                dropped.insert(id, name);
            }
        }
    }
    Ok(dropped)
}

/// Logs the failures of views, until the generation ends.
pub(super) async fn log_failures(generation: &GenerationState, catalog: &dyn CatalogWriter) -> Result<()> {
    loop {
        let failure = generation.until(|progress| progress.unlogged_failures.pop_front()).await?;
        log_failure(generation, catalog, failure).await?;
    }
}

/// Logging a failure twice changes nothing, so an unknown outcome is tried again too.
async fn log_failure(generation: &GenerationState, catalog: &dyn CatalogWriter, failure: ViewFailure) -> Result<()> {
    if let Some(view) = generation.catalog().by_id(failure.view) {
        tracing::warn!("{view} has failed at tick {}: {}", failure.tick, failure.cause);
    }
    let mut backoff = Retry::BACKGROUND.backoff();
    loop {
        match catalog.fail_view(failure.clone()).await {
            Err(error) if error.kind() == ErrorKind::Invalid => return Err(error.at(&failure.cause)),
            Err(_) => backoff.sleep().await,
            Ok(()) => return Ok(()),
        }
    }
}

/// Notices when ticks stall, and then looks ahead. It runs until the generation ends.
pub(super) async fn watch_for_stalls(running: &RunningGeneration, coordinator: &dyn Coordination) -> Result<()> {
    let RunningGeneration { generation, engine } = running;
    let finished = || generation.tables.finished_up_to();
    let mut known = None;
    loop {
        let stalled_after = generation.until(|progress| Some(finished()).filter(|&it| it < progress.fed_tick)).await?;
        let mut due_tick = generation.progress.lock().fed_tick;
        let mut due_at = Instant::now() + STALL_TIME;
        sleep(CHECK_INTERVAL).await;
        while finished() == stalled_after {
            if Instant::now() >= due_at {
                generation.progress.update(|progress| progress.stalled_after = Some(stalled_after));
                let version = known.as_ref().map(|(version, _)| *version);
                if let Ok(newest) = with_timeout(coordinator.newest(false, version)).await {
                    known = newest.catalog.or(known);
                    if let Some((_, catalog)) = known.clone() {
                        engine.abandon_views(&Overdue { newest_tick: newest.tick, catalog, due_tick });
                    }
                }
                due_tick = generation.progress.lock().fed_tick;
                due_at = Instant::now() + STALL_TIME;
            }
            sleep(CHECK_INTERVAL).await;
        }
    }
}

impl GenerationState {
    /// Whether the oldest unfinished tick has taken longer than a tick should.
    pub(super) fn is_stalled(&self, progress: &GenerationProgress) -> bool {
        progress.stalled_after == Some(self.tables.finished_up_to())
    }
}

impl Worker {
    /// Waits until a slow view, or a topic that cannot be replayed, keeps this worker from finishing its ticks.
    pub async fn wait_until_held(&self) {
        let is_held = |RunningGeneration { generation, engine }: RunningGeneration| {
            let is_stalled = generation.is_stalled(&generation.progress.lock());
            let lacks_topic = generation.progress.lock().in_place.blocked_on().is_some();
            lacks_topic || (is_stalled && engine.node_metrics().iter().any(|node| node.is_busy_view(STALL_TIME)))
        };
        while !self.running().is_some_and(is_held) {
            sleep(CHECK_INTERVAL).await;
        }
    }
}
