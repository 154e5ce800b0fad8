//! Stores the runs of operators and of shards' indexes, and opens them again. A file is uploaded once, by the first checkpoint
//! that lists it, and is fetched only when it is read.

use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::Result;
use ticklane_storage::run::{RunFile, RunRef, SortedRun};
use ticklane_storage::state::StateRecord;
use ticklane_storage::state::format_1::{self, EncodedDelta};

use crate::file_cache::FileCache;
use crate::file_store::file_of_run;
use crate::files::{StateFile, StoredRun, StoredRunFile};
use crate::upload::UploadContext;

/// Uploads those files of some runs that the store lacks, into a folder.
pub(crate) async fn write(upload: &UploadContext<'_>, folder: &str, runs: &[RunRef]) -> Result<Vec<StoredRun>> {
    let mut stored = Vec::new();
    for run in runs {
        let sorted = match run.if_sorted() {
            Some(sorted) => sorted.clone(),
            None => {
                let (run, cache) = (run.clone(), upload.cache.clone());
                upload.compute(move || Ok(run.sorted(&cache).clone())).await?
            }
        };
        let mut files = Vec::new();
        for run_file in &sorted.files {
            let file = upload.store_file(&file_of_run(&run_file.bytes)?, folder, "run").await?;
            files.push(StoredRunFile { file, layout: run_file.layout.clone() });
        }
        // A batch node's worker owns thousands of groups, and uses a few.
        let ranges = files.iter().map(|file| file.layout.groups.clone().into_inner());
        if let Some((first, last)) = ranges.reduce(|(a, b), (c, d)| (a.min(c), b.max(d))) {
            let groups = run.groups.range(u32::from(first)..=u32::from(last)).collect();
            stored.push(StoredRun { files, summary: sorted.summary, groups, start: run.start.to_vec() });
        }
    }
    Ok(stored)
}

pub(crate) fn open(files: &Arc<FileCache>, stored: &[StoredRun]) -> Vec<RunRef> {
    let open_file = |StoredRunFile { file, layout }: &StoredRunFile| RunFile::new(files.open(file), layout.clone());
    let open_run = |run: &StoredRun| {
        let sorted = SortedRun { files: run.files.iter().map(open_file).collect(), summary: run.summary.clone() };
        RunRef::new(sorted, run.groups.iter().collect(), run.start.clone().into())
    };
    stored.iter().map(open_run).collect()
}

/// Loads one operator's state of format 1, in the key groups that are `is_own`.
pub(crate) async fn read_format_1(
    store: &dyn ObjectStore,
    files: &[StateFile],
    is_own: impl Fn(usize) -> bool,
) -> Result<Vec<StateRecord>> {
    let mut layers = Vec::new();
    for StateFile { file, groups } in files {
        let groups: std::collections::BTreeSet<_> = groups.iter().copied().filter(|&group| is_own(group)).collect();
        if !groups.is_empty() {
            layers.push(EncodedDelta { bytes: file.get(store).await?, groups });
        }
    }
    blocking(move || format_1::records(&layers)).await
}
