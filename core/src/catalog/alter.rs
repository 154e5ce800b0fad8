//! Changes to a collection that exists.
//!
//! Columns are only ever added, at the end, so what was logged about the old ones stays true.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use arrow_array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow_select::take::take;
use serde::{Deserialize, Serialize};

use super::{
    Catalog, Collection, DEFAULT_PARTITION, Definition, Edit, IfExists, Index, Load, NewIndex, Partition, Steer, Writer,
};
use crate::expr::Constant;
use crate::schema::{Column, convert, quote};
use crate::{Result, Timestamp, bail};

/// One change to a collection.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Alteration {
    /// Adds a column, which has this value in the rows that are there.
    AddColumn(Column, Constant, IfExists),
    CreatePartition(String, IfExists),
    DropPartition {
        name: String,
        if_exists: bool,
    },
    CreateIndex(NewIndex, IfExists),
    DropIndex {
        name: String,
        if_exists: bool,
    },
    /// Loads or releases these partitions, or with none the whole collection.
    Load {
        partitions: Vec<String>,
        loaded: bool,
    },
    Steer(Steer),
}

/// What a collection has beside its definition. Each has its own entry in the meta table.
#[derive(Clone, Debug)]
pub(super) struct CollectionDetails {
    pub partitions: BTreeMap<String, Partition>,
    pub indexes: BTreeMap<u64, Index>,
    pub load: Load,
}

impl CollectionDetails {
    pub fn new(collection: &Collection) -> Self {
        let default =
            Partition { id: collection.id.0, name: DEFAULT_PARTITION.to_owned(), created: collection.created };
        Self {
            partitions: BTreeMap::from([(default.name.clone(), default)]),
            indexes: BTreeMap::new(),
            load: Load { all: !collection.needs_loading, except: Default::default() },
        }
    }

    /// The edits that lead from a new collection to these details.
    pub fn edits(&self, collection: &Collection) -> impl Iterator<Item = Edit> {
        let id = collection.id;
        let partitions = self.partitions.values().filter(|partition| partition.name != DEFAULT_PARTITION);
        (partitions.map(move |partition| Edit::CreatePartition(id, partition.clone())))
            .chain(self.indexes.values().map(move |index| Edit::CreateIndex(id, index.clone())))
            .chain(
                (self.load.all == collection.needs_loading || !self.load.except.is_empty())
                    .then(|| Edit::Load(id, self.load.clone())),
            )
    }
}

impl Collection {
    /// How many columns it was created with.
    pub fn first_width(&self) -> usize {
        self.columns.len() - self.fills.len()
    }

    /// Gives rows that were written before some columns were added those columns too.
    pub fn widen(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = rows.columns().to_vec();
        let Some(fills) = columns.len().checked_sub(self.first_width()).and_then(|first| self.fills.get(first..))
        else {
            bail!(Damaged, "{self} has never had rows of {} columns", columns.len());
        };
        for fill in fills {
            columns.push(take(&fill.value()?, &UInt32Array::from_value(0, rows.num_rows()), None)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema().clone(), columns, &options)?)
    }

    /// Whether this definition is the one that it has, or one that it had before columns were added.
    pub(super) fn matches_any_revision(&self, definition: &Definition) -> bool {
        // A view's `*` stands for more once a column has been added to what it reads.
        if self.view().is_some() {
            return (&self.writer, self.shards, &self.connector)
                == (&definition.writer, definition.shards, &definition.connector);
        }
        let width = definition.columns.len();
        (self.first_width()..=self.columns.len()).contains(&width)
            && *definition == Definition { columns: self.columns[..width].to_vec(), ..self.definition.clone() }
    }

    /// The same, but that writes which were checked against it no longer commit.
    pub(super) fn next_revision(&self) -> Self {
        Self { revision: self.revision + 1, schema: OnceLock::new(), ..self.clone() }
    }

    pub(super) fn with_column(&self, column: Column, fill: Constant) -> Result<Self> {
        let fill = convert(&fill.value()?, &column)
            .map_err(|misfit| misfit.error.at("the rows that are there need a default"))?;
        let mut wider = self.next_revision();
        wider.definition.columns.push(column);
        wider.fills.push(Constant::new(fill)?);
        wider.check().map(|()| wider)
    }

    fn add_column(&self, column: &Column, fill: &Constant, if_exists: IfExists) -> Result<Option<Edit>> {
        if self.writer != Writer::Clients {
            bail!(Invalid, "{self} has the columns that its writer gives it; only what clients write can be altered");
        }
        match (self.columns.iter().find(|old| old.name == column.name), if_exists) {
            (None, _) => Ok(Some(Edit::Alter(Arc::new(self.with_column(column.clone(), fill.clone())?)))),
            (Some(_), IfExists::Keep) => Ok(None),
            (Some(old), IfExists::MustMatch) if old == column => Ok(None),
            (Some(old), _) => bail!(Exists, "{self} already has a column {}: {old}", quote(&old.name)),
        }
    }
}

impl Catalog {
    /// The edits for one alteration. What it creates takes `id`.
    pub(super) fn alter(&self, name: &str, alteration: &Alteration, id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        let collection = self.resolve(name)?;
        let edit = match alteration {
            Alteration::AddColumn(column, fill, if_exists) => collection.add_column(column, fill, *if_exists),
            Alteration::CreatePartition(name, if_exists) => {
                return self.create_partition(
                    collection,
                    Partition { id, name: name.clone(), created: tick },
                    *if_exists,
                );
            }
            Alteration::DropPartition { name, if_exists } => return self.drop_partition(collection, name, *if_exists),
            Alteration::CreateIndex(index, if_exists) => self.create_index(collection, index, *if_exists, id),
            Alteration::DropIndex { name, if_exists } => self.drop_index(collection, name, *if_exists),
            Alteration::Load { partitions, loaded } => self.load(collection, partitions, *loaded),
            Alteration::Steer(steer) => collection.steer(steer),
        };
        edit.map(Vec::from_iter)
    }
}
