//! The lanes of a sink that has no topic: their names, and their shares of a tick.
//!
//! A replay skips what each lane has stored, so a row's lane is frozen, and depends on nothing but its tick.

use ticklane_core::Result;
use ticklane_core::batch::{ChangeBatch, SinkBatch};
use ticklane_core::catalog::CollectionId;
use ticklane_core::key::{Key, Keys, hash_range_of};

/// Rows with no key go to one lane in runs of this many.
const RUN_ROWS: usize = 4096;

/// Which lane of which sink is being written, and by whom.
#[derive(Clone)]
pub struct LaneId {
    /// The id that `CREATE SINK` has left at the destination. If it is gone, so is the sink's progress.
    pub registration: String,
    /// The cluster's id. A cluster that is restored from a backup starts its progress anew.
    pub cluster: u64,
    /// The sink.
    pub sink: CollectionId,
    /// The lane's number.
    pub number: u32,
    /// The data folder's present timeline.
    pub timeline: Option<u64>,
}

impl LaneId {
    /// What its progress is stored under.
    pub(crate) fn name(&self) -> String {
        format!("{:016x}-{}-{}", self.cluster, self.sink.0, self.number)
    }
}

/// The changes of a tick that belong to a lane, in order. All changes of one key have one lane.
pub(crate) fn changes_of_lane(changes: &SinkBatch, key: Option<&[usize]>, lane: u32) -> Result<Vec<ChangeBatch>> {
    let (lanes, lane) = (changes.partitions as usize, lane as usize);
    if lanes == 1 {
        return Ok(changes.batches.clone());
    }
    let mut position = hash_range_of(Key::Word(changes.tick.into()).hash(), lanes) * RUN_ROWS;
    let mut shares = Vec::new();
    for batch in &changes.batches {
        shares.push(match key {
            Some(key) => batch.select(Keys::encode(&batch.rows, key)?.scatter(lanes).swap_remove(lane))?,
            None => batch.filter(|row| (position + row) / RUN_ROWS % lanes == lane)?,
        });
        position += batch.len();
    }
    Ok(shares)
}
