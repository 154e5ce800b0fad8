//! Keeps `dead_letters` bounded. Past its limits the oldest letters are shed, and a letter of its own counts them.
//!
//! What is shed follows from the table's rows alone, so a replay sheds the same.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_buffer::BooleanBuffer;
use ticklane_core::batch::Batch;
use ticklane_core::batch::origin::{Origins, own_row};
use ticklane_core::catalog::{Collection, DEAD_LETTERS};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::Store;

const LETTERS_MAX: usize = 100_000;
const BYTES_MAX: usize = 64 << 20;

/// How many letters there are, and the length of their texts.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(super) struct Volume(usize, usize);

impl Volume {
    fn sizes(rows: &RecordBatch) -> impl Iterator<Item = usize> {
        let texts = [2, 3].map(|column| rows.column(column).as_string::<i32>());
        (0..rows.num_rows()).map(move |row| texts.iter().map(|texts| texts.value(row).len()).sum())
    }

    pub fn with(self, rows: &RecordBatch) -> Self {
        Self(self.0 + rows.num_rows(), self.1 + Self::sizes(rows).sum::<usize>())
    }

    /// Whether it is above this many tenths of a limit.
    pub fn exceeds(self, tenths: usize) -> bool {
        self.0 > LETTERS_MAX / 10 * tenths || self.1 > BYTES_MAX / 10 * tenths
    }
}

/// The changes that bring the table within its limits, with room to spare, and its volume after them.
pub(super) fn shed(store: &Store, letters: &Collection, tick: Timestamp) -> Result<(Vec<Batch>, Volume)> {
    let slices = store.shard(letters.id, 0).map_or(Ok(Vec::new()), |shard| shard.read().scan(tick))?;
    let all = slices.iter().map(|slice| slice.read(None)).collect::<Result<Vec<_>>>()?;
    let mut volume = all.iter().fold(Volume::default(), Volume::with);
    if !volume.exceeds(10) {
        return Ok((Vec::new(), volume));
    }
    let (mut changes, mut count, mut first) = (Vec::new(), 0, 0);
    let mut batch = |rows: RecordBatch| {
        first += rows.num_rows() as u32;
        let paths = (first - rows.num_rows() as u32..first).map(|row| [own_row(1), row]);
        let mut batch = Batch::new(rows, Origins::new(0, tick, paths));
        batch.target.collection = letters.id;
        batch
    };
    for rows in all {
        let (nodes, inputs) = (rows.column(1).as_string::<i32>(), rows.column(3).as_string::<i32>());
        let goes = Vec::from_iter(Volume::sizes(&rows).enumerate().map(|(row, size)| {
            let is_tally = nodes.value(row) == DEAD_LETTERS;
            let goes = is_tally || volume.exceeds(9);
            if goes {
                let counted = || serde_json::from_str::<serde_json::Value>(inputs.value(row)).ok()?["shed"].as_u64();
                count += if is_tally { counted().unwrap_or(0) } else { 1 };
                volume = Volume(volume.0 - 1, volume.1 - size);
            }
            goes
        }));
        let gone = batch(rows).filter(|row| goes[row])?;
        let retracted = BooleanBuffer::new_set(gone.len());
        changes.extend((!gone.is_empty()).then(|| gone.retracting(Some(retracted))));
    }

    let reason =
        format!("{count} older letters have been shed: {LETTERS_MAX} are kept, of {} MiB in all", BYTES_MAX >> 20);
    let time = TimestampMicrosecondArray::from_value(tick.millis() as i64 * 1000, 1);
    let time: ArrayRef = Arc::new(time.with_data_type(letters.schema().field(0).data_type().clone()));
    let texts = [DEAD_LETTERS, &reason, &format!(r#"{{"shed":{count}}}"#)];
    let columns = [time].into_iter().chain(texts.map(|text| Arc::new(StringArray::new_repeated(text, 1)) as ArrayRef));
    let tally = RecordBatch::try_new(letters.schema().clone(), columns.collect())?;
    volume = volume.with(&tally);
    changes.push(batch(tally));
    Ok((changes, volume))
}
