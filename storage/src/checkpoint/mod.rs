//! Checkpoints in the object store.
//!
//! Files are immutable, and exist only through a [`Manifest`]. Each is named `GENERATION-TICK-…` for who
//! wrote it and when, so a worker that has been replaced overwrites nothing.
//!
//! ```text
//! manifests/*.json             where to go on in the log, and every file
//! tables/ID/rows/*.parquet     a segment: rows of one shard
//! tables/ID/deletes/*.parquet  the rows that have left earlier segments
//! tables/ID/indexes/*.usearch  the HNSW index of one column of a segment
//! state/*                      changes to one node's state
//! ```

mod backup;
mod indexes;
mod manifest;
mod parquet;
mod segments;
mod state;
mod verify;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub use backup::{Backup, Pieces};
use bytes::Bytes;
pub use manifest::Manifest;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::CollectionId;
use ticklane_core::{ErrorKind, Result, Timestamp, bail, err};
pub use verify::{Flaw, check, copy};
pub use writer::{Capture, Shelf};

use crate::table::{INDEXED_ROWS_MIN, RowId};
use crate::vectors::Recipe;

/// Fewer files than this are not worth merging.
const MERGE_FILES_MIN: usize = 4;

/// A file in the store, and how to know that it is whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct File {
    pub name: String,
    pub bytes: u64,
    crc: u32,
}

impl File {
    fn of(name: String, bytes: &[u8]) -> Self {
        Self { bytes: bytes.len() as u64, crc: crc32fast::hash(bytes), name }
    }

    fn matches(&self, bytes: &[u8]) -> bool {
        (bytes.len() as u64, crc32fast::hash(bytes)) == (self.bytes, self.crc)
    }

    /// Stores a file. Its `name` must come from [`Stamp::name`].
    pub async fn put(store: &dyn Objects, name: String, bytes: Bytes) -> Result<Self> {
        let file = Self::of(name, &bytes);
        store.put(&file.name, bytes).await.map(|()| file)
    }

    /// Fetches and checks it.
    pub async fn get(&self, store: &dyn Objects) -> Result<Bytes> {
        match store.get(&self.name).await {
            Ok(bytes) if self.matches(&bytes) => Ok(bytes),
            Ok(_) => bail!(Damaged, "the checkpoint's file {} is damaged; restore it from a backup", self.name),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(Damaged, "the checkpoint's file {} is missing from the store", self.name)
            }
            Err(error) => Err(error),
        }
    }

    /// Who wrote it, and for which tick.
    pub fn stamp(&self) -> Stamp {
        Stamp::of(&self.name).unwrap_or_default()
    }
}

/// One generation's checkpoint of one tick. Those that commit do so in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Stamp {
    pub generation: u64,
    pub tick: Timestamp,
}

impl Stamp {
    /// The name of one of its files.
    pub fn name(self, folder: &str, rest: impl std::fmt::Display) -> String {
        format!("{folder}/{:08}-{:020}-{rest}", self.generation, u64::from(self.tick))
    }

    fn of(name: &str) -> Option<Self> {
        let (_, file) = name.split_once('/').filter(|(top, _)| ["manifests", "tables", "state"].contains(top))?;
        let mut numbers = file.rsplit('/').next()?.splitn(3, '-').map(|digits| digits.parse::<u64>().ok());
        Some(Self { generation: numbers.next()??, tick: numbers.next()??.into() })
    }
}

/// The files of some workers' shards and key groups: all that they need, not only what is new.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Share {
    pub shards: Vec<ShardFiles>,
    /// By node, oldest first.
    pub nodes: BTreeMap<String, Vec<StateFile>>,
}

impl Share {
    /// Adds another worker's.
    pub fn append(&mut self, other: Self) {
        self.shards.extend(other.shards);
        other.nodes.into_iter().for_each(|(node, files)| self.nodes.entry(node).or_default().extend(files));
    }

    /// All its files. One that several workers use comes several times.
    pub fn files(&self) -> impl Iterator<Item = &File> {
        let of_shards = self.shards.iter().flat_map(|shard| {
            let indexes = shard.indexes.iter().map(|index| &index.file);
            shard.segments.iter().map(|segment| &segment.file).chain(&shard.deletes).chain(indexes)
        });
        of_shards.chain(self.nodes.values().flatten().map(|state| &state.file))
    }
}

/// One shard: the rows of its segments, less those that its deletes name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct ShardFiles {
    pub collection: CollectionId,
    /// The collection's name, for other programs that read the files.
    pub name: String,
    pub shard: usize,
    pub next_id: RowId,
    /// In id order.
    pub segments: Vec<SegmentFile>,
    pub deletes: Vec<File>,
    pub indexes: Vec<IndexFile>,
}

/// The rows of a range of ids that lived when it was written.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct SegmentFile {
    /// A hash of the file's name, in the 53 bits that any reader of JSON keeps.
    pub id: u64,
    pub file: File,
    pub ids: Range<RowId>,
    pub rows: usize,
    /// How many of them still live.
    pub living: usize,
}

impl SegmentFile {
    /// Whether it is large enough to get the indexes of its collection.
    pub fn is_worth_indexing(&self) -> bool {
        self.living >= INDEXED_ROWS_MIN
    }
}

/// An index of the rows of a range of ids.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct IndexFile {
    pub file: File,
    pub recipe: Recipe,
    /// The id of the segment that it was built for, which may have been merged since.
    pub segment: u64,
    pub ids: Range<RowId>,
}

/// Changes to a node's state. After a change of size, several workers each use some groups of one file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct StateFile {
    pub file: File,
    pub groups: BTreeSet<usize>,
}

/// Reads JSON that has the field `format`, which is looked at first: another format may have other fields.
fn decode_versioned<T: DeserializeOwned>(name: &str, bytes: &[u8], known: u32) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = |error| err!(Damaged, "{name} cannot be read: {error}");
    let Versioned { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
    if format != known {
        bail!(Damaged, "{name} has format {format}, and this Ticklane reads format {known}");
    }
    serde_json::from_slice(bytes).map_err(unreadable)
}

/// Where the newest of some files start that are worth merging: each no larger than those after it together.
///
/// So a byte is rewritten only a few times, and the number of files stays small.
fn first_to_merge(sizes: impl DoubleEndedIterator<Item = u64> + ExactSizeIterator) -> Option<usize> {
    let (count, mut later, mut first) = (sizes.len(), 0, None);
    for (place, size) in sizes.enumerate().rev() {
        if size <= later {
            first = Some(place);
        }
        later += size;
    }
    first.filter(|first| count - first >= MERGE_FILES_MIN)
}
