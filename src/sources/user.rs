//! One partition of a source that a user has written in Rust. Its code is in the workers' binary, so a worker runs it.

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use ticklane_core::catalog::Collection;
use ticklane_core::message::{PositionAdvance, SourceId};
use ticklane_core::{Error, Result};
use ticklane_dataflows::graph::{DynSource, FetchedRows};

use super::task::{
    Positions, Recovery, Source, SourceAssignment, SourceBatch, SourceEvent, SourceReader, SourceStatistics,
    SourceWrite,
};
use crate::proxy::{Metadata, WriteRequest};
use crate::supervisor::TaskContext;
use crate::user_call;
use crate::worker::Worker;

pub struct UserSource {
    source: Arc<DynSource>,
    worker: Arc<Worker>,
}

impl UserSource {
    pub fn new(source: Arc<DynSource>, worker: Arc<Worker>) -> Self {
        Self { source, worker }
    }
}

#[async_trait]
impl Source for UserSource {
    async fn wait_for_assignment(&self, metadata: &Metadata, task: &TaskContext) -> Result<SourceAssignment> {
        let generation = self.worker.wait_for_partition(self.source.partition.number, task).await;
        let collection = metadata.catalog().await?.get(&self.source.stream)?.clone();
        let partitions = [(0, source_id(&collection, &self.source))].into();
        let revoked = async move { _ = generation.wait_until_ended().await }.boxed();
        Ok(SourceAssignment { collection, partitions, revoked })
    }

    async fn open(&self, collection: Arc<Collection>, _: Positions) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(UserSourceReader { source: self.source.clone(), collection }))
    }

    /// User code is asked for a position only once everything before it has committed.
    fn reads_ahead(&self) -> bool {
        false
    }

    /// Any error of user code may be transient.
    fn recovery(&self, _: &Error) -> Recovery {
        Recovery::Restart
    }

    fn describe(&self, statistics: &SourceStatistics) -> String {
        format!("position {}", only_position(&statistics.positions))
    }
}

struct UserSourceReader {
    source: Arc<DynSource>,
    collection: Arc<Collection>,
}

#[async_trait]
impl SourceReader for UserSourceReader {
    async fn read(self: Box<Self>, committed: &Positions) -> Result<(Box<dyn SourceReader>, SourceEvent)> {
        let from = only_position(committed);
        let event = match user_call::run(self.source.read(from, self.collection.clone()).await).await? {
            FetchedRows::Rows { rows, rejected, next } => {
                let advance = PositionAdvance { source: source_id(&self.collection, &self.source), from, to: next };
                let request = WriteRequest {
                    is_low_priority: true,
                    ..WriteRequest::put(self.collection.clone(), rows, Some(advance))
                };
                let write = SourceWrite::Single { request, rejected, position: next };
                SourceEvent::Batch(Box::new(SourceBatch { write: Some(write), ..SourceBatch::default() }))
            }
            FetchedRows::Wait(pause) => SourceEvent::Idle(pause),
            FetchedRows::End => SourceEvent::End,
        };
        Ok((self, event))
    }
}

fn source_id(collection: &Collection, source: &DynSource) -> SourceId {
    SourceId::Named { collection: collection.id, name: "source".to_owned(), partition: source.partition.number }
}

fn only_position(positions: &Positions) -> u64 {
    positions.get(&0).copied().unwrap_or(0)
}
