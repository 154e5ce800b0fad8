//! The properties of collections, indexes and databases.
//!
//! They are recorded and have no effect, so none can be altered to make Milvus return or accept other rows.

use ticklane_core::catalog::{DdlRequest, PropertyChanges, PropertyOwner};
use ticklane_core::schema::Properties;
use ticklane_core::{Result, bail};
use ticklane_sql::dynamic_column;

use super::context::{RequestContext, TargetCollection};
use super::error::{ErrorCode, MilvusResult, unsupported};
use super::proto::{AlterCollectionRequest, AlterDatabaseRequest, AlterIndexRequest, Pair};
use super::schema::{DESCRIPTION, check_property_name};

/// Each key, or start of keys, with the feature that it turns on.
const WITH_EFFECT: [(&str, &str); 9] = [
    ("collection.ttl.seconds", "a time to live for rows"),
    ("ttl_field", "a time to live for rows"),
    ("allow_insert_auto_id", "inserts that give their own auto_id"),
    ("namespace.enabled", "namespaces"),
    ("collection.external_", "external collections"),
    ("database.force.deny.", "a database that denies requests"),
    ("cipher.enabled", "encryption at rest"),
    ("replicate.id", "replication"),
    (DYNAMIC_KEY, "turning dynamic fields on or off by a property"),
];
const DYNAMIC_KEY: &str = "dynamicfield.enabled";
const DESCRIPTION_KEY: &str = "collection.description";
/// The keys of an index, or their starts, that say only how Milvus holds it in memory.
const OF_INDEXES: [&str; 3] = ["mmap.enabled", "indexoffsetcache.enabled", "warmup"];

fn is_on(value: &str) -> bool {
    !["", "0", "-1", "false"].iter().any(|off| value.eq_ignore_ascii_case(off))
}

/// Fails on a property that asks for anything but what a collection, or else a database, does without it.
fn check_effects(properties: &Properties, has_dynamic_fields: bool) -> Result<()> {
    for (key, value) in properties {
        if let Some((_, feature)) = WITH_EFFECT.iter().find(|(start, _)| key.starts_with(start))
            && is_on(value) != (key == DYNAMIC_KEY && has_dynamic_fields)
        {
            return Err(unsupported(format_args!("{feature} ({key})")));
        }
    }
    Ok(())
}

/// All that a new collection is refused. Programs that create one with the other properties have to keep working.
pub(super) fn check_has_no_time_to_live(properties: &Properties) -> Result<()> {
    if properties.get("collection.ttl.seconds").is_some_and(|seconds| seconds != "0")
        || properties.contains_key("ttl_field")
    {
        return Err(unsupported("a time to live for rows (collection.ttl.seconds or ttl_field)"));
    }
    Ok(())
}

fn changes(set: Vec<Pair>, remove: Vec<String>) -> Result<PropertyChanges> {
    let set = super::options::properties(set);
    set.keys().chain(&remove).try_for_each(|name| check_property_name(name))?;
    if set.is_empty() && remove.is_empty() {
        bail!(Invalid, "give properties to set, or keys to delete");
    }
    Ok(PropertyChanges { set, remove })
}

impl TargetCollection {
    /// A script that runs at every start must go on matching what it has created.
    fn check_is_from_milvus(&self) -> Result<()> {
        if !self.collection.needs_loading {
            bail!(Invalid, "{} was not created by a Milvus client, and takes no properties", self.collection);
        }
        Ok(())
    }
}

impl RequestContext {
    pub(super) async fn alter_collection(&self, request: AlterCollectionRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        target.check_is_from_milvus()?;
        let mut changes = changes(request.properties, request.deleted_keys)?;
        check_effects(&changes.set, dynamic_column(&target.collection).is_some())?;
        if let Some(description) = changes.set.remove(DESCRIPTION_KEY) {
            changes.set.insert(DESCRIPTION.to_owned(), description);
        }
        self.define(DdlRequest::SetProperties(PropertyOwner::Collection(target.collection.id), changes)).await
    }

    pub(super) async fn alter_index(&self, request: AlterIndexRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        target.check_is_from_milvus()?;
        let collection = &target.collection;
        let Some(index) = target.point.catalog.indexes(collection.id).find(|index| index.name == request.name) else {
            let reason = format!("index not found: {collection} has no index {:?}", request.name);
            return Err(ErrorCode::INDEX_NOT_FOUND.error(reason));
        };
        let changes = changes(request.properties, request.deleted_keys)?;
        let is_fixed = |key: &&String| !OF_INDEXES.iter().any(|start| key.starts_with(start));
        if let Some(key) = changes.set.keys().chain(&changes.remove).find(is_fixed) {
            bail!(Invalid, "{key} of an index cannot be altered; drop the index, and create it again");
        }
        self.define(DdlRequest::SetProperties(PropertyOwner::Index(collection.id, index.id), changes)).await
    }

    pub(super) async fn alter_database(&self, request: AlterDatabaseRequest) -> MilvusResult {
        self.catalog(&request.database, 0).await?;
        let changes = changes(request.properties, request.deleted_keys)?;
        check_effects(&changes.set, false)?;
        let owner = PropertyOwner::Database(self.database(&request.database).to_owned());
        self.define(DdlRequest::SetProperties(owner, changes)).await
    }
}
