//! What a run has written, and whether two runs agree.

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use bytes::Bytes;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::schema::quote;
use ticklane_core::{Result, Timestamp, bail};

/// What a run has written.
#[derive(Debug, Default)]
pub(super) struct Written {
    pub collections: BTreeMap<String, Vec<(Timestamp, ChangeBatch)>>,
    /// The serialized rows of each sink and tick.
    pub sinks: BTreeMap<(String, Timestamp), Bytes>,
}

impl Written {
    /// Fails unless another run has written the same, tick for tick.
    pub fn compare(&self, other: &Self) -> Result<()> {
        const WHY: &str = "a node must depend on nothing but its input and state, and all its state must serialize";
        for (name, batches) in &self.collections {
            let mut ours = each_row(batches);
            let mut theirs = each_row(&other.collections[name]);
            loop {
                match (ours.next(), theirs.next()) {
                    (None, None) => break,
                    (one, another) if one == another => {}
                    (one, another) => {
                        let tick = one.iter().chain(&another).map(|row| row.0).min().unwrap_or_default();
                        bail!(Invalid, "{} differs from the run on 1 worker at tick {tick}; {WHY}", quote(name));
                    }
                }
            }
        }
        match self.sinks.keys().chain(other.sinks.keys()).find(|&key| self.sinks.get(key) != other.sinks.get(key)) {
            Some((sink, tick)) => {
                bail!(Invalid, "the input of sink {sink} differs from the run on 1 worker at tick {tick}; {WHY}")
            }
            None => Ok(()),
        }
    }
}

/// Each row with its tick and difference. Runs are compared row by row, as they may cut their batches differently.
fn each_row(batches: &[(Timestamp, ChangeBatch)]) -> impl Iterator<Item = (Timestamp, i64, RecordBatch)> {
    batches
        .iter()
        .flat_map(|(tick, batch)| (0..batch.len()).map(move |row| (*tick, batch.diff(row), batch.rows.slice(row, 1))))
}
