//! The calls that this process's nodes have pending, by service. A call stays here until its answer has been logged.

use std::collections::BTreeMap;

use bytes::Bytes;
use ticklane_core::Result;
use ticklane_dataflows::graph::CallChanges;
use ticklane_dataflows::node::CallId;

use super::GenerationState;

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

    fn take(&mut self) -> Option<(CallId, Bytes)> {
        let (_, id) = self.waiting.pop_first()?;
        Some((id, self.pending.get(&id)?.1.clone()))
    }
}

impl GenerationState {
    /// Waits for the oldest call of a service that has not been taken.
    pub async fn take_call(&self, service: &str) -> Result<(CallId, Bytes)> {
        self.until(|progress| progress.calls.get_mut(service).filter(|_| progress.ended.is_none())?.take()).await
    }

    /// Lets every pending call of a service be taken again.
    pub fn rewind_calls(&self, service: &str) {
        if let Some(queue) = self.progress.lock().calls.get_mut(service) {
            queue.waiting = queue.pending.iter().map(|(&id, &(number, _))| (number, id)).collect();
        }
    }

    /// How many calls of a service are pending, and their memory.
    pub fn pending_calls(&self, service: &str) -> (usize, usize) {
        self.progress.lock().calls.get(service).map_or((0, 0), |queue| (queue.pending.len(), queue.bytes))
    }

    /// Waits until the memory of those calls passes a test.
    pub async fn wait_for_call_bytes(&self, service: &str, test: impl Fn(usize) -> bool) -> Result<()> {
        self.until(|progress| test(progress.calls.get(service).map_or(0, |queue| queue.bytes)).then_some(())).await
    }
}
