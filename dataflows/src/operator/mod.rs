//! [`Operator`]: the one trait behind users' nodes, the operators of views, and the engine's own steps.
//!
//! An operator knows nothing of timely. The engine's `stage` module is the only caller: it hands the operator a tick's
//! [`Inputs`], and takes all output through the [`OperatorContext`].
//!
//! A call is a future, so that a long one can yield: the stage then sends on what has been emitted, lets the other stages
//! of its thread run, and resumes or cancels the call. A call waits for nothing else, but blocks its thread while it
//! reads a file.

mod context;
mod errors;
mod metrics;
mod rows;

use async_trait::async_trait;
pub(crate) use context::{CallOutput, OperatorContext, TickContext};
pub(crate) use errors::{DEAD_LETTER_BYTES_MAX, DEAD_LETTERS_MAX, RowErrors, dead_letter_rows, row_as_json};
pub(crate) use metrics::UserMetrics;
pub use metrics::{Counter, Gauge};
pub(crate) use rows::{AnyRows, Chunk, Inputs, Rows, decode_row, encode_row, encoded_row_as_json};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::state::{OperatorState, SaveStep};

use crate::node_state::StateSnapshot;

/// One step of a dataflow, on one worker. An error from `process` fails the operator's view. Any other error, or one of
/// an operator that belongs to no view, stops the engine.
#[async_trait(?Send)]
pub(crate) trait Operator {
    /// Handles input of one tick. The stage's input mode says whether that is all of the tick, or what has arrived.
    ///
    /// It is also called, perhaps with no input, in a tick with DDL and at its [wakeup](Self::next_wakeup). An operator
    /// of a view is called only in ticks that wake the view.
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()>;

    /// Emits all of its results that can still change, as if they were new. It has just been restored.
    async fn output_again(&mut self, _cx: &mut OperatorContext<'_>) -> Result<()> {
        Err(err!(Internal, "an operator cannot output its results again"))
    }

    /// Whether an operator that takes whole ticks can fold a large one in parts, so that the tick need not be buffered.
    /// [`OperatorContext::ends_tick`] is then false for each part but the last.
    fn folds_input(&self) -> bool {
        false
    }

    /// It is called in the first tick at or after this time, even with no input. A time that has passed means the next
    /// tick. Only an operator that takes whole ticks may have a wakeup. It is asked after a restore and after each tick.
    fn next_wakeup(&self) -> Option<Timestamp> {
        None
    }

    /// Opens the runs of its state on this worker, and loads what it needs of them, before the first tick.
    ///
    /// This method and those below are called only if the operator's stage has a name for its state.
    fn restore(&mut self, _state: &mut OperatorState) -> Result<()> {
        Ok(())
    }

    /// Takes a step of adding to those runs what has changed, and returns whether the save has ended.
    ///
    /// A save starts between ticks, while no later one is under way. Its further steps come between later calls.
    fn save(&mut self, _step: SaveStep<'_>) -> Result<bool> {
        Ok(true)
    }

    /// Whether [`evict`](Self::evict) frees its state.
    fn can_evict(&self) -> bool {
        false
    }

    /// Moves its state from memory to its runs, as far as it can just now. It is called between calls. All operators have
    /// finished the ticks up to `finished`.
    fn evict(&mut self, _finished: Timestamp) -> Result<()> {
        Ok(())
    }

    /// Roughly the memory that its state takes. It is called after each of the other methods that can change that.
    fn size_in_bytes(&self) -> usize {
        0
    }

    /// The part of that which it keeps although it can evict.
    fn pinned_bytes(&self) -> usize {
        0
    }

    /// Saves its state and gives a reader of it, if it is a user's node. It is called between ticks.
    fn snapshot_state(&mut self) -> Result<Option<StateSnapshot>> {
        Ok(None)
    }
}

/// An operator that has no state to save, no wakeups and no long calls, from its [`process`](Operator::process) method.
pub(crate) fn from_fn(
    process: impl FnMut(Inputs, &mut OperatorContext<'_>) -> Result<()> + 'static,
) -> Box<dyn Operator> {
    struct FromFn<F>(F);

    #[async_trait(?Send)]
    impl<F: FnMut(Inputs, &mut OperatorContext<'_>) -> Result<()>> Operator for FromFn<F> {
        async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
            self.0(inputs, cx)
        }
    }

    Box::new(FromFn(process))
}

/// A stateless operator that calls `apply` on each batch of its inputs, and may yield after each.
pub(crate) fn for_each_batch(
    apply: impl FnMut(ChangeBatch, &mut OperatorContext<'_>) -> Result<()> + 'static,
) -> Box<dyn Operator> {
    struct ForEachBatch<F>(F);

    #[async_trait(?Send)]
    impl<F: FnMut(ChangeBatch, &mut OperatorContext<'_>) -> Result<()>> Operator for ForEachBatch<F> {
        async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
            for rows in inputs.rows() {
                self.0(rows.into_batch()?, cx)?;
                cx.yield_if_due().await;
            }
            Ok(())
        }
    }

    Box::new(ForEachBatch(apply))
}

/// Addresses a copy of everything to each of these instances.
pub(crate) fn copy_to(instances: Vec<usize>) -> Box<dyn Operator> {
    from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            for (&instance, copy) in instances.iter().zip(std::iter::repeat_n(rows, instances.len())) {
                cx.emit_to(instance, copy);
            }
        }
        Ok(())
    })
}
