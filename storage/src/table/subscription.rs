//! A bounded buffer of one collection's changes, for a subscriber outside the dataflow.
//!
//! The workers never wait for a subscriber: one that falls too far behind is cut off.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Error, Result, Timestamp, err};

/// Buffers a collection's changes until they are taken.
pub struct Subscription {
    bytes_max: usize,
    buffer: Mutex<Buffer>,
}

#[derive(Default)]
struct Buffer {
    ticks: BTreeMap<Timestamp, Vec<ChangeBatch>>,
    bytes: usize,
    /// Why it takes no more changes.
    cut_off: Option<Error>,
    /// The timestamps of the writes whose whole rows it has, and whose projected rows it therefore ignores.
    whole_writes: BTreeSet<Timestamp>,
}

impl Subscription {
    pub(super) fn new(bytes_max: usize) -> Self {
        Self { bytes_max, buffer: Mutex::default() }
    }

    pub(super) fn push(&self, tick: Timestamp, batch: &ChangeBatch) {
        let mut buffer = self.buffer.lock();
        if !buffer.whole_writes.contains(&batch.target.time) {
            self.add(&mut buffer, tick, batch);
        }
    }

    /// Takes a write's whole rows, before the dataflow gives it the same rows with only some of their values.
    pub(super) fn push_whole(&self, tick: Timestamp, batch: &ChangeBatch) {
        let mut buffer = self.buffer.lock();
        buffer.whole_writes.insert(batch.target.time);
        self.add(&mut buffer, tick, batch);
    }

    pub(super) fn cut_off(&self, cause: Error) {
        *self.buffer.lock() = Buffer { cut_off: Some(cause), ..Buffer::default() };
    }

    fn add(&self, buffer: &mut Buffer, tick: Timestamp, batch: &ChangeBatch) {
        // A single tick may be of any size. Only a subscriber that is also more than a tick behind is cut off.
        if buffer.bytes > self.bytes_max && buffer.ticks.len() > 1 {
            let bytes_max = self.bytes_max;
            let cause = err!(
                Unavailable,
                "this reader fell over {bytes_max} bytes behind and was cut off (setting tail.bytes_max)"
            );
            *buffer = Buffer { cut_off: Some(cause), ..Buffer::default() };
        }
        if buffer.cut_off.is_none() {
            buffer.bytes += size_in_bytes(&batch.rows);
            buffer.ticks.entry(tick).or_default().push(batch.clone());
        }
    }

    /// Removes and returns the changes of the ticks up to `complete`, each tick's in their total order.
    pub fn take(&self, complete: Timestamp) -> Result<Vec<(Timestamp, Vec<ChangeBatch>)>> {
        let mut buffer = self.buffer.lock();
        if let Some(cause) = &buffer.cut_off {
            return Err(cause.clone());
        }
        buffer.whole_writes.retain(|&write| write > complete);
        let ticks: Vec<_> = buffer.ticks.extract_if(..=complete, |_, _| true).collect();
        for batch in ticks.iter().flat_map(|(_, batches)| batches) {
            buffer.bytes -= size_in_bytes(&batch.rows);
        }
        drop(buffer);
        ticks.into_iter().map(|(tick, batches)| Ok((tick, ChangeBatch::in_order(batches)?))).collect()
    }
}
