//! [`TickQueue`]: unfinished ticks, in order.
//!
//! A frontier may skip several ticks, but a timer must fire in the very first. So each is listed.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use ticklane_core::Timestamp;

use crate::operator::TickContext;

#[derive(Default)]
pub(super) struct TickQueue(RefCell<VecDeque<Rc<TickContext>>>);

impl TickQueue {
    pub fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub fn push(&self, tick: Rc<TickContext>) {
        self.0.borrow_mut().push_back(tick);
    }

    /// The first tick at or after `time`, if it has arrived.
    pub fn first_from(&self, time: Timestamp) -> Option<Rc<TickContext>> {
        let ticks = self.0.borrow();
        ticks.get(ticks.partition_point(|tick| tick.time < time)).cloned()
    }

    /// The tick with this timestamp, if it has arrived.
    pub fn get(&self, time: u64) -> Option<Rc<TickContext>> {
        self.first_from(time.into()).filter(|tick| u64::from(tick.time) == time)
    }

    pub fn remove_before(&self, time: Timestamp) {
        let mut ticks = self.0.borrow_mut();
        while ticks.pop_front_if(|tick| tick.time < time).is_some() {}
    }
}
