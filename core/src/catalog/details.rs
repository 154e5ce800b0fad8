//! A collection's partitions, indexes and load state. Each has an entry of its own in the meta table.

use std::collections::BTreeMap;

use imbl::OrdMap;

use super::collection::Collection;
use super::edit::Edit;
use super::index::Index;
use super::partition::{DEFAULT_PARTITION, LoadState, Partition};

/// What a collection has besides its definition.
#[derive(Clone, Debug)]
pub(super) struct CollectionDetails {
    pub partitions: OrdMap<String, Partition>,
    pub indexes: BTreeMap<u64, Index>,
    pub load: LoadState,
}

impl CollectionDetails {
    /// The details of a collection that has just been created.
    pub fn new(collection: &Collection) -> Self {
        let default =
            Partition { id: collection.id.0, name: DEFAULT_PARTITION.to_owned(), created: collection.created };
        Self {
            partitions: OrdMap::unit(default.name.clone(), default),
            indexes: BTreeMap::new(),
            load: LoadState::uniform(!collection.needs_loading),
        }
    }

    /// The edits that lead from the details of a new collection to these.
    pub fn to_edits(&self, collection: &Collection) -> Vec<Edit> {
        let mut edits = Vec::new();
        for partition in self.partitions.values().filter(|partition| partition.name != DEFAULT_PARTITION) {
            edits.push(Edit::CreatePartition(collection.id, partition.clone()));
        }
        for index in self.indexes.values() {
            edits.push(Edit::CreateIndex(collection.id, index.clone()));
        }
        if self.load != LoadState::uniform(!collection.needs_loading) {
            edits.push(Edit::Load(collection.id, self.load.clone()));
        }
        edits
    }
}
