//! Plans changes to the properties that Milvus clients keep with a collection, an index or a database.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, CollectionId, Edit};
use crate::schema::Properties;
use crate::{Result, err};

/// What has properties.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PropertyOwner {
    /// A collection.
    Collection(CollectionId),
    /// The index with this id. Its properties are its parameters, and those that it is built by must not change.
    Index(CollectionId, u64),
    /// The database of this name.
    Database(String),
}

/// A change that leaves the other properties as they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PropertyChanges {
    /// Those to add or replace.
    pub set: Properties,
    /// The keys of those to remove, if they exist.
    pub remove: Vec<String>,
}

impl PropertyChanges {
    /// Returns whether anything has changed.
    fn apply(&self, properties: &mut Properties) -> bool {
        let old = properties.clone();
        properties.retain(|key, _| !self.remove.contains(key));
        properties.extend(self.set.clone());
        *properties != old
    }
}

impl Catalog {
    pub(super) fn plan_set_properties(&self, owner: &PropertyOwner, changes: &PropertyChanges) -> Result<Vec<Edit>> {
        let dropped = |what| err!(NotFound, "the {what} has been dropped");
        let edit = match owner {
            PropertyOwner::Collection(id) => {
                let mut collection = self.by_id(*id).ok_or_else(|| dropped("collection"))?.next_revision();
                changes.apply(&mut collection.definition.properties).then(|| Edit::Alter(Arc::new(collection)))
            }
            PropertyOwner::Index(of, id) => {
                let mut index = self.indexes(*of).find(|it| it.id == *id).ok_or_else(|| dropped("index"))?.clone();
                changes.apply(&mut index.parameters).then_some(Edit::CreateIndex(*of, index))
            }
            PropertyOwner::Database(name) => {
                let mut database = self.database(name)?.clone();
                changes.apply(&mut database.properties).then_some(Edit::CreateDatabase(database))
            }
        };
        Ok(edit.into_iter().collect())
    }
}
