//! Saves the state of all operators as of one tick, without holding up later ticks.
//!
//! Between two ticks, each worker only freezes what is dirty. It then writes that in short slices between its steps.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use ticklane_core::Result;
use ticklane_storage::state::SavedState;

use super::stateful::StatefulOperator;

/// How long a tick may have to wait for a save.
const SLICE_MIN: Duration = Duration::from_micros(200);
/// A worker that is busy spends up to this part of its time on a save.
const BUSY_TIME_DIVISOR: u32 = 4;

/// Where a worker sends the runs of its operators, by the names that they are saved under.
pub(super) type SaveReply = mpsc::Sender<BTreeMap<String, SavedState>>;

/// One worker's part of a save.
#[derive(Default)]
pub(super) struct WorkerSave {
    states: BTreeMap<String, SavedState>,
    /// The operators that have more to write. They are kept even if their view is dropped meanwhile.
    saving: Vec<Rc<StatefulOperator>>,
    /// Set once somebody waits for the save.
    pub reply: Option<SaveReply>,
}

impl WorkerSave {
    /// No tick may be under way.
    pub fn start(mut operators: Vec<Rc<StatefulOperator>>) -> Result<Self> {
        let states = operators.iter().map(|it| Ok((it.name.clone(), it.start_save()?))).collect::<Result<_>>()?;
        operators.retain(|operator| operator.is_saving());
        Ok(Self { states, saving: operators, reply: None })
    }

    /// Writes one slice, after a step of the worker that took `step_time`. Returns whether more can be written at once.
    pub fn write_slice(&mut self, step_time: Duration) -> Result<bool> {
        if self.reply.is_none() {
            return Ok(false);
        }
        let deadline = Instant::now() + SLICE_MIN.max(step_time / BUSY_TIME_DIVISOR);
        let mut has_more = false;
        for operator in &self.saving {
            has_more |= operator.continue_save(deadline)? && operator.is_saving();
        }
        self.saving.retain(|operator| operator.is_saving());
        if let Some(reply) = self.reply.take_if(|_| self.saving.is_empty()) {
            // Whoever waited may have given up.
            _ = reply.send(std::mem::take(&mut self.states));
        }
        Ok(has_more)
    }
}
