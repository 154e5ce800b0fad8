//! [`StoredEntries`]: the saved entries of one key, for state that is too large to be loaded whole.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Error, Result};

use crate::run::Runs;

/// A read stops early once it has this much.
const READ_BYTES_MAX: usize = 1 << 20;

/// Gives out the [`StoredEntries`] of an operator's keys, and remembers the first read that has failed.
#[derive(Clone)]
pub struct EntryReader {
    pub(super) runs: Runs,
    pub(super) error: Arc<OnceLock<Error>>,
}

impl EntryReader {
    /// The entries of one key. They are always those of its latest save.
    pub fn entries_of(&self, group: KeyGroup, key: &[u8]) -> StoredEntries {
        StoredEntries { reader: self.clone(), group, key: Bytes::copy_from_slice(key) }
    }

    /// Fails if a read has. A user's code may have ignored that, so the operator must check before it emits anything.
    pub fn check(&self) -> Result<()> {
        self.error.get().cloned().map_or(Ok(()), Err)
    }
}

/// The saved entries of one key.
pub struct StoredEntries {
    reader: EntryReader,
    group: KeyGroup,
    key: Bytes,
}

impl StoredEntries {
    /// The names and values of up to `count` entries, from the name `start` on. It gives none only if there are none.
    pub fn read(&self, start: &[u8], count: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let runs = self.reader.runs.snapshot();
        let read = runs.reader().read_entries(self.group, &self.key, start, |name, value| {
            entries.push((name.to_vec(), value.to_vec()));
            bytes += name.len() + value.len();
            entries.len() < count && bytes < READ_BYTES_MAX
        });
        read.map(|()| entries).map_err(|error| self.reader.error.get_or_init(|| error).clone())
    }
}
