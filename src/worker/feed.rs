//! Reads packs from the log and feeds them to the engine.
//!
//! Timely has no back-pressure, so the log is read only while the ticks and bytes in flight are within
//! bounds. Within them it is read ahead, so that catching up keeps every thread busy.

use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::log::PackReader;
use ticklane_core::message::Pack;
use ticklane_core::{Result, Timestamp};
use ticklane_dataflows::engine::Engine;
use ticklane_storage::checkpoint::Capture;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::Run;
use super::mesh::Peers;
use super::run::{InFlight, Progress};

const TICKS_IN_FLIGHT_MAX: usize = 256;
/// The same for ticks that only sinks still hold, which cost the dataflow nothing.
const TICKS_FOR_SINKS_MAX: usize = 1 << 16;

impl Run {
    /// Forgets the ticks that are done with, and says whether another may be fed.
    pub(super) fn has_room(&self, progress: &mut Progress, ticks_max: usize) -> bool {
        let finished = self.store.finished();
        if progress.outboxes.crowded(self.settings.sink_bytes_max).is_some() {
            return false;
        }
        let unwritten = progress.unwritten().map_or(Timestamp::MAX, |(tick, _)| tick);
        let in_flight = &mut progress.in_flight;
        while in_flight.pop_front_if(|oldest| oldest.tick <= finished && oldest.tick < unwritten).is_some() {}
        let in_dataflow = in_flight.len() - in_flight.partition_point(|fed| fed.tick <= finished);
        in_dataflow < TICKS_IN_FLIGHT_MAX.min(ticks_max)
            && in_flight.len() < TICKS_FOR_SINKS_MAX
            && in_flight.iter().map(|fed| fed.bytes).sum::<usize>() < self.settings.bytes_in_flight_max
    }
}

pub(super) struct Feeder<'a> {
    pub run: &'a Run,
    pub engine: &'a Arc<Engine>,
    pub peers: &'a Peers,
    pub captures: mpsc::Sender<Capture>,
    /// The nodes' bound on ticks in flight.
    pub ticks_max: usize,
}

impl Feeder<'_> {
    /// Feeds until something fails. After the tick that closes the generation, it only waits.
    pub async fn feed(&self, mut reader: PackReader) -> Result<()> {
        let run = self.run;
        loop {
            let pack = Arc::new(reader.next().await?);
            {
                let mut progress = run.progress.lock();
                progress.in_flight.push_back(InFlight { tick: pack.time, bytes: pack.bytes, since: Instant::now() });
                progress.fed = (pack.time, pack.catalog.clone());
                if !pack.edits.is_empty() {
                    progress.outboxes.align(&pack.catalog, pack.time, (run.layout, run.process));
                }
            }
            self.engine.feed(pack.clone());
            if let Some(mark) = &pack.mark {
                let closes = mark.closes == Some(run.generation);
                self.capture(&pack, closes).await?;
                if closes {
                    return Err(run.ended().await);
                }
            }
            drop(pack);
            run.until(|progress| run.has_room(progress, self.ticks_max).then_some(())).await?;
        }
    }

    /// Takes what has changed as of a flagged tick, while no process feeds a later one.
    ///
    /// If any process is still writing the checkpoint before, all pass this one over. So a slow store
    /// makes checkpoints rarer, and holds up neither ticks nor memory.
    async fn capture(&self, pack: &Pack, closes: bool) -> Result<()> {
        let is_idle =
            self.run.until(|progress| Some(progress.saving.is_none()).filter(|&idle| idle || !closes)).await?;
        if !self.peers.agree(is_idle).await? {
            return Ok(());
        }
        self.run.finished(pack.time).await?;
        let (engine, shards) = (self.engine.clone(), self.run.store.images(&pack.catalog));
        let nodes =
            blocking(move || engine.save()).await?.into_iter().map(|(node, delta)| (node, delta.finish())).collect();
        self.peers.agree(true).await?;

        self.run.progress.lock().saving = Some((pack.time, None));
        let capture = Capture { tick: pack.time, catalog: pack.catalog.clone(), shards, nodes, is_urgent: closes };
        // Whoever takes it lives as long as this call.
        _ = self.captures.send(capture).await;
        Ok(())
    }
}
