//! The calls that this process's nodes have pending, by service. A call stays here until its answer has been logged.

use std::collections::BTreeMap;

use bytes::Bytes;
use ticklane_dataflows::graph::CallChanges;
use ticklane_dataflows::node::CallId;

/// About what a pending call takes in memory, here and in its node, beside its request.
const CALL_BYTES: usize = 320;

#[derive(Default)]
pub(super) struct CallQueue {
    /// Each call's number in the order of arrival, and its request.
    pending: BTreeMap<CallId, (u64, Bytes)>,
    /// The calls that have not been taken, by that number.
    waiting: BTreeMap<u64, CallId>,
    arrived: u64,
    bytes: usize,
}

impl CallQueue {
    pub fn apply(&mut self, CallChanges { started, ended }: CallChanges) {
        for (id, request) in started {
            self.arrived += 1;
            self.bytes += CALL_BYTES + request.len();
            self.waiting.insert(self.arrived, id);
            self.pending.insert(id, (self.arrived, request));
        }
        for (number, request) in ended.iter().filter_map(|id| self.pending.remove(id)) {
            self.bytes -= CALL_BYTES + request.len();
            self.waiting.remove(&number);
        }
    }

    /// Lets every pending call be taken again.
    pub fn rewind(&mut self) {
        self.waiting = self.pending.iter().map(|(&id, &(number, _))| (number, id)).collect();
    }

    /// How many calls are pending, and their memory.
    pub fn size(&self) -> (usize, usize) {
        (self.pending.len(), self.bytes)
    }

    /// The oldest call that has not been taken.
    pub fn take(&mut self) -> Option<(CallId, Bytes)> {
        let (_, id) = self.waiting.pop_first()?;
        Some((id, self.pending.get(&id)?.1.clone()))
    }
}
