//! A bounded buffer of one collection's changes, for a reader outside the dataflow.
//!
//! The workers never wait for it: one that falls too far behind is cut off.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ticklane_core::batch::Batch;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, bail};

/// Gathers changes until they are taken.
pub struct Subscription {
    bytes_max: usize,
    buffer: Mutex<Buffer>,
}

#[derive(Default)]
struct Buffer {
    ticks: BTreeMap<Timestamp, Vec<Batch>>,
    bytes: usize,
    is_cut_off: bool,
}

impl Subscription {
    pub(super) fn new(bytes_max: usize) -> Self {
        Self { bytes_max, buffer: Mutex::default() }
    }

    pub(super) fn push(&self, tick: Timestamp, batch: &Batch) {
        let mut buffer = self.buffer.lock();
        // One tick may be of any size; only falling behind is held against a follower.
        if buffer.bytes > self.bytes_max && buffer.ticks.len() > 1 {
            *buffer = Buffer { is_cut_off: true, ..Buffer::default() };
        }
        if !buffer.is_cut_off {
            buffer.bytes += size_in_bytes(&batch.rows);
            buffer.ticks.entry(tick).or_default().push(batch.clone());
        }
    }

    /// Takes the changes of the ticks up to `complete`, each tick's in order.
    pub fn take(&self, complete: Timestamp) -> Result<Vec<(Timestamp, Vec<Batch>)>> {
        let mut buffer = self.buffer.lock();
        if buffer.is_cut_off {
            bail!(
                Unavailable,
                "this reader fell over {} bytes behind and was cut off (setting tail.bytes_max)",
                self.bytes_max
            );
        }
        let ticks: Vec<_> = buffer.ticks.extract_if(..=complete, |_, _| true).collect();
        buffer.bytes -=
            ticks.iter().flat_map(|(_, batches)| batches).map(|batch| size_in_bytes(&batch.rows)).sum::<usize>();
        drop(buffer);
        ticks.into_iter().map(|(tick, batches)| Ok((tick, Batch::in_order(batches)?))).collect()
    }
}
