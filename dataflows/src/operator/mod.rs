//! [`Operator`]: the one trait behind users' nodes, the operators of views, and the engine's own steps.
//!
//! An operator knows nothing of timely. The engine's `stage` module is the only caller: it hands the operator a tick's
//! [`Inputs`], and takes all output through the [`OperatorContext`]. So whatever bounds, pauses or cancels the work of
//! operators belongs in those two types.

mod context;
mod errors;
mod rows;

pub(crate) use context::{OperatorContext, TickContext};
pub(crate) use errors::{RowErrors, dead_letter_rows, row_as_json};
pub(crate) use rows::{AnyRows, Chunk, Inputs, Rows};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::{Delta, Record};

/// One step of a dataflow, on one worker. An error from any method stops the engine.
pub(crate) trait Operator {
    /// Handles input of one tick. The stage's input mode says whether that is all of the tick, or what has arrived.
    ///
    /// It is also called, perhaps with no input, in a tick with DDL and at its [wakeup](Self::next_wakeup).
    fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()>;

    /// It is called in the first tick at or after this time, even with no input. A time that has passed means the next
    /// tick. Only an operator that takes whole ticks may have a wakeup.
    fn next_wakeup(&self) -> Option<Timestamp> {
        None
    }

    /// Takes this worker's share of the saved state, before the first tick.
    ///
    /// This method and the two below are called only if the operator's stage has a name for its state.
    fn restore(&mut self, _records: &[Record]) -> Result<()> {
        Ok(())
    }

    /// Writes what has changed since the last call. It is called between ticks, while no later one is under way.
    fn save(&mut self, _delta: &mut Delta) -> Result<()> {
        Ok(())
    }

    /// Roughly the memory that its state takes. It is called after every tick.
    fn size_in_bytes(&self) -> usize {
        0
    }
}

/// An operator with no state to save and no wakeups, from its [`process`](Operator::process) method.
pub(crate) fn from_fn(
    process: impl FnMut(Inputs, &mut OperatorContext<'_>) -> Result<()> + 'static,
) -> Box<dyn Operator> {
    struct FromFn<F>(F);

    impl<F: FnMut(Inputs, &mut OperatorContext<'_>) -> Result<()>> Operator for FromFn<F> {
        fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
            self.0(inputs, cx)
        }
    }

    Box::new(FromFn(process))
}
