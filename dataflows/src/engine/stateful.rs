//! [`StatefulOperator`]: an operator with the runs of its state. It restores, saves, evicts and measures that state.

use std::cell::RefCell;
use std::rc::Rc;

use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_storage::state::{OperatorState, SavedState};

use super::containment::ViewControl;
use super::metrics::{StateSize, StateUsage};
use crate::operator::Operator;

pub(super) type SharedOperator = Rc<RefCell<Box<dyn Operator>>>;

/// An operator whose state goes into checkpoints for as long as its stage holds this.
pub(super) struct StatefulOperator {
    /// The name that its state is saved under.
    pub name: String,
    operator: SharedOperator,
    state: OperatorState,
    view: Option<Rc<ViewControl>>,
    size: StateSize,
}

impl StatefulOperator {
    pub fn restore(
        name: String,
        operator: &SharedOperator,
        mut state: OperatorState,
        view: Option<Rc<ViewControl>>,
        size: StateSize,
    ) -> Result<Self> {
        operator.borrow_mut().restore(&mut state)?;
        if state.end_restore() {
            bail!(Invalid, "its state was saved by another kind of node; give it a new name");
        }
        let restored = Self { name, operator: operator.clone(), state, view, size };
        restored.measure_all();
        Ok(restored)
    }

    /// Reports the memory of its state. No call may be under way.
    pub fn measure(&self) {
        self.report(self.size.get().stored_bytes);
    }

    fn measure_all(&self) {
        self.report(self.state.stored_bytes());
    }

    fn report(&self, stored_bytes: u64) {
        let operator = self.operator.borrow();
        let bytes = operator.size_in_bytes() as u64;
        let evictable_bytes = if operator.can_evict() { bytes } else { 0 };
        self.size.set(StateUsage { bytes, evictable_bytes, stored_bytes, look_ups: self.state.look_ups() });
    }

    /// As of when it was last measured.
    pub fn evictable_bytes(&self) -> usize {
        self.size.get().evictable_bytes as usize
    }

    /// Adds what has changed to its runs, and returns them all. No tick may be under way.
    pub fn save(&self) -> Result<SavedState> {
        self.operator.borrow_mut().save().map_err(|error| self.locate(error))?;
        self.measure_all();
        Ok(self.state.snapshot())
    }

    /// Evicts its state, unless a call is under way, or one that failed has left the state half changed.
    pub fn evict(&self, finished: Timestamp) -> Result<()> {
        let has_failed = self.view.as_ref().is_some_and(|view| view.failed_at() < u64::MAX);
        let Some(mut operator) = self.operator.try_borrow_mut().ok().filter(|_| !has_failed) else { return Ok(()) };
        operator.evict(finished).map_err(|error| self.locate(error))?;
        drop(operator);
        self.measure_all();
        Ok(())
    }

    fn locate(&self, error: Error) -> Error {
        error.at(format_args!("node {}", self.name))
    }
}
