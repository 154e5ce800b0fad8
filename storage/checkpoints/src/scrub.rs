//! Scrubbing: each checkpoint verifies some of the files that it takes over from the last, while memory still has their
//! contents. The files take turns, so every one is verified sooner or later.

use std::collections::BTreeSet;
use std::time::Duration;

use ticklane_connectors::objects::Objects;
use ticklane_core::ErrorKind;
use ticklane_core::catalog::{Catalog, CollectionId};
use tokio::time::Instant;

use crate::files::{CheckpointFiles, StoredFile};

/// However slow the store is, a checkpoint verifies files until it has read this many, or this many bytes.
const FILES_MIN: usize = 16;
const BYTES_MIN: u64 = 4 << 20;

/// Knows whose turn it is, and which files are corrupt.
#[derive(Default)]
pub(crate) struct Scrubber {
    /// The name of the file that was verified last.
    cursor: String,
    corrupt: BTreeSet<String>,
}

impl Scrubber {
    /// Whether the file has been found to be missing or corrupt.
    pub fn is_corrupt(&self, file: &StoredFile) -> bool {
        self.corrupt.contains(&file.name)
    }

    /// Verifies the next files for about `time`, and none of them twice. Returns whether it has found a corrupt one.
    pub async fn scrub(
        &mut self,
        store: &dyn Objects,
        in_use: &CheckpointFiles,
        catalog: &Catalog,
        time: Duration,
    ) -> bool {
        let started = Instant::now();
        let mut files: Vec<_> = in_use.files_of_rows_and_state().collect();
        files.sort_by_key(|file| &file.name);
        self.corrupt.retain(|name| files.binary_search_by_key(&name, |file| &file.name).is_ok());
        files.retain(|file| !self.is_corrupt(file));
        let next = files.partition_point(|file| file.name <= self.cursor);
        files.rotate_left(next);

        let mut has_found = false;
        let mut bytes = 0;
        for (verified, file) in files.into_iter().enumerate() {
            if (verified >= FILES_MIN || bytes >= BYTES_MIN) && started.elapsed() >= time {
                break;
            }
            self.cursor.clone_from(&file.name);
            bytes += file.bytes;
            match file.get(store).await {
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    report(file, in_use, catalog);
                    self.corrupt.insert(file.name.clone());
                    has_found = true;
                }
                // An outage says nothing about the file, and the uploads report it.
                Err(_) => break,
            }
        }
        has_found
    }
}

fn report(file: &StoredFile, in_use: &CheckpointFiles, catalog: &Catalog) {
    let name = &file.name;
    let Some((node, _)) = in_use.nodes.iter().find(|(_, files)| files.iter().any(|state| state.file == *file)) else {
        tracing::warn!("the checkpoint's file {name} is missing or damaged, and is written again from memory");
        return;
    };
    // The state of a view's operator is saved as `view ID OPERATOR`.
    let view_id = node.strip_prefix("view ").and_then(|rest| rest.split(' ').next()?.parse().ok());
    let remedy = match view_id.and_then(|id| catalog.by_id(CollectionId(id))) {
        Some(view) => format!("put the file back, or drop {view}"),
        None => format!("put the file back, or remove node {node}"),
    };
    tracing::error!(
        "the checkpoint's file {name} is missing or damaged, and its state cannot be written again; \
         the next start will fail unless you first {remedy}"
    );
}
