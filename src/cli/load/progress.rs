//! How far a load has come. The server holds that as source positions, which commit with the rows.
//!
//! A file's source is named for its contents, and its position counts the rows of all its loads. So a load that
//! was cut off resumes, one that has finished is not repeated, and other contents never start in the middle.
//!
//! A path has a source too, whose position tells which contents were left half loaded from it.

use std::path::Path;

use arrow_array::RecordBatch;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use xxhash_rust::xxh3::xxh3_128;

use crate::client::FlightClient;

/// The source position of one file's contents.
pub struct LoadProgress {
    pub source: String,
    pub position: u64,
    /// The number of rows in the file.
    pub rows: u64,
}

impl LoadProgress {
    /// `copy` tells apart the files of one load that have the same contents.
    pub async fn fetch(client: &FlightClient, table: &str, fingerprint: u128, copy: u32, rows: u64) -> Result<Self> {
        // Flags can change which lines are rows, and a position must not outlive that.
        let source = format!("load {fingerprint:032x} {rows} {copy}");
        Ok(Self { position: client.load_target(table, &source).await?.position, source, rows })
    }

    /// How many times the file has been loaded whole. A file with no rows has no position.
    pub fn complete_loads(&self) -> Option<u64> {
        self.position.checked_div(self.rows)
    }

    /// The rows that an interrupted load has committed.
    pub fn partial_rows(&self) -> u64 {
        self.position.checked_rem(self.rows).unwrap_or(0)
    }

    /// Whether the file has rows to send.
    ///
    /// With `--again`, `reload_from` is the fewest complete loads of any file. The files that have more were loaded by
    /// this same command, before it was interrupted.
    pub fn is_due(&self, reload_from: Option<u64>) -> bool {
        self.partial_rows() > 0 || self.complete_loads().is_some_and(|loads| loads == 0 || Some(loads) == reload_from)
    }
}

/// Which contents are half loaded from a path.
///
/// A position can only increase, so its upper half counts the changes, and its lower half is a tag of the contents, or
/// 0.
pub struct PathMarker {
    source: String,
    position: u64,
    tag: u32,
}

impl PathMarker {
    pub async fn fetch(client: &FlightClient, table: &str, path: &Path, fingerprint: u128) -> Result<Self> {
        let source = format!("load from {:032x}", xxh3_128(path.as_os_str().as_encoded_bytes()));
        Ok(Self { position: client.load_target(table, &source).await?.position, source, tag: fingerprint as u32 | 1 })
    }

    /// Whether the path had other contents when a load of it was cut off.
    pub fn has_file_changed(&self) -> bool {
        ![0, self.tag].contains(&(self.position as u32))
    }

    /// Records whether the present contents are being loaded, by a write with no rows.
    pub async fn set(&mut self, client: &FlightClient, collection: &Collection, is_in_progress: bool) -> Result<()> {
        let tag = if is_in_progress { self.tag } else { 0 };
        if self.position as u32 != tag {
            let changes = (self.position >> 32) + 1;
            let next = (changes << 32) | u64::from(tag);
            let no_rows = RecordBatch::new_empty(collection.schema().clone());
            client.ingest(&collection.name, no_rows, Some((&self.source, self.position, next))).await?;
            self.position = next;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interrupted_reload_is_finished_and_not_restarted() {
        let due = |positions: [u64; 3], again: bool| {
            let files = positions.map(|position| LoadProgress { source: String::new(), position, rows: 10 });
            let again = files.iter().filter_map(LoadProgress::complete_loads).min().filter(|_| again);
            files.map(|file| file.is_due(again))
        };
        assert_eq!(due([10, 4, 0], false), [false, true, true]);
        assert_eq!(due([10, 10, 10], false), [false; 3]);
        assert_eq!(due([10, 10, 10], true), [true; 3]);
        assert_eq!(due([20, 14, 10], true), [false, true, true]);
        assert_eq!(due([20, 10, 10], true), [false, true, true]);
    }
}
