//! Builds the indexes that the catalog asks for, for this process's flushed segments, and has them recorded.
//!
//! It takes one core at most, off the dataflow threads. What is left to do follows from the catalog and the
//! files alone, so whoever owns a shard next takes up the work.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::{Signal, blocking};
use ticklane_core::catalog::Catalog;
use ticklane_core::schema::Type;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::table::Slice;
use ticklane_storage::vectors::{Hnsw, Job};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Run;
use super::run::Progress;
use crate::coordinator::{Coordination, RETRY_PAUSE, ask};

/// After a build has failed, as it may for want of memory.
const PAUSE: Duration = Duration::from_secs(10);
/// While more indexes are being built, one waits this long for them before it has a checkpoint of its own.
const RECORD_DELAY_MAX: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Backlog {
    is_building: bool,
    /// Set if there are new indexes, which any checkpoint from this time on has.
    unrecorded: Option<Timestamp>,
}

impl Backlog {
    fn has_work(&self) -> bool {
        self.is_building || self.unrecorded.is_some()
    }
}

/// Runs until the generation ends.
pub(super) async fn index(run: &Run, coordinator: &dyn Coordination) -> Result<()> {
    let backlog = Signal::default();
    tokio::select! {
        biased;
        ended = build_all(run, &backlog) => ended,
        never = record(coordinator, &backlog) => match never {},
    }
}

async fn build_all(run: &Run, backlog: &Signal<Backlog>) -> Result<()> {
    loop {
        let ((tick, catalog), flushed) = {
            let progress = run.progress.lock();
            (progress.fed.clone(), progress.flushed.clone())
        };
        let job = run.indexes.next_job(&catalog, &flushed);
        backlog.update(|backlog| backlog.is_building = job.is_some());
        let Some(job) = job else {
            let is_same = |now: &Progress| Arc::ptr_eq(&now.fed.1, &catalog) && Arc::ptr_eq(&now.flushed, &flushed);
            run.until(|progress| (!is_same(progress)).then_some(())).await?;
            continue;
        };
        // Its column may be new.
        run.finished(tick).await?;
        let dropped = run.until(|progress| (!job.is_wanted(&progress.fed.1)).then_some(()));
        tokio::select! {
            biased;
            dropped = dropped => dropped?,
            built = build(run, &catalog, &job) => match built {
                Ok(()) => backlog.update(|backlog| backlog.unrecorded = Some(run.progress.lock().fed.0.step(1))),
                Err(error) => {
                    tracing::warn!("cannot build an index, so its rows are scanned: {error}");
                    sleep(PAUSE).await;
                }
            },
        }
    }
}

async fn build(run: &Run, catalog: &Catalog, job: &Job) -> Result<()> {
    let (recipe, cancel) = (job.recipe, CancellationToken::new());
    let kind = catalog.by_id(job.collection).and_then(|collection| Some(&collection.columns.get(recipe.column)?.kind));
    let Some(&Type::Vector(dimensions)) = kind else { bail!(Internal, "its column holds no vectors") };
    let slices = Slice::within(&run.store.living(job.collection, job.shard)?, &job.ids);
    let as_of = run.progress.lock().fed.0;
    let _until_dropped = cancel.clone().drop_guard();
    let hnsw = blocking(move || Hnsw::build(recipe, dimensions.into(), &slices, || cancel.is_cancelled())).await?;
    run.indexes.add(job.clone(), as_of, hnsw);
    Ok(())
}

/// Asks for checkpoints, as an idle cluster would take none for minutes.
async fn record(coordinator: &dyn Coordination, backlog: &Signal<Backlog>) -> Infallible {
    loop {
        backlog.until(|backlog| backlog.unrecorded).await;
        let done = backlog.until(|backlog| (!backlog.is_building).then_some(()));
        let was_done = timeout(RECORD_DELAY_MAX, done).await.is_ok();
        let tick = backlog.lock().unrecorded.take().unwrap_or_default();
        while !matches!(ask(coordinator.flush(tick, true)).await, Ok(true)) {
            sleep(4 * RETRY_PAUSE).await;
        }
        // If that has flushed more to index, rows are pouring in, and must not be cut into ever more segments.
        if was_done && backlog.lock().has_work() {
            sleep(RECORD_DELAY_MAX).await;
        }
    }
}
