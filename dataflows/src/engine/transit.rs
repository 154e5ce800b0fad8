//! Counts the rows that one worker has sent and another has not yet been scheduled to take, as timely does not.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes that are in transit on some edges. Its clones share one count.
#[derive(Clone, Default)]
pub(super) struct TransitBytes(Arc<AtomicUsize>);

impl TransitBytes {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Counts `bytes` until the result is dropped.
    pub fn add(&self, bytes: usize) -> InTransit {
        self.0.fetch_add(bytes, Relaxed);
        InTransit { total: self.clone(), bytes }
    }
}

pub(super) struct InTransit {
    total: TransitBytes,
    bytes: usize,
}

impl Drop for InTransit {
    fn drop(&mut self) {
        self.total.0.fetch_sub(self.bytes, Relaxed);
    }
}
