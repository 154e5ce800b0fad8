//! Reads packs from the log, and feeds them to the engine.
//!
//! timely has no back-pressure, so the log is read only while the ticks and bytes in flight are within bounds. Within
//! them it is read ahead, so that catching up keeps every thread busy.

use std::sync::Arc;

use ticklane_connectors::log::PackReader;
use ticklane_core::Result;
use ticklane_core::message::Pack;
use tokio::time::Instant;

use super::RunningGeneration;
use super::checkpoint::CheckpointTaker;
use super::generation::{GenerationProgress, GenerationState, TickInFlight};
use super::in_place::InPlaceRows;

const TICKS_IN_DATAFLOW_MAX: usize = 256;
/// The bound while one tick stalls a view or a graph, so that what does not read it goes on for a while.
const STALLED_TICKS_MAX: usize = 8192;

/// Feeds until something fails. After the tick that closes the generation, it only waits.
///
/// `ticks_max` is the nodes' own bound on the ticks in the dataflow.
pub(super) async fn feed(
    RunningGeneration { generation, engine }: &RunningGeneration,
    mut reader: PackReader,
    mut in_place: InPlaceRows<'_>,
    checkpoints: CheckpointTaker<'_>,
    ticks_max: usize,
) -> Result<()> {
    loop {
        let mut pack = reader.next().await?;
        in_place.add_to(&mut pack).await?;
        let pack = Arc::new(pack);
        let feeding = generation.feed_lock.lock().await;
        generation.record_fed(&pack);
        engine.feed(pack.clone());
        drop(feeding);
        if let Some(barrier) = &pack.barrier {
            let is_last = barrier.closes_generation == Some(generation.number);
            checkpoints.take(&pack, is_last).await?;
            if is_last {
                return Err(generation.wait_until_ended().await);
            }
        }
        drop(pack);
        let room = generation.until(|progress| {
            generation.retire_finished_ticks(progress);
            generation.has_room(progress, ticks_max).then_some(())
        });
        room.await?;
    }
}

impl GenerationState {
    fn record_fed(&self, pack: &Pack) {
        let mut progress = self.progress.lock();
        progress.in_flight.push_back(TickInFlight { tick: pack.time, bytes: pack.bytes, fed_at: Instant::now() });
        progress.fed_tick = pack.time;
        progress.catalog = pack.catalog.clone();
        if !pack.edits.is_empty() {
            self.reconcile_outboxes(&mut progress);
        }
    }

    /// Removes the ticks that the dataflows have finished from those in flight.
    ///
    /// They stay while a sink lags, as `status` tells from the last of them how long feeding has waited.
    pub(super) fn retire_finished_ticks(&self, progress: &mut GenerationProgress) {
        let finished = self.tables.finished_up_to();
        if progress.outboxes.lagging_sink(self.settings.sink_bytes_max).is_some() {
            return;
        }
        let retired = progress.in_flight.partition_point(|fed| fed.tick <= finished);
        progress.in_flight.drain(..retired);
    }

    /// Whether another tick may be fed.
    pub(super) fn has_room(&self, progress: &GenerationProgress, ticks_max: usize) -> bool {
        let finished = self.tables.finished_up_to();
        let in_flight = &progress.in_flight;
        let in_dataflow = in_flight.len() - in_flight.partition_point(|fed| fed.tick <= finished);
        let own_max = if self.is_stalled(progress) { STALLED_TICKS_MAX } else { TICKS_IN_DATAFLOW_MAX };
        progress.outboxes.lagging_sink(self.settings.sink_bytes_max).is_none()
            && in_dataflow < own_max.min(ticks_max)
            && in_flight.iter().map(|fed| fed.bytes).sum::<usize>() < self.settings.bytes_in_flight_max
    }
}
