//! What an operator sees of its tick and its worker, and where its output goes.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use ticklane_core::catalog::{Catalog, Edit};
use ticklane_core::event_time::Watermarks;
use ticklane_core::placement::WorkerIndex;
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::Tables;

use super::errors::RowErrors;
use super::metrics::UserMetrics;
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

/// What a call shares with its stage: the chunks that it has emitted, and when it is to yield.
pub(crate) struct CallOutput {
    chunks: RefCell<Vec<Vec<Chunk>>>,
    pub yield_at: Cell<Instant>,
}

impl CallOutput {
    pub fn new(outputs: usize) -> Self {
        Self { chunks: RefCell::new(vec![Vec::new(); outputs]), yield_at: Cell::new(Instant::now()) }
    }

    /// Removes and returns the chunks of each output.
    pub fn take(&self) -> Vec<Vec<Chunk>> {
        self.chunks.borrow_mut().iter_mut().map(std::mem::take).collect()
    }
}

/// The context of one call of [`Operator::process`](super::Operator::process).
pub(crate) struct OperatorContext<'a> {
    pub tick: &'a TickContext,
    /// False if the operator [folds its input](super::Operator::folds_input), and more of the tick is to come.
    pub ends_tick: bool,
    /// The tables and views of this process.
    pub tables: &'a Tables,
    /// The rows that have failed in this call. They become dead letters.
    pub errors: RowErrors,
    pub metrics: UserMetrics,
    worker: WorkerIndex,
    output: &'a CallOutput,
    yield_at: &'a Cell<Instant>,
    check_bytes: &'a dyn Fn(usize) -> Result<()>,
    /// Whether `tick` is one [step](Self::for_step) of an outer operator.
    is_step: bool,
}

impl<'a> OperatorContext<'a> {
    pub fn new(
        tick: &'a TickContext,
        ends_tick: bool,
        tables: &'a Tables,
        worker: WorkerIndex,
        output: &'a CallOutput,
    ) -> Self {
        Self {
            tick,
            ends_tick,
            tables,
            errors: RowErrors::default(),
            metrics: UserMetrics::default(),
            worker,
            output,
            yield_at: &output.yield_at,
            check_bytes: &|_| Ok(()),
            is_step: false,
        }
    }

    /// Sets the limit that [`check_bytes`](Self::check_bytes) applies.
    pub fn with_limit(self, check_bytes: &'a dyn Fn(usize) -> Result<()>) -> Self {
        Self { check_bytes, ..self }
    }

    /// The context of an operator that this one calls. It takes each step for a tick, and all earlier steps have finished.
    pub fn for_step<'b>(&self, step: &'b TickContext, output: &'b CallOutput) -> OperatorContext<'b>
    where
        'a: 'b,
    {
        let inner = OperatorContext::new(step, true, self.tables, self.worker, output);
        OperatorContext { yield_at: self.yield_at, check_bytes: self.check_bytes, is_step: true, ..inner }
    }

    /// The last tick that no operator will look at again.
    pub fn finished_up_to(&self) -> Timestamp {
        if self.is_step { (u64::from(self.tick.time) - 1).into() } else { self.tables.finished_up_to() }
    }

    /// Fails if the call may not hold so much memory in rows that it has not emitted.
    pub fn check_bytes(&self, bytes: usize) -> Result<()> {
        (self.check_bytes)(bytes)
    }

    /// Sends a chunk to an output, even if it has no rows. All output passes through here.
    pub fn send(&mut self, output: usize, chunk: Chunk) {
        self.output.chunks.borrow_mut()[output].push(chunk);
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

    /// Yields if the call has used its time slice. A call that is cancelled meanwhile never returns from here.
    pub async fn yield_if_due(&self) {
        let mut is_due = Instant::now() >= self.yield_at.get();
        poll_fn(|_| if std::mem::take(&mut is_due) { Poll::Pending } else { Poll::Ready(()) }).await;
    }
}
