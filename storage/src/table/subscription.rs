//! A bounded buffer of one collection's changes, for a subscriber outside the dataflow.
//!
//! The workers never wait for a subscriber: one that falls too far behind is cut off.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, bail};

/// Buffers a collection's changes until they are taken.
pub struct Subscription {
    bytes_max: usize,
    buffer: Mutex<Buffer>,
}

#[derive(Default)]
struct Buffer {
    ticks: BTreeMap<Timestamp, Vec<ChangeBatch>>,
    bytes: usize,
    is_cut_off: bool,
}

impl Subscription {
    pub(super) fn new(bytes_max: usize) -> Self {
        Self { bytes_max, buffer: Mutex::default() }
    }

    pub(super) fn push(&self, tick: Timestamp, batch: &ChangeBatch) {
        let mut buffer = self.buffer.lock();
        // A single tick may be of any size. Only a subscriber that is also more than a tick behind is cut off.
        if buffer.bytes > self.bytes_max && buffer.ticks.len() > 1 {
            *buffer = Buffer { is_cut_off: true, ..Buffer::default() };
        }
        if !buffer.is_cut_off {
            buffer.bytes += size_in_bytes(&batch.rows);
            buffer.ticks.entry(tick).or_default().push(batch.clone());
        }
    }

    /// Removes and returns the changes of the ticks up to `complete`, each tick's in their total order.
    pub fn take(&self, complete: Timestamp) -> Result<Vec<(Timestamp, Vec<ChangeBatch>)>> {
        let mut buffer = self.buffer.lock();
        if buffer.is_cut_off {
            bail!(
                Unavailable,
                "this reader fell over {} bytes behind and was cut off (setting tail.bytes_max)",
                self.bytes_max
            );
        }
        let ticks: Vec<_> = buffer.ticks.extract_if(..=complete, |_, _| true).collect();
        for batch in ticks.iter().flat_map(|(_, batches)| batches) {
            buffer.bytes -= size_in_bytes(&batch.rows);
        }
        drop(buffer);
        ticks.into_iter().map(|(tick, batches)| Ok((tick, ChangeBatch::in_order(batches)?))).collect()
    }
}
