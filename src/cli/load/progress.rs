//! How far a load has come. The server holds that as source positions, which commit with the rows.
//!
//! A file's source is named for its contents, and its position counts the rows loaded over all rounds. So a load that
//! was cut off resumes, one that has finished is not repeated, and other contents never start in the middle.
//!
//! A path has a source too, whose position tells which contents were left half loaded from it.

use std::path::Path;

use arrow_array::RecordBatch;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use xxhash_rust::xxh3::xxh3_128;

use crate::client::Client;

/// Where the source of one file's contents stands.
pub struct LoadProgress {
    pub source: String,
    pub position: u64,
    pub rows: u64,
}

impl LoadProgress {
    /// `copy` tells apart the files of one load that have the same contents.
    pub async fn fetch(client: &Client, table: &str, fingerprint: u128, copy: u32, rows: u64) -> Result<Self> {
        // Flags can change which lines are rows, and a position must not outlive that.
        let source = format!("load {fingerprint:032x} {rows} {copy}");
        Ok(Self { position: client.target(table, &source).await?.position, source, rows })
    }

    /// How often it has been loaded whole. A file with no rows has no position.
    pub fn rounds(&self) -> Option<u64> {
        self.position.checked_div(self.rows)
    }

    /// The rows of a round that was cut off.
    pub fn done(&self) -> u64 {
        self.position.checked_rem(self.rows).unwrap_or(0)
    }

    /// Whether it has rows to send. `again` is the fewest rounds of any file, if another round is asked for: the files
    /// that are ahead of that were loaded by this same command, before it was cut off.
    pub fn is_due(&self, again: Option<u64>) -> bool {
        self.done() > 0 || self.rounds().is_some_and(|rounds| rounds == 0 || Some(rounds) == again)
    }
}

/// Which contents are half loaded from a path.
///
/// A position can only rise, so its upper half counts the changes, and its lower half is a tag of the contents, or 0.
pub struct PathMarker {
    source: String,
    position: u64,
    tag: u32,
}

impl PathMarker {
    pub async fn fetch(client: &Client, table: &str, path: &Path, fingerprint: u128) -> Result<Self> {
        let source = format!("load from {:032x}", xxh3_128(path.as_os_str().as_encoded_bytes()));
        Ok(Self { position: client.target(table, &source).await?.position, source, tag: fingerprint as u32 | 1 })
    }

    /// Whether the path had other contents when a load of it was cut off.
    pub fn is_replaced(&self) -> bool {
        ![0, self.tag].contains(&(self.position as u32))
    }

    /// Records whether the present contents are under way, by a write with no rows.
    pub async fn set(&mut self, client: &Client, collection: &Collection, is_under_way: bool) -> Result<()> {
        let tag = if is_under_way { self.tag } else { 0 };
        if self.position as u32 != tag {
            let next = ((self.position >> 32) + 1) << 32 | u64::from(tag);
            let none = RecordBatch::new_empty(collection.schema().clone());
            client.ingest(&collection.name, none, Some((&self.source, self.position, next))).await?;
            self.position = next;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_round_that_was_cut_off_is_finished_and_not_begun_anew() {
        let due = |positions: [u64; 3], again: bool| {
            let files = positions.map(|position| LoadProgress { source: String::new(), position, rows: 10 });
            let again = files.iter().filter_map(LoadProgress::rounds).min().filter(|_| again);
            files.map(|file| file.is_due(again))
        };
        assert_eq!(due([10, 4, 0], false), [false, true, true]);
        assert_eq!(due([10, 10, 10], false), [false; 3]);
        assert_eq!(due([10, 10, 10], true), [true; 3]);
        assert_eq!(due([20, 14, 10], true), [false, true, true]);
        assert_eq!(due([20, 10, 10], true), [false, true, true]);
    }
}
