//! The ticks that one view has yet to finish on one worker.
//!
//! A view that has none is *idle*. It has left its changefeeds, so nothing activates its operators, and it counts as complete up
//! to the last tick that was fed. Its capabilities stay where they were, and catch up when a tick wakes it.

use std::cell::RefCell;
use std::rc::Rc;

use ticklane_core::Timestamp;
use ticklane_core::catalog::CollectionId;
use ticklane_storage::table::Changefeed;

use super::changefeed::{CLOSED, Publisher, Subscriber};
use super::tick_queue::TickQueue;
use crate::operator::TickContext;

/// A view's unfinished ticks, and the ends of its dataflow.
#[derive(Default)]
pub(super) struct ViewProgress {
    /// The ticks that have woken it. Its operators see no others.
    pub ticks: TickQueue,
    imports: RefCell<Vec<Rc<Subscriber>>>,
    outputs: RefCell<Vec<(Option<Changefeed>, Rc<Publisher>)>>,
}

impl ViewProgress {
    pub fn add_import(&self, subscriber: Rc<Subscriber>) {
        self.imports.borrow_mut().push(subscriber);
    }

    pub fn add_output(&self, changefeed: Option<Changefeed>, publisher: Rc<Publisher>) {
        self.outputs.borrow_mut().push((changefeed, publisher));
    }

    /// Gives the view a tick to run. It must be called before the worker counts that tick as fed.
    pub fn wake(&self, tick: Rc<TickContext>) {
        if self.ticks.is_empty() {
            self.imports.borrow().iter().for_each(Subscriber::join_changefeed);
            for (_, publisher) in self.outputs.borrow().iter() {
                publisher.join_changefeed(tick.time.into());
            }
        }
        self.ticks.push(tick);
        // An input that is idle will not activate them.
        for import in self.imports.borrow().iter() {
            import.activator.activate();
        }
    }

    /// The first time that an output may still publish, given the frontier of its input.
    pub fn skip_other_ticks(&self, frontier: u64) -> u64 {
        self.ticks.first_from(frontier.into()).map_or(frontier, |tick| tick.time.into())
    }

    /// The first time that a view which is not idle has not finished.
    pub fn frontier(&self) -> u64 {
        self.outputs.borrow().iter().map(|(_, publisher)| publisher.frontier()).min().unwrap_or(CLOSED)
    }

    /// Forgets the ticks that the view has finished. Returns whether that leaves it idle.
    pub fn retire_finished_ticks(&self) -> bool {
        self.ticks.remove_before(self.frontier().into());
        if self.ticks.is_empty() {
            self.leave_changefeeds(None);
        }
        self.ticks.is_empty()
    }

    /// Ends the imports before the tick that drops the view. It finishes its other ticks, and then timely frees it.
    pub fn end_imports(&self, tick: Timestamp) {
        for import in self.imports.borrow().iter() {
            import.until.set(tick.into());
        }
    }

    /// Stops feeding a view whose dataflow has been dropped, and stops waiting for it.
    pub fn disconnect(&self, view: CollectionId) {
        // The view's own changefeed stays where it is, or its readers would take a part of a tick for the whole.
        self.leave_changefeeds(Some(Changefeed::Derived(view)));
    }

    fn leave_changefeeds(&self, except: Option<Changefeed>) {
        self.imports.borrow().iter().for_each(Subscriber::leave_changefeed);
        for (changefeed, publisher) in self.outputs.borrow().iter() {
            if *changefeed != except {
                publisher.leave_changefeed();
            }
        }
    }
}
