//! Partitions: named subsets of a table's rows, which can be searched, released and dropped on their own.
//!
//! A row names its partition in an ordinary column, which a table gains with its first partition. So a table without
//! partitions pays nothing for them, and keys are unique across partitions.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// The partition that every collection has.
pub const DEFAULT_PARTITION: &str = "_default";

/// The column that names each row's partition.
pub const PARTITION_COLUMN: &str = "_partition";

/// One partition of a collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// Its id. The default partition has the id of its collection.
    pub id: u64,
    /// Its name within its collection.
    pub name: String,
    /// The tick that created it.
    pub created: Timestamp,
}

/// Which partitions are loaded, which decides what Milvus clients may read. All rows are in memory regardless.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadState {
    /// Whether partitions are loaded by default, including those that are created later.
    pub(super) all: bool,
    /// The ids of the partitions for which the opposite holds.
    pub(super) except: BTreeSet<u64>,
}

impl LoadState {
    /// The state in which all partitions are loaded, or none.
    pub(super) fn uniform(is_loaded: bool) -> Self {
        Self { all: is_loaded, except: BTreeSet::new() }
    }

    pub(super) fn is_loaded(&self, partition: u64) -> bool {
        self.all != self.except.contains(&partition)
    }

    pub(super) fn set_loaded(&mut self, partition: u64, is_loaded: bool) {
        if is_loaded == self.all {
            self.except.remove(&partition);
        } else {
            self.except.insert(partition);
        }
    }
}
