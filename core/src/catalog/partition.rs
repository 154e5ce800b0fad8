//! Partitions: named parts of a table's rows, which can be searched, released and dropped on their own.
//!
//! A row names its partition in an ordinary column, which a table gains with its first partition. So a
//! table that has none pays nothing for them, and keys are unique across them.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, StringArray};
use serde::{Deserialize, Serialize};

use super::{Catalog, Collection, Edit, IfExists, Kind, check_name};
use crate::expr::Constant;
use crate::schema::{Column, Type, quote};
use crate::{Result, Timestamp, bail, err};

/// The partition that every collection has.
pub const DEFAULT_PARTITION: &str = "_default";
/// The column that names each row's partition.
pub const PARTITION_COLUMN: &str = "_partition";
const PARTITIONS_MAX: usize = 4096;

/// One partition of a collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Partition {
    pub id: u64,
    pub name: String,
    pub created: Timestamp,
}

/// The partitions that Milvus clients may read. All rows are in memory whatever it says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// Whether all are loaded, also those that are made later.
    pub(super) all: bool,
    /// The ids of those for which the opposite holds.
    pub(super) except: BTreeSet<u64>,
}

impl Collection {
    /// The number of the column that names each row's partition, if it has ever had more than one.
    pub fn partition_column(&self) -> Option<usize> {
        self.partition_column
    }
}

impl Catalog {
    /// A collection's partitions, by name.
    pub fn partitions(&self, collection: &Collection) -> impl Iterator<Item = &Partition> {
        self.details.get(&collection.id).into_iter().flat_map(|details| details.partitions.values())
    }

    /// A collection's partition of this name.
    pub fn partition(&self, collection: &Collection, name: &str) -> Result<&Partition> {
        let found = self.details.get(&collection.id).and_then(|details| details.partitions.get(name));
        found.ok_or_else(|| err!(NotFound, "{collection} has no partition {}; create it first", quote(name)))
    }

    /// Whether Milvus clients may read a partition.
    pub fn is_loaded(&self, collection: &Collection, partition: &Partition) -> bool {
        let load = self.details.get(&collection.id).map(|details| &details.load);
        load.is_some_and(|load| load.all != load.except.contains(&partition.id))
    }

    /// Fails if one of `rows`, which have all the collection's columns, is in a partition that does not exist.
    pub fn check_partitions(&self, collection: &Collection, rows: &RecordBatch) -> Result<()> {
        let Some(column) = collection.partition_column else { return Ok(()) };
        let mut checked = DEFAULT_PARTITION;
        for name in rows.column(column).as_string::<i32>().iter().flatten() {
            if name != checked {
                checked = &self.partition(collection, name)?.name;
            }
        }
        Ok(())
    }

    pub(super) fn create_partition(
        &self,
        table: &Collection,
        new: Partition,
        if_exists: IfExists,
    ) -> Result<Vec<Edit>> {
        check_name(&new.name)?;
        table.check_writable()?;
        if table.kind != Kind::Table {
            bail!(Invalid, "only a table has partitions, and {table} is none");
        }
        match (self.partition(table, &new.name), if_exists) {
            (Ok(_), IfExists::Fail) => bail!(Exists, "{table} already has partition {}", quote(&new.name)),
            (Ok(_), _) => return Ok(Vec::new()),
            _ if self.partitions(table).count() >= PARTITIONS_MAX => {
                bail!(Invalid, "{table} has {PARTITIONS_MAX} partitions, which is the most; drop one first")
            }
            _ => {}
        }
        let mut edits = Vec::new();
        if table.partition_column.is_none() {
            let default = Some(format!("'{DEFAULT_PARTITION}'"));
            let column = Column { default, ..Column::new(PARTITION_COLUMN, Type::Text, false) };
            let fill = Constant::new(Arc::new(StringArray::from(vec![DEFAULT_PARTITION])))?;
            let wider = table.with_column(column, fill).map_err(|error| error.at("it cannot be partitioned"))?;
            edits.push(Edit::Alter(Arc::new(Collection { partition_column: Some(table.columns.len()), ..wider })));
        }
        edits.push(Edit::CreatePartition(table.id, new));
        Ok(edits)
    }

    pub(super) fn drop_partition(&self, table: &Collection, name: &str, if_exists: bool) -> Result<Vec<Edit>> {
        if name == DEFAULT_PARTITION {
            bail!(Invalid, "the partition {DEFAULT_PARTITION} cannot be dropped; delete its rows instead");
        }
        let id = match self.partition(table, name) {
            Err(_) if if_exists => return Ok(Vec::new()),
            partition => partition?.id,
        };
        let dropped = Edit::DropPartition { collection: table.id, id, name: name.to_owned() };
        Ok(vec![dropped, Edit::Alter(Arc::new(table.next_revision()))])
    }

    /// Loads or releases the named partitions, or with none named the whole collection.
    pub(super) fn load(&self, collection: &Collection, names: &[String], loaded: bool) -> Result<Option<Edit>> {
        let Some(old) = self.details.get(&collection.id).map(|details| &details.load) else { return Ok(None) };
        let whole = |all| Load { all, except: BTreeSet::new() };
        let mut new = if names.is_empty() { whole(loaded) } else { old.clone() };
        for name in names {
            let id = self.partition(collection, name)?.id;
            _ = if loaded == new.all { new.except.remove(&id) } else { new.except.insert(id) };
        }
        if new.all && self.partitions(collection).all(|partition| new.except.contains(&partition.id)) {
            new = whole(false);
        }
        Ok((new != *old).then_some(Edit::Load(collection.id, new)))
    }
}
