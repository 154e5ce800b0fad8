//! Plans changes to a collection that exists: to its columns, partitions, indexes, load state and connector.

use std::sync::Arc;

use arrow_array::{StringArray, new_null_array};

use super::request::{Alteration, IfExists};
use super::watermarks;
use crate::catalog::{
    Catalog, Collection, CollectionId, CollectionKind, DEFAULT_PARTITION, Edit, Index, IndexDefinition, LoadState,
    PARTITION_COLUMN, Partition, SourceCommand, WrittenBy, check_name,
};
use crate::expr::Constant;
use crate::schema::{Column, Type, quote};
use crate::{Result, Timestamp, bail};

const PARTITIONS_MAX: usize = 4096;

impl Catalog {
    /// Returns the edits for one alteration. A partition or index that it creates gets `id`.
    pub(super) fn plan_alter(
        &self,
        name: &str,
        alteration: &Alteration,
        id: u64,
        tick: Timestamp,
    ) -> Result<Vec<Edit>> {
        let collection = self.resolve(name)?;
        match alteration {
            Alteration::AddColumn(column, value, if_exists) => plan_add_column(collection, column, value, *if_exists),
            Alteration::CreatePartition(name, if_exists) => {
                let partition = Partition { id, name: name.clone(), created: tick };
                self.plan_create_partition(collection, partition, *if_exists)
            }
            Alteration::DropPartition { name, if_exists } => self.plan_drop_partition(collection, name, *if_exists),
            Alteration::CreateIndex(index, if_exists) => self.plan_create_index(collection, index, *if_exists, id),
            Alteration::DropIndex { name, if_exists } => self.plan_drop_index(collection, name, *if_exists),
            Alteration::Load { partitions, loaded } => self.plan_load(collection, partitions, *loaded),
            Alteration::Source(SourceCommand::Reset { .. })
                if let Some((hidden, _)) = self.histories().find(|(_, history)| history.stream == collection.id) =>
            {
                bail!(Invalid, "the source of {collection} cannot be reset until {hidden} has reached it")
            }
            Alteration::Source(command) => plan_source_command(collection, command),
            Alteration::SetWatermarkOptions(options) => watermarks::plan_set_options(collection, options),
            Alteration::ResetWatermark => watermarks::plan_reset(collection),
        }
    }

    /// Adds columns to the outputs of graphs.
    pub(super) fn plan_wider_outputs(&self, add_columns: &[(CollectionId, Vec<Column>)]) -> Result<Vec<Edit>> {
        let mut edits = Vec::new();
        for (id, columns) in add_columns {
            let Some(mut output) = self.by_id(*id).map(|output| Collection::clone(output)) else { continue };
            for column in columns {
                let null = Constant::new(new_null_array(&column.data_type.to_arrow(), 1))?;
                output = output.with_column(column.clone(), &null)?;
            }
            edits.push(Edit::Alter(Arc::new(output)));
        }
        Ok(edits)
    }

    fn plan_create_partition(&self, table: &Collection, new: Partition, if_exists: IfExists) -> Result<Vec<Edit>> {
        check_name(&new.name)?;
        table.check_writable()?;
        if table.kind != CollectionKind::Table {
            bail!(Invalid, "only a table has partitions, and {table} is not a table");
        }
        if self.partition(table, &new.name).is_ok() {
            if if_exists == IfExists::Fail {
                bail!(Exists, "{table} already has partition {}", quote(&new.name));
            }
            return Ok(Vec::new());
        }
        if self.partitions(table).count() >= PARTITIONS_MAX {
            bail!(Invalid, "{table} has {PARTITIONS_MAX} partitions, which is the most; drop one first");
        }
        let mut edits = Vec::new();
        if table.partition_column.is_none() {
            let default = Some(format!("'{DEFAULT_PARTITION}'"));
            let column = Column { default, ..Column::new(PARTITION_COLUMN, Type::Text, false) };
            let value = Constant::new(Arc::new(StringArray::from(vec![DEFAULT_PARTITION])))?;
            let mut altered =
                table.with_column(column, &value).map_err(|error| error.at("the table cannot be partitioned"))?;
            altered.partition_column = Some(table.columns.len());
            edits.push(Edit::Alter(Arc::new(altered)));
        }
        edits.push(Edit::CreatePartition(table.id, new));
        Ok(edits)
    }

    fn plan_drop_partition(&self, table: &Collection, name: &str, if_exists: bool) -> Result<Vec<Edit>> {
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

    fn plan_create_index(
        &self,
        collection: &Collection,
        new: &IndexDefinition,
        if_exists: IfExists,
        id: u64,
    ) -> Result<Vec<Edit>> {
        let new = new.resolve(collection, id)?;
        let Some(old) = self.indexes(collection.id).find(|old| old.name == new.name || old.column == new.column) else {
            return Ok(vec![Edit::CreateIndex(collection.id, new)]);
        };
        match if_exists {
            IfExists::Keep if old.name == new.name => Ok(Vec::new()),
            IfExists::MustMatch if *old == (Index { id: old.id, ..new }) => Ok(Vec::new()),
            _ => bail!(
                Exists,
                "{collection} already has index {} on column {}; drop that first",
                quote(&old.name),
                quote(&collection.columns[old.column].name)
            ),
        }
    }

    fn plan_drop_index(&self, collection: &Collection, name: &str, if_exists: bool) -> Result<Vec<Edit>> {
        match self.indexes(collection.id).find(|index| index.name == name) {
            Some(index) => Ok(vec![Edit::DropIndex { collection: collection.id, id: index.id }]),
            None if if_exists => Ok(Vec::new()),
            None => bail!(NotFound, "{collection} has no index {}; SHOW INDEXES lists those that it has", quote(name)),
        }
    }

    /// Loads or releases the named partitions, or the whole collection if none is named.
    fn plan_load(&self, collection: &Collection, names: &[String], is_loaded: bool) -> Result<Vec<Edit>> {
        let Some(old) = self.load_state(collection) else { return Ok(Vec::new()) };
        let mut new = if names.is_empty() { LoadState::uniform(is_loaded) } else { old.clone() };
        for name in names {
            new.set_loaded(self.partition(collection, name)?.id, is_loaded);
        }
        // Releasing the last partition releases the collection, so partitions that are created later are not loaded.
        if new.all && !self.partitions(collection).any(|partition| new.is_loaded(partition.id)) {
            new = LoadState::uniform(false);
        }
        Ok(if new == *old { Vec::new() } else { vec![Edit::Load(collection.id, new)] })
    }
}

fn plan_add_column(
    collection: &Collection,
    column: &Column,
    value: &Constant,
    if_exists: IfExists,
) -> Result<Vec<Edit>> {
    if collection.writer != WrittenBy::Clients {
        bail!(
            Invalid,
            "{collection} gets its columns from its query or graph, or from Ticklane; only what clients write can be altered"
        );
    }
    let Some(old) = collection.columns.iter().find(|old| old.name == column.name) else {
        return Ok(vec![Edit::Alter(Arc::new(collection.with_column(column.clone(), value)?))]);
    };
    match if_exists {
        IfExists::Keep => Ok(Vec::new()),
        IfExists::MustMatch if old == column => Ok(Vec::new()),
        _ => bail!(Exists, "{collection} already has a column {}: {old}", quote(&old.name)),
    }
}

fn plan_source_command(collection: &Collection, command: &SourceCommand) -> Result<Vec<Edit>> {
    let mut altered = collection.next_revision();
    let Some(connector) = &mut altered.definition.connector else {
        bail!(Invalid, "{collection} has no source; SHOW SOURCES lists those that have");
    };
    let suits_sinks = matches!(command, SourceCommand::AddPartitions { .. } | SourceCommand::SetProgressTopic(_));
    if collection.kind == CollectionKind::Sink && !suits_sinks {
        bail!(Invalid, "{collection} is not a source; SHOW SOURCES lists the sources");
    }
    if matches!(command, SourceCommand::SkipLost) {
        let Some(in_place) = &mut connector.in_place else {
            bail!(Invalid, "the rows of {collection} are in Ticklane's log, so no replay needs its topic");
        };
        in_place.skips_lost_before = altered.revision;
        return Ok(vec![Edit::Alter(Arc::new(altered))]);
    }
    let old_state = connector.state.clone();
    connector.state.apply(command, altered.revision);
    // A resume always makes a new revision, so that a source which has stopped on an error tries again.
    if connector.state == old_state && !matches!(command, SourceCommand::Resume) {
        return Ok(Vec::new());
    }
    Ok(vec![Edit::Alter(Arc::new(altered))])
}
