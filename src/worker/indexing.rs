//! Builds the catalog's vector indexes for this process's flushed segments, and has checkpoints record them.
//!
//! It takes one core at most, off the dataflow threads. What is left to build follows from the catalog and the files
//! alone, so the next owner of a shard resumes the work.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ticklane_checkpoints::vectors::{Hnsw, IndexJob};
use ticklane_connectors::retry::Retry;
use ticklane_connectors::{Signal, blocking};
use ticklane_core::catalog::Catalog;
use ticklane_core::schema::Type;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::table::{LazySlice, RowSlice};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::generation::{GenerationProgress, GenerationState};
use crate::coordinator::{Coordination, with_timeout};

/// A build is costly, and fails mostly for lack of memory, so the pauses are long.
const BUILD_RETRY: Retry = Retry::from_millis(10_000, 20_000);
/// While more indexes are being built, a new one waits this long for them before it gets a checkpoint of its own.
const CHECKPOINT_DELAY_MAX: Duration = Duration::from_secs(10);

#[derive(Default)]
struct IndexingState {
    is_building: bool,
    /// Set if there are indexes that no checkpoint has. Any checkpoint from this time on includes them.
    needs_checkpoint_at: Option<Timestamp>,
}

impl IndexingState {
    fn has_work(&self) -> bool {
        self.is_building || self.needs_checkpoint_at.is_some()
    }
}

/// Runs until the generation ends.
pub(super) async fn run(generation: &GenerationState, coordinator: &dyn Coordination) -> Result<()> {
    let state = Signal::default();
    tokio::select! {
        biased;
        ended = build_all(generation, &state) => ended,
        never = request_checkpoints(coordinator, &state) => match never {},
    }
}

async fn build_all(generation: &GenerationState, state: &Signal<IndexingState>) -> Result<()> {
    let indexes = generation.indexes.clone();
    // A search that needs an index meets the same error.
    _ = blocking(move || indexes.warm_up()).await;
    let mut backoff = BUILD_RETRY.backoff();
    loop {
        let (tick, catalog, flushed) = {
            let progress = generation.progress.lock();
            (progress.fed_tick, progress.catalog.clone(), progress.flushed.clone())
        };
        let job = generation.indexes.next_job(&catalog, &flushed);
        state.update(|state| state.is_building = job.is_some());
        let Some(job) = job else {
            let is_same =
                |now: &GenerationProgress| Arc::ptr_eq(&now.catalog, &catalog) && Arc::ptr_eq(&now.flushed, &flushed);
            generation.until(|progress| (!is_same(progress)).then_some(())).await?;
            continue;
        };
        // The indexed column may have been added at this very tick.
        generation.wait_until_finished(tick).await?;
        let index_dropped = generation.until(|progress| (!job.is_wanted(&progress.catalog)).then_some(()));
        tokio::select! {
            biased;
            dropped = index_dropped => dropped?,
            built = build(generation, &catalog, &job) => match built {
                Ok(()) => {
                    let next_tick = generation.progress.lock().fed_tick.step(1);
                    state.update(|state| state.needs_checkpoint_at = Some(next_tick));
                    backoff.reset();
                }
                Err(error) => {
                    tracing::warn!("cannot build an index, so its rows are scanned: {error}");
                    backoff.sleep().await;
                }
            },
        }
    }
}

/// Builds one index. Dropping the call cancels the build.
async fn build(generation: &GenerationState, catalog: &Catalog, job: &IndexJob) -> Result<()> {
    let params = job.params;
    let column = catalog.by_id(job.collection).and_then(|collection| collection.columns.get(params.column));
    let Some(&Type::Vector(dimensions)) = column.map(|column| &column.data_type) else {
        bail!(Internal, "the indexed column holds no vectors")
    };
    let rows = generation.tables.live_rows(job.collection, job.shard)?;
    let as_of = generation.progress.lock().fed_tick;
    let (hot, mut cold) = (RowSlice::within(&rows.hot, &job.ids), rows.cold);
    drop(rows.hot);
    cold.retain(|slice| slice.file().is_some_and(|file| file.ids.start < job.ids.end && job.ids.start < file.ids.end));
    let (indexes, job, cancel) = (generation.indexes.clone(), job.clone(), CancellationToken::new());
    let _cancel_on_drop = cancel.clone().drop_guard();
    blocking(move || {
        let cold = LazySlice::load_all(cold).collect::<Result<Vec<_>>>()?;
        let slices = [RowSlice::within(&cold, &job.ids), hot].concat();
        indexes.add(job, as_of, Hnsw::build(params, dimensions.into(), &slices, || cancel.is_cancelled())?)
    })
    .await
}

/// Requests a checkpoint for new indexes, as an idle cluster would take none for minutes.
async fn request_checkpoints(coordinator: &dyn Coordination, state: &Signal<IndexingState>) -> Infallible {
    loop {
        state.until(|state| state.needs_checkpoint_at).await;
        let all_built = state.until(|state| (!state.is_building).then_some(()));
        let was_all_built = timeout(CHECKPOINT_DELAY_MAX, all_built).await.is_ok();
        let tick = state.lock().needs_checkpoint_at.take().unwrap_or_default();
        let mut backoff = Retry::BACKGROUND.backoff();
        while !matches!(with_timeout(coordinator.flush(tick, true)).await, Ok(true)) {
            backoff.sleep().await;
        }
        // If that has flushed more to index, rows are arriving fast, and must not be cut into ever more segments.
        if was_all_built && state.lock().has_work() {
            sleep(CHECKPOINT_DELAY_MAX).await;
        }
    }
}
