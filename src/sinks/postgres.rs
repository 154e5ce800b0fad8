//! Writes the waiting ticks of a PostgreSQL sink, in one transaction for each lane.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::future::try_join_all;
use ticklane_connectors::postgres::{PostgresLane, PostgresOptions};
use ticklane_core::Result;
use ticklane_core::batch::ChangeBatch;
use tokio::time::Instant;

use super::pacing::pause_after;
use super::target::SinkTarget;
use super::task::{SinkContext, SinkWriter, WriteOutcome};
use crate::worker::SinkInput;

pub(super) struct PostgresSinkWriter {
    target: Arc<SinkTarget>,
    /// The table, for messages.
    place: String,
    lanes: Vec<PostgresLane>,
}

impl PostgresSinkWriter {
    pub async fn open(target: Arc<SinkTarget>, context: &SinkContext) -> Result<Self> {
        let options = PostgresOptions::new(&target.connector.options, &target.catalog_writer.settings.connections())?;
        // Opening a lane ends its other sessions, so a replaced worker must not do it.
        context.check_ownership()?;
        let numbers = context.generation.own_lanes(&target.sink).into_iter();
        let lanes = try_join_all(numbers.map(|number| PostgresLane::open(&options, target.lane_id(number)))).await?;
        let writer = Self { place: format!("table {}", options.table), target, lanes };
        let progress: Vec<_> = writer.lanes.iter().map(PostgresLane::progress).collect();
        writer.target.check_timelines(&progress, &writer.place)?;
        writer.record_stored()?;
        Ok(writer)
    }

    fn record_stored(&self) -> Result<()> {
        let record =
            |lane: &PostgresLane| self.target.record_stored(lane.number(), lane.progress().last_tick, &self.place);
        self.lanes.iter().try_for_each(record)
    }
}

#[async_trait]
impl SinkWriter for PostgresSinkWriter {
    async fn write(&mut self, ticks: Vec<SinkInput>, _: &SinkContext) -> Result<WriteOutcome> {
        // Servers and poolers close idle connections, which is no error.
        if self.lanes.iter().any(PostgresLane::is_closed) {
            return Ok(WriteOutcome::Reopen);
        }
        let ticks = SinkInput::into_changes(ticks)?;
        let rows = ticks.iter().flat_map(|(tick, _)| &tick.batches).map(ChangeBatch::len).sum();
        let started = Instant::now();
        for of_version in ticks.chunk_by(|(_, a), (_, b)| a.revision == b.revision) {
            let changes: Vec<_> = of_version.iter().map(|(tick, _)| tick.clone()).collect();
            let written =
                try_join_all(self.lanes.iter_mut().map(|lane| lane.write(&of_version[0].1, &changes))).await?;
            self.target.records_written.fetch_add(written.iter().sum(), Relaxed);
            self.record_stored()?;
        }
        let interval_max = self.target.catalog_writer.settings.sink_commit_interval;
        Ok(WriteOutcome::Written { pause: pause_after(rows, started.elapsed(), interval_max) })
    }
}
