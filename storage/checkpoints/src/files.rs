//! The files of a checkpoint, as its manifest describes them. These types are stored as JSON, by field name.
//!
//! The fields that have a default are those that format 1 lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::catalog::CollectionId;
use ticklane_core::{ErrorKind, Result, Timestamp, bail};
use ticklane_storage::run::{RunFileLayout, RunSummary};
use ticklane_storage::table::{ColumnBounds, INDEXED_ROWS_MIN, RowId};

use crate::hnsw::IndexParams;

/// A file in the object store, with the size and checksum that verify it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredFile {
    /// Its path in the store.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// The CRC-32 of its contents.
    pub(crate) crc: u32,
}

impl StoredFile {
    pub(crate) fn describing(name: String, bytes: &[u8]) -> Self {
        Self { bytes: bytes.len() as u64, crc: crc32fast::hash(bytes), name }
    }

    pub(crate) fn matches(&self, bytes: &[u8]) -> bool {
        (bytes.len() as u64, crc32fast::hash(bytes)) == (self.bytes, self.crc)
    }

    /// Stores a file. Its `name` must come from [`CheckpointId::file_name`].
    pub async fn put(store: &dyn ObjectStore, name: String, bytes: Bytes) -> Result<Self> {
        let file = Self::describing(name, &bytes);
        store.put(&file.name, bytes).await?;
        Ok(file)
    }

    /// Fetches the file, and verifies its size and checksum.
    pub async fn get(&self, store: &dyn ObjectStore) -> Result<Bytes> {
        match store.get(&self.name).await {
            Ok(bytes) if self.matches(&bytes) => Ok(bytes),
            Ok(_) => bail!(Damaged, "the checkpoint's file {} is damaged; restore it from a backup", self.name),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(Damaged, "the checkpoint's file {} is missing from the store", self.name)
            }
            Err(error) => Err(error),
        }
    }

    /// The checkpoint that wrote the file.
    pub fn checkpoint_id(&self) -> CheckpointId {
        CheckpointId::from_file_name(&self.name).unwrap_or_default()
    }
}

/// Identifies one generation's checkpoint of one tick. Checkpoints commit in the order of their ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CheckpointId {
    /// The generation that wrote it.
    pub generation: u64,
    /// The tick whose state it holds.
    pub tick: Timestamp,
}

impl CheckpointId {
    /// The name of one of the checkpoint's files.
    pub fn file_name(self, folder: &str, rest: impl std::fmt::Display) -> String {
        format!("{folder}/{:08}-{:020}-{rest}", self.generation, u64::from(self.tick))
    }

    pub(crate) fn from_file_name(name: &str) -> Option<Self> {
        let (_, file) = name.split_once('/').filter(|(top, _)| ["manifests", "tables", "state"].contains(top))?;
        let mut numbers = file.rsplit('/').next()?.splitn(3, '-').map(|digits| digits.parse::<u64>().ok());
        Some(Self { generation: numbers.next()??, tick: numbers.next()??.into() })
    }
}

/// The files of some workers' shards and key groups: all that a restore needs, not only the new ones.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CheckpointFiles {
    /// The files of each shard.
    pub shards: Vec<ShardFiles>,
    /// In format 1, the state files of each operator, by its name, oldest first.
    pub nodes: BTreeMap<String, Vec<StateFile>>,
    /// The runs of each operator, by its name.
    #[serde(default)]
    pub runs: BTreeMap<String, StoredParts>,
    /// Further files that a worker still reads, such as for a long query. No restore needs them, but clean-up spares them.
    #[serde(default)]
    pub retained: Vec<String>,
}

/// The runs of each part of one operator's state.
pub(crate) type StoredParts = BTreeMap<String, Vec<StoredRun>>;

impl CheckpointFiles {
    /// Adds another worker's files.
    pub fn append(&mut self, other: Self) {
        self.shards.extend(other.shards);
        for (node, files) in other.nodes {
            self.nodes.entry(node).or_default().extend(files);
        }
        for (node, parts) in other.runs {
            for (part, runs) in parts {
                self.runs.entry(node.clone()).or_default().entry(part).or_default().extend(runs);
            }
        }
        self.retained.extend(other.retained);
    }

    /// The names of the operators that have state.
    pub fn state_names(&self) -> impl Iterator<Item = &str> {
        self.nodes.keys().chain(self.runs.keys()).map(String::as_str)
    }

    /// All the files. One that several workers use is listed several times.
    pub fn files(&self) -> impl Iterator<Item = &StoredFile> {
        let of_shards = self.shards.iter().flat_map(|shard| {
            let indexes = shard.indexes.iter().map(|index| &index.file);
            shard.files_of_rows().chain(indexes)
        });
        of_shards.chain(self.state_files())
    }

    /// The files that a restore cannot do without: all but the vector indexes, which it builds again.
    pub(crate) fn files_of_rows_and_state(&self) -> impl Iterator<Item = &StoredFile> {
        self.shards.iter().flat_map(ShardFiles::files_of_rows).chain(self.state_files())
    }

    fn state_files(&self) -> impl Iterator<Item = &StoredFile> {
        let runs = self.runs.values().flat_map(StoredParts::values).flatten();
        self.nodes.values().flatten().map(|state| &state.file).chain(runs.flat_map(StoredRun::files))
    }
}

/// The files of one shard. Its rows are those of its segments, minus those that its delete files list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ShardFiles {
    /// The shard's collection.
    pub collection: CollectionId,
    /// The collection's name, for other programs that read the files.
    pub name: String,
    /// The shard's number.
    pub shard: usize,
    /// The id that the shard's next row will get.
    pub next_id: RowId,
    /// Its segments, in id order.
    pub segments: Vec<SegmentFile>,
    /// Files with the ids of rows that have been removed from those segments, oldest first.
    pub deletes: Vec<StoredFile>,
    /// Its vector indexes.
    pub indexes: Vec<IndexFile>,
    /// The rows with lower ids were cold. A restore loads only the others.
    #[serde(default)]
    pub cold_end: RowId,
    /// `keys` has the cold rows with lower ids.
    #[serde(default)]
    pub indexed_end: RowId,
    /// The runs that find those rows by their keys.
    #[serde(default)]
    pub keys: Vec<StoredRun>,
}

impl ShardFiles {
    /// Its segments, its files of deletes, and the runs of its keys.
    pub(crate) fn files_of_rows(&self) -> impl Iterator<Item = &StoredFile> {
        self.segments
            .iter()
            .map(|segment| &segment.file)
            .chain(&self.deletes)
            .chain(self.keys.iter().flat_map(StoredRun::files))
    }
}

/// The rows in a range of ids that were live when the file was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SegmentFile {
    /// A hash of the file's name, cut to the 53 bits that every JSON parser preserves.
    pub id: u64,
    /// The Parquet file.
    pub file: StoredFile,
    /// The range of ids.
    pub ids: Range<RowId>,
    /// How many rows the file has.
    pub rows: usize,
    /// How many of those rows are still live.
    #[serde(rename = "living")]
    pub live_rows: usize,
    /// The memory that one row takes, on average.
    #[serde(default)]
    pub row_bytes: usize,
    /// The bounds of some columns, by which a scan can skip it.
    #[serde(default)]
    pub bounds: Vec<ColumnBounds>,
}

impl SegmentFile {
    /// Whether the segment is large enough to get the vector indexes of its collection.
    pub fn is_worth_indexing(&self) -> bool {
        self.live_rows >= INDEXED_ROWS_MIN
    }
}

/// The HNSW index of the rows in a range of ids.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct IndexFile {
    /// The file, in usearch's format.
    pub file: StoredFile,
    /// The parameters that it was built with.
    #[serde(rename = "recipe")]
    pub params: IndexParams,
    /// The id of the segment that it was built for, which may have been merged since.
    pub segment: u64,
    /// The range of ids that it serves.
    pub ids: Range<RowId>,
}

/// A sorted run. After a rescale, several workers each list some key groups of one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredRun {
    /// Its files, in key order.
    pub files: Vec<StoredRunFile>,
    /// What is known of it without reading it.
    pub summary: RunSummary,
    /// The key groups that are read from it.
    pub groups: Vec<u32>,
    /// Records with lower keys no longer count.
    pub start: Vec<u8>,
}

impl StoredRun {
    fn files(&self) -> impl Iterator<Item = &StoredFile> {
        self.files.iter().map(|file| &file.file)
    }
}

/// One file of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredRunFile {
    /// The file.
    pub file: StoredFile,
    /// Its place in the run.
    pub layout: RunFileLayout,
}

/// Changes to an operator's state, in format 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateFile {
    /// The file of changes.
    pub file: StoredFile,
    /// The key groups that are read from it.
    pub groups: BTreeSet<usize>,
}
