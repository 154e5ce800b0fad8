//! [`StatefulOperator`]: an operator with the runs of its state. It restores, saves, evicts and measures that state.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_storage::state::{OperatorState, SaveStep, SavedState};

use super::containment::ViewControl;
use super::metrics::{StateSize, StateUsage};
use crate::node_state::StateSnapshot;
use crate::operator::Operator;

/// For how long a save that found a call under way goes on after that call.
const SAVE_TIME_AFTER_CALL: Duration = Duration::from_millis(5);

pub(super) type SharedOperator = Rc<RefCell<Box<dyn Operator>>>;

/// An operator whose state goes into checkpoints for as long as its stage holds this.
pub(super) struct StatefulOperator {
    /// The name that its state is saved under.
    pub name: String,
    operator: SharedOperator,
    state: OperatorState,
    view: Option<Rc<ViewControl>>,
    size: StateSize,
    /// Whether a save is under way.
    is_saving: Cell<bool>,
    /// Whether that save waits for the end of a call.
    is_save_waiting: Cell<bool>,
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
        let (is_saving, is_save_waiting) = Default::default();
        let restored = Self { name, operator: operator.clone(), state, view, size, is_saving, is_save_waiting };
        restored.measure_all();
        Ok(restored)
    }

    /// Reports the memory of its state, and gives a save its turn.
    pub fn end_call(&self) -> Result<()> {
        if self.is_save_waiting.take() {
            self.continue_save(Instant::now() + SAVE_TIME_AFTER_CALL)?;
        }
        self.report(self.size.get().stored_bytes);
        Ok(())
    }

    fn measure_all(&self) {
        self.report(self.state.stored_bytes());
    }

    fn report(&self, stored_bytes: u64) {
        let operator = self.operator.borrow();
        let bytes = operator.size_in_bytes() as u64;
        let evictable_bytes =
            if operator.can_evict() { bytes.saturating_sub(operator.pinned_bytes() as u64) } else { 0 };
        self.size.set(StateUsage { bytes, evictable_bytes, stored_bytes, look_ups: self.state.look_ups() });
    }

    /// As of when it was last measured.
    pub fn evictable_bytes(&self) -> usize {
        self.size.get().evictable_bytes as usize
    }

    /// Starts a save, and returns the runs that it will have once that has ended. No tick may be under way.
    pub fn start_save(&self) -> Result<SavedState> {
        let has_ended = self.operator.borrow_mut().save(SaveStep::Freeze).map_err(|error| self.locate(error))?;
        self.is_saving.set(!has_ended);
        self.measure_all();
        Ok(self.state.snapshot())
    }

    /// Saves its state, and returns the runs that have all of it. No tick of its view may be under way.
    pub fn copy_state(&self) -> Result<SavedState> {
        self.operator.borrow_mut().save(SaveStep::All).map_err(|error| self.locate(error))?;
        self.measure_all();
        Ok(self.state.snapshot())
    }

    /// A node's state as it is now. No tick may be under way.
    pub fn snapshot(&self) -> Result<Option<StateSnapshot>> {
        let snapshot = self.operator.borrow_mut().snapshot_state().map_err(|error| self.locate(error));
        self.measure_all();
        snapshot
    }

    pub fn is_saving(&self) -> bool {
        self.is_saving.get()
    }

    /// Goes on with its save until `deadline`. Returns whether it could, as no call is under way.
    pub fn continue_save(&self, deadline: Instant) -> Result<bool> {
        let Ok(mut operator) = self.operator.try_borrow_mut() else {
            self.is_save_waiting.set(true);
            return Ok(false);
        };
        while self.is_saving.get() && Instant::now() < deadline {
            self.is_saving.set(!operator.save(SaveStep::Next).map_err(|error| self.locate(error))?);
        }
        drop(operator);
        if !self.is_saving.get() {
            self.measure_all();
        }
        Ok(true)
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
