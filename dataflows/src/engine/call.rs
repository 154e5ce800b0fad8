//! [`Call`]: one call of an operator, from its start, through any number of time slices, to its end.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use ticklane_core::Result;

use super::containment::ViewControl;
use super::context::WorkerContext;
use super::metrics::Counters;
use super::stateful::SharedOperator;
use crate::operator::{CallOutput, Chunk, Inputs, OperatorContext, RowErrors, TickContext};

/// Dropping it cancels the call, and may leave the operator's state half changed.
pub(super) struct Call {
    output: Rc<CallOutput>,
    future: Pin<Box<dyn Future<Output = Result<RowErrors>>>>,
}

impl Call {
    /// The operator is borrowed from the first time slice until the call ends.
    #[expect(clippy::await_holding_refcell_ref, reason = "a stage has one call at a time")]
    pub fn new(
        worker: &WorkerContext,
        view: Option<Rc<ViewControl>>,
        operator: SharedOperator,
        tick: Rc<TickContext>,
        ends_tick: bool,
        inputs: Inputs,
        (output_count, counters): (usize, Arc<Counters>),
    ) -> Self {
        let output = Rc::new(CallOutput::new(output_count));
        let shared_output = output.clone();
        let tables = worker.engine.tables.clone();
        let index = worker.placement.worker;
        let future = async move {
            let check_bytes = |bytes| view.as_ref().map_or(Ok(()), |view| view.check_bytes(&tick, bytes));
            let mut cx =
                OperatorContext::new(&tick, ends_tick, &tables, index, &shared_output).with_limit(&check_bytes);
            operator.borrow_mut().process(inputs, &mut cx).await?;
            if !cx.metrics.is_empty() {
                counters.add_user_metrics(&cx.metrics);
            }
            Ok(cx.errors)
        };
        Self { output, future: Box::pin(future) }
    }

    /// Runs the call until it ends, or yields after `yield_at`. At its end, it returns the rows that have failed.
    pub fn resume(&mut self, yield_at: Instant) -> Result<Option<RowErrors>> {
        self.output.yield_at.set(yield_at);
        match self.future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(errors) => errors.map(Some),
            Poll::Pending => Ok(None),
        }
    }

    /// Removes and returns what it has emitted to each output.
    pub fn take_output(&self) -> Vec<Vec<Chunk>> {
        self.output.take()
    }
}
