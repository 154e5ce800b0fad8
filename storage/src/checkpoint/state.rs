//! Saves and restores one node's state: a file for each checkpoint in which it changed, merged as they pile up.

use ticklane_connectors::blocking;
use ticklane_connectors::objects::Objects;
use ticklane_core::Result;

use super::writer::UploadContext;
use super::{File, StateFile, first_to_merge};
use crate::state::{self, Layer, Record};

async fn read(store: &dyn Objects, files: &[StateFile]) -> Result<Vec<Layer>> {
    let mut layers = Vec::new();
    for StateFile { file, groups } in files {
        layers.push(Layer { bytes: file.get(store).await?, groups: groups.clone() });
    }
    Ok(layers)
}

/// Writes `changes` on top of `old`, and gives all the files of the node.
pub(super) async fn save(
    upload: &UploadContext<'_>,
    name: String,
    old: &[StateFile],
    changes: &Layer,
) -> Result<Vec<StateFile>> {
    let (mut files, mut top) = (old.to_vec(), changes.clone());
    if top.bytes.is_empty() {
        return Ok(files);
    }
    let sizes: Vec<_> = old.iter().map(|state| state.file.bytes).chain([top.bytes.len() as u64]).collect();
    if let Some(first) = first_to_merge(sizes.into_iter()).filter(|_| upload.may_merge) {
        let mut layers = read(upload.store, &files.split_off(first)).await?;
        layers.push(top);
        top = upload.compute(move || state::merge(&layers, first == 0)).await?;
    }
    if !top.bytes.is_empty() {
        files.push(StateFile { file: File::put(upload.store, name, top.bytes).await?, groups: top.groups });
    }
    Ok(files)
}

pub(super) async fn restore(store: &dyn Objects, files: &[StateFile]) -> Result<Vec<Record>> {
    let layers = read(store, files).await?;
    blocking(move || state::records(&layers)).await
}
