//! Writes and restores one node's state. Each checkpoint in which the state changed adds a file, and files are merged
//! as they accumulate.

use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::Result;
use ticklane_storage::state::{self, EncodedDelta, StateRecord};

use crate::files::{StateFile, StoredFile};
use crate::merge_policy::first_to_merge;
use crate::upload::UploadContext;

async fn read(store: &dyn ObjectStore, files: &[StateFile]) -> Result<Vec<EncodedDelta>> {
    let mut layers = Vec::new();
    for StateFile { file, groups } in files {
        layers.push(EncodedDelta { bytes: file.get(store).await?, groups: groups.clone() });
    }
    Ok(layers)
}

/// Writes `changes` on top of the files `old`, and returns all the node's files.
pub(crate) async fn write(
    upload: &UploadContext<'_>,
    name: String,
    old: &[StateFile],
    changes: &EncodedDelta,
) -> Result<Vec<StateFile>> {
    let mut files = old.to_vec();
    let mut top = changes.clone();
    if top.bytes.is_empty() {
        return Ok(files);
    }
    let sizes: Vec<_> = old.iter().map(|state| state.file.bytes).chain([top.bytes.len() as u64]).collect();
    // Merging would fail on a corrupt file, and so end the worker that has the only good copy of the state.
    if upload.may_merge
        && !old.iter().any(|state| upload.scrubber.is_corrupt(&state.file))
        && let Some(first) = first_to_merge(sizes.into_iter())
    {
        let mut layers = read(upload.store, &files.split_off(first)).await?;
        layers.push(top);
        top = upload.compute(move || state::merge(&layers, first == 0)).await?;
    }
    if !top.bytes.is_empty() {
        files.push(StateFile { file: StoredFile::put(upload.store, name, top.bytes).await?, groups: top.groups });
    }
    Ok(files)
}

pub(crate) async fn restore(store: &dyn ObjectStore, files: &[StateFile]) -> Result<Vec<StateRecord>> {
    let layers = read(store, files).await?;
    blocking(move || state::records(&layers)).await
}
