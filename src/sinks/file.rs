//! Writes the waiting ticks of a file sink: its lanes gather rows, stage them at each commit, and roll them into files.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_connectors::file_sink::FileLane;
use ticklane_core::{Result, Timestamp};

use super::target::SinkTarget;
use super::task::{SinkContext, SinkWriter, WriteOutcome};
use crate::worker::SinkInput;

pub(super) struct FileSinkWriter {
    target: Arc<SinkTarget>,
    /// The folder, for messages.
    place: String,
    lanes: Vec<FileLane>,
}

impl FileSinkWriter {
    pub async fn open(target: Arc<SinkTarget>, context: &SinkContext) -> Result<Self> {
        let options = target.catalog_writer.settings.file_sink_options(&target.connector)?;
        let mut lanes = Vec::new();
        for number in context.generation.own_lanes(&target.sink) {
            lanes.push(FileLane::open(options.clone(), target.lane_id(number)).await?);
        }
        // A successor may have been deleting what was just listed.
        context.check_ownership()?;
        let writer = Self { place: options.path, target, lanes };
        for lane in &writer.lanes {
            writer.target.check_timelines(&lane.list().await?.progress(), &writer.place)?;
        }
        writer.record_stored()?;
        Ok(writer)
    }

    async fn roll(&mut self, index: usize, context: &SinkContext) -> Result<()> {
        let lane = &mut self.lanes[index];
        let listing = lane.list().await?;
        self.target.check_timelines(&listing.progress(), &self.place)?;
        context.check_ownership()?;
        self.target.records_written.fetch_add(lane.roll(listing).await?, Relaxed);
        Ok(())
    }

    fn record_stored(&self) -> Result<()> {
        self.target.unpublished_rows.store(self.lanes.iter().map(FileLane::rows).sum(), Relaxed);
        self.lanes.iter().try_for_each(|lane| self.target.record_stored(lane.number(), lane.last_stored(), &self.place))
    }
}

#[async_trait]
impl SinkWriter for FileSinkWriter {
    async fn write(&mut self, ticks: Vec<SinkInput>, context: &SinkContext) -> Result<WriteOutcome> {
        for (changes, version) in SinkInput::into_changes(ticks)? {
            for index in 0..self.lanes.len() {
                if self.lanes[index].rolls_before(changes.tick, &version) {
                    self.roll(index, context).await?;
                }
                self.lanes[index].push(&changes, &version)?;
                if self.lanes[index].is_full() {
                    self.roll(index, context).await?;
                }
            }
        }
        self.record_stored()?;
        if self.lanes.iter().any(FileLane::has_unstaged_rows) {
            return Ok(WriteOutcome::Uncommitted);
        }
        Ok(WriteOutcome::Written { pause: Duration::ZERO })
    }

    async fn commit(&mut self, _: &SinkContext) -> Result<()> {
        for lane in &mut self.lanes {
            lane.stage().await?;
        }
        self.record_stored()
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.lanes.iter().filter_map(FileLane::deadline).min()
    }

    async fn publish(&mut self, time: Timestamp, context: &SinkContext) -> Result<()> {
        for index in 0..self.lanes.len() {
            if self.lanes[index].deadline().is_some_and(|deadline| deadline <= time) {
                self.roll(index, context).await?;
            }
        }
        self.record_stored()
    }
}
