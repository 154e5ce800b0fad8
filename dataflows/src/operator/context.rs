//! What an operator sees of its tick and its worker, and where its output goes.

use std::sync::Arc;

use ticklane_core::Timestamp;
use ticklane_core::catalog::{Catalog, Edit};
use ticklane_core::event_time::Watermarks;
use ticklane_core::placement::WorkerIndex;
use ticklane_storage::table::Tables;

use super::errors::RowErrors;
use super::rows::{Chunk, Rows};

/// One tick, apart from its rows.
pub(crate) struct TickContext {
    pub time: Timestamp,
    /// The tick's DDL.
    pub edits: Vec<Edit>,
    /// The catalog after that DDL.
    pub catalog: Arc<Catalog>,
    pub watermarks: Watermarks,
}

/// The context of one call of [`Operator::process`](super::Operator::process).
pub(crate) struct OperatorContext<'a> {
    pub tick: &'a TickContext,
    /// The tables and views of this process.
    pub tables: &'a Tables,
    /// The rows that have failed in this call. They become dead letters.
    pub errors: RowErrors,
    worker: WorkerIndex,
    outputs: Vec<Vec<Chunk>>,
}

impl<'a> OperatorContext<'a> {
    pub fn new(tick: &'a TickContext, tables: &'a Tables, worker: WorkerIndex, outputs: usize) -> Self {
        Self { tick, tables, errors: RowErrors::default(), worker, outputs: vec![Vec::new(); outputs] }
    }

    /// Sends a chunk to an output, even if it has no rows. All output passes through here.
    pub fn send(&mut self, output: usize, chunk: Chunk) {
        self.outputs[output].push(chunk);
    }

    /// Sends any rows to the first output, addressed to an instance of the next operator.
    pub fn emit_to(&mut self, instance: usize, rows: impl Into<Rows>) {
        let chunk = Chunk::new(instance, rows);
        if !chunk.rows.is_empty() {
            self.send(0, chunk);
        }
    }

    /// Sends any rows to the first output, addressed to this worker.
    pub fn emit(&mut self, rows: impl Into<Rows>) {
        self.emit_to(self.worker.0, rows);
    }

    /// Removes and returns what has been sent to an output.
    pub fn take_output(&mut self, output: usize) -> Vec<Chunk> {
        std::mem::take(&mut self.outputs[output])
    }

    /// Ends the call, and returns the chunks of each output and the failed rows.
    pub fn finish(self) -> (Vec<Vec<Chunk>>, RowErrors) {
        (self.outputs, self.errors)
    }
}
