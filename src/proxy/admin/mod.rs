//! Administration: flushes, segments and indexes, backups, allocation, and the DDL of Kafka sources and sinks.

mod backfill;
mod backup;
mod connectors;
mod segments;
mod show;

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use arrow_schema::SchemaRef;
use ticklane_connectors::retry::Retry;
use ticklane_core::Result;
use ticklane_sql::{AdminCommand, AllocationKind};

use super::Dependencies;
use super::metadata::Metadata;
use super::writer::Writer;
use crate::coordinator::{Coordination, with_timeout};
use crate::settings::Settings;

/// Runs administrative requests.
pub struct Admin {
    settings: Arc<Settings>,
    coordinator: Arc<dyn Coordination>,
    metadata: Arc<Metadata>,
    writer: Arc<Writer>,
    /// The cluster id.
    cluster: u64,
}

impl Admin {
    pub(super) fn new(deps: &Dependencies, writer: Arc<Writer>) -> Self {
        let metadata = writer.metadata.clone();
        Self {
            settings: deps.settings.clone(),
            coordinator: deps.coordinator.clone(),
            metadata,
            writer,
            cluster: deps.cluster,
        }
    }

    /// The first of `count` consecutive unused ids or timestamps. Timestamps are later than all allocated before.
    pub async fn allocate(&self, kind: AllocationKind, count: u32) -> Result<u64> {
        let deadline = self.metadata.read_deadline();
        Ok(match kind {
            AllocationKind::Ids => self.writer.allocate_ids(count.into(), deadline).await?.start,
            AllocationKind::Timestamps => {
                Retry::RPC.call(deadline, || with_timeout(self.coordinator.timestamps(count))).await?.into()
            }
        })
    }

    /// The schema of the rows that [`Self::execute`] would return.
    pub(super) async fn describe(&self, command: &AdminCommand) -> Result<Option<SchemaRef>> {
        let rows = match command {
            AdminCommand::Flush(_) => None,
            AdminCommand::Allocate(..) => Some(range_row(0, 0)?),
            AdminCommand::Segments(_) | AdminCommand::Indexes(_) => self.execute(command).await?,
        };
        Ok(rows.map(|rows| rows.schema()))
    }

    /// Runs an administrative SQL statement, and returns its rows. `FLUSH` has none.
    pub(super) async fn execute(&self, command: &AdminCommand) -> Result<Option<RecordBatch>> {
        let catalog = self.metadata.catalog().await?;
        let rows = match command {
            AdminCommand::Flush(name) => {
                if let Some(name) = name {
                    catalog.resolve(name)?;
                }
                self.flush().await?;
                return Ok(None);
            }
            AdminCommand::Segments(name) => self.show_segments(catalog.resolve(name)?).await?,
            AdminCommand::Indexes(name) => self.show_indexes(catalog.resolve(name)?, &catalog).await?,
            &AdminCommand::Allocate(kind, count) => {
                let first = self.allocate(kind, count).await?;
                range_row(first, first + u64::from(count) - 1)?
            }
        };
        Ok(Some(rows))
    }
}

fn range_row(first: u64, last: u64) -> Result<RecordBatch> {
    let column = |value| Arc::new(UInt64Array::from(vec![value])) as ArrayRef;
    Ok(RecordBatch::try_from_iter([("first", column(first)), ("last", column(last))])?)
}
