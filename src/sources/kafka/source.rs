//! One process's partitions of one revision of a Kafka source, as the life cycle of sources sees them.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use ticklane_connectors::compute;
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, ErrorKind, Result};

use super::monitor::OfflinePartitions;
use super::reader::KafkaSourceReader;
use super::retention::InPlaceContext;
use crate::plural::count;
use crate::proxy::{Metadata, Writer};
use crate::sources::task::{Positions, Recovery, Source, SourceAssignment, SourceReader, SourceStatistics};
use crate::supervisor::TaskContext;

pub(super) struct KafkaSource {
    pub writer: Arc<Writer>,
    pub collection: Arc<Collection>,
    pub partitions: Vec<u32>,
    pub pause_reason: Option<&'static str>,
    pub in_place: Option<Arc<InPlaceContext>>,
    pub offline: OfflinePartitions,
}

#[async_trait]
impl Source for KafkaSource {
    /// The assignment never changes, as the whole task is replaced instead.
    async fn wait_for_assignment(&self, _: &Metadata, task: &TaskContext) -> Result<SourceAssignment> {
        if let Some(in_place) = &self.in_place {
            in_place.generation.wait_until_replayed(self.collection.id, |error| task.report_error(error)).await?;
        }
        if self.pause_reason.is_some() {
            task.report_standby();
            return std::future::pending().await;
        }
        Ok(SourceAssignment {
            collection: self.collection.clone(),
            partitions: self
                .partitions
                .iter()
                .map(|&partition| (partition, self.collection.source_id(partition)))
                .collect(),
            revoked: std::future::pending().boxed(),
        })
    }

    async fn open(&self, collection: Arc<Collection>, positions: Positions) -> Result<Box<dyn SourceReader>> {
        // Setting up a format, or TLS, takes CPU time.
        let opening = KafkaSourceReader::open(
            self.writer.clone(),
            collection,
            positions,
            self.in_place.clone(),
            self.offline.clone(),
        );
        Ok(Box::new(compute(opening).await?))
    }

    fn reads_ahead(&self) -> bool {
        true
    }

    fn recovery(&self, error: &Error) -> Recovery {
        match error.kind() {
            // Another process has read further, or the source has changed and this task is about to be replaced.
            ErrorKind::Misplaced | ErrorKind::NotFound => Recovery::Reopen,
            // A user has to decide: about a bad record, lost records, or another topic under the same name.
            ErrorKind::Damaged => Recovery::Fail,
            _ => Recovery::Restart,
        }
    }

    fn describe(&self, statistics: &SourceStatistics) -> String {
        if let Some(reason) = self.pause_reason {
            return reason.to_owned();
        }
        let SourceStatistics { records, bad_records, lag, .. } = statistics;
        let partitions = count(self.partitions.len() as u64, "partition");
        let mut text = format!("{partitions}; {records} records; {bad_records} bad; {lag} behind");
        match self.offline.lock()[..] {
            [] => {}
            [partition] => text += &format!("; warning: partition {partition} is offline"),
            [first, ref more @ ..] => {
                text += &format!("; warning: partition {first} and {} more are offline", more.len())
            }
        }
        let warning = |in_place: &InPlaceContext| {
            in_place.retention_warning(self.collection.id, self.partitions.len(), self.writer.now_ms())
        };
        match self.in_place.as_deref().and_then(warning) {
            Some(warning) => format!("{text}; warning: {warning}"),
            None => text,
        }
    }
}
