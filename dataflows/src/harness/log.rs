//! Turns a script into ticks, through the checks and encodings that real writes pass.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::catalog::{Catalog, DdlRequest, Definition, Edit};
use ticklane_core::message::{Action, Message, Pack, Part, Write, split_write};
use ticklane_core::protocol::WatermarkTracker;
use ticklane_core::schema::conform;
use ticklane_core::{Result, Timestamp, bail};

use crate::graph::{DynSource, FetchedRows};

/// 2025-01-01T00:00:00Z.
const START_MS: u64 = 1_735_689_600_000;
const SOURCE_READS_MAX: usize = 10_000;

/// Stands in for the proxy, the coordinator and the log.
#[derive(Default)]
pub(super) struct Log {
    pub now: Timestamp,
    pub catalog: Arc<Catalog>,
    /// The parts of the next tick.
    parts: Vec<Part>,
    /// The writes of the next tick that move event time.
    writes: Vec<Write>,
    progress: WatermarkTracker,
    pub packs: Vec<Arc<Pack>>,
}

impl Log {
    pub fn new() -> Self {
        Self { now: Timestamp::from_millis(START_MS), ..Self::default() }
    }

    fn next_timestamp(&mut self) -> Timestamp {
        self.now = self.now.step(1);
        self.now
    }

    /// Commits the writes so far, and these edits.
    pub fn tick(&mut self, edits: Vec<Edit>) {
        for edit in &edits {
            Arc::make_mut(&mut self.catalog).apply(edit);
        }
        let pack = Pack {
            time: self.next_timestamp(),
            edits,
            catalog: self.catalog.clone(),
            written: self.parts.iter().map(|part| part.collection).collect(),
            parts: std::mem::take(&mut self.parts),
            bytes: 0,
            in_place: Vec::new(),
            barrier: None,
            watermarks: self.progress.watermarks(&self.writes, &self.catalog),
        };
        self.progress.apply(&std::mem::take(&mut self.writes), &self.catalog);
        self.packs.push(Arc::new(pack));
    }

    /// Commits DDL in a tick.
    pub fn define(&mut self, request: &DdlRequest) -> Result<()> {
        let edits = self.catalog.plan(request, self.catalog.collections().count() as u64, self.now.step(1))?;
        self.tick(edits);
        Ok(())
    }

    pub fn write(&mut self, name: &str, rows: &RecordBatch, delete: bool) -> Result<()> {
        let collection = self.catalog.get(name)?.clone();
        collection.check_writable()?;
        let rows =
            conform(&with_event_time(rows, &collection)?, &collection.columns, collection.schema(), |_| Ok(None))?;
        if delete && collection.key.is_empty() {
            bail!(Invalid, "it has no key to delete by");
        }
        let action = if delete { Action::MutateKeys(Arc::default()) } else { Action::Put };
        let rows = if delete { rows.project(&collection.key)? } else { rows };
        let time = self.next_timestamp();
        if let Some(declared) = &collection.event_time {
            let reach = Some(declared.max_event_time(rows.column(declared.column), time)?);
            self.writes.push(Write {
                time,
                collection: collection.id,
                parts: Vec::new(),
                advance: None,
                bytes: 0,
                max_event_time: reach,
                source_progress: None,
            });
        }
        for mut part in split_write(&collection, &action, &rows, self.packs.len() + self.parts.len(), 1 << 20)? {
            if let Message::Part(part) = Message::decode(&part.stamp(time))? {
                self.parts.push(part);
            }
        }
        Ok(())
    }

    /// Reads a source until it waits or ends. Each read gets a tick.
    pub fn drain(&mut self, source: &DynSource) -> Result<()> {
        let mut position = 0;
        for _ in 0..SOURCE_READS_MAX {
            let FetchedRows::Rows { rows, next } = source.read(position)? else { return Ok(()) };
            self.write(&source.name, &rows, false)?;
            self.tick(Vec::new());
            position = next;
        }
        bail!(Invalid, "it neither waits nor ends within {SOURCE_READS_MAX} reads")
    }
}

/// Turns the numbers that a row type has for a stream's event time into timestamps.
fn with_event_time(rows: &RecordBatch, stream: &Definition) -> Result<RecordBatch> {
    let Some(time) = stream.event_time.as_ref().map(|declared| &stream.columns[declared.column]) else {
        return Ok(rows.clone());
    };
    let mut columns = Vec::new();
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let is_time = *field.name() == time.name;
        columns.push((
            field.name(),
            if is_time { arrow_cast::cast(values, &time.data_type.to_arrow())? } else { values.clone() },
        ));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}
