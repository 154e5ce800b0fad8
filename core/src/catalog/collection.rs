//! A collection that exists: its definition, and what the catalog has assigned to it.
//!
//! Columns are only ever added, at the end, so whatever was logged about the old ones stays true.

use std::fmt;
use std::ops::Deref;
use std::sync::OnceLock;

use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow_schema::SchemaRef;
use arrow_select::take::take;
use serde::{Deserialize, Serialize};

use super::computed::ColumnComputer;
use super::connector::{Connector, InPlace};
use super::definition::{CollectionKind, Definition, WrittenBy};
use super::hidden::{Hidden, History};
use super::names::quote_name;
use crate::expr::{Compiler, Constant};
use crate::ids::{Channel, CollectionId, SourceId};
use crate::schema::{Column, ConversionError, conform, convert, quote};
use crate::{Result, Timestamp, bail};

/// A table, stream, view or sink in the catalog. It dereferences to its definition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Collection {
    /// Its id.
    pub id: CollectionId,
    /// Its definition, including any columns that have been added.
    pub definition: Definition,
    /// The data channel of its first shard, modulo the number of channels. The other shards follow round-robin, and
    /// are assigned to workers from the same number on.
    #[serde(rename = "home")]
    pub first_channel: u16,
    /// The tick that created it.
    pub created: Timestamp,
    /// Increases when a column is added, a name changes, a partition is dropped, or its connector's state, projection or
    /// event time changes. A write commits only under the revision that it was validated against.
    pub revision: u32,
    /// For each column that has been added, its value in the older rows.
    #[serde(rename = "fills")]
    added_column_values: Vec<Constant>,
    /// The index of the column that names each row's partition.
    pub(super) partition_column: Option<usize>,
    /// Set if Ticklane has made it, to replace or backfill something.
    #[serde(default)]
    pub hidden: Option<Hidden>,
    /// The last views whose state or rows it has taken. A replay must finish their ticks, although they are dropped.
    #[serde(default)]
    pub predecessors: Vec<CollectionId>,
    #[serde(skip)]
    schema: OnceLock<SchemaRef>,
}

impl Collection {
    /// The first revision of a collection.
    pub fn new(id: CollectionId, definition: Definition, first_channel: u16, created: Timestamp) -> Self {
        Self {
            id,
            definition,
            first_channel,
            created,
            revision: 0,
            added_column_values: Vec::new(),
            partition_column: None,
            hidden: None,
            predecessors: Vec::new(),
            schema: OnceLock::new(),
        }
    }

    /// A collection that does not exist yet, to validate rows against.
    pub fn draft(definition: Definition) -> Result<Self> {
        definition.check()?;
        Ok(Self::new(CollectionId(u64::MAX), definition, u16::MAX, Timestamp::MIN))
    }

    /// The Arrow schema of its rows.
    #[inline]
    pub fn schema(&self) -> &SchemaRef {
        self.schema.get_or_init(|| Column::to_arrow(&self.columns))
    }

    /// The channel that carries a shard, in a pool of `channels`.
    pub fn channel(&self, shard: usize, channels: u16) -> Channel {
        Channel::Data(((usize::from(self.first_channel) + shard) % usize::from(channels)) as u16)
    }

    /// The index of the column that names each row's partition, if the table has ever had more than one.
    pub fn partition_column(&self) -> Option<usize> {
        self.partition_column
    }

    /// The view or sink of which it is a new version.
    pub fn replaces(&self) -> Option<CollectionId> {
        if let Some(Hidden::NewVersion(version, _)) = &self.hidden { Some(version.of) } else { None }
    }

    /// Set if it is the hidden stream of a backfill.
    #[inline]
    pub fn history(&self) -> Option<&History> {
        if let Some(Hidden::History(history)) = &self.hidden { Some(history) } else { None }
    }

    /// Fails if Ticklane has made it for a replacement or a backfill.
    pub fn check_not_hidden(&self) -> Result<()> {
        if self.hidden.is_some() {
            bail!(Invalid, "{self} belongs to a replacement or a backfill, and goes when that ends or is cancelled");
        }
        Ok(())
    }

    /// Its connector, if a topic fills it.
    pub fn source(&self) -> Option<&Connector> {
        self.connector.as_deref().filter(|_| self.kind != CollectionKind::Sink)
    }

    /// Set if its source is read in place.
    pub fn in_place(&self) -> Option<&InPlace> {
        self.source()?.in_place.as_ref()
    }

    /// The id under which the position of a partition of its topic is tracked.
    ///
    /// The position is 0 at the partition's start offset, and afterwards one above the next offset to read.
    pub fn source_id(&self, partition: u32) -> SourceId {
        self.partition_id("topic", partition)
    }

    /// The id of the position that is the time up to which a partition has been read, in Unix milliseconds.
    pub fn read_time_id(&self, partition: u32) -> SourceId {
        self.partition_id("read time", partition)
    }

    /// The id changes when the partition is reset, so that its position is 0 again.
    fn partition_id(&self, what: &str, partition: u32) -> SourceId {
        let start = self.source().and_then(|source| source.state.start_offsets.get(partition as usize));
        let name = format!("{what} {}", start.map_or(0, |start| start.revision));
        SourceId::Named { collection: self.id, name, partition }
    }

    /// Fails if the collection is a sink.
    pub fn check_readable(&self) -> Result<()> {
        if self.kind == CollectionKind::Sink {
            bail!(Invalid, "{self} only writes to its topic; to read its rows too, make a view and a sink from that");
        }
        Ok(())
    }

    /// Fails unless clients may write to the collection.
    pub fn check_writable(&self) -> Result<()> {
        self.check_not_hidden()?;
        match &self.writer {
            WrittenBy::Clients => Ok(()),
            WrittenBy::Graph(graph) => {
                bail!(Invalid, "{self} is written by graph {}, and by nobody else", quote(graph))
            }
            WrittenBy::System => bail!(Invalid, "{self} is written by Ticklane, and by nobody else"),
            WrittenBy::Query(_) => bail!(Invalid, "{self} follows its query; write to what that reads"),
        }
    }

    /// Arranges the rows of a write as its columns, as [`conform`] does, and computes those that are computed.
    pub fn conform(
        &self,
        rows: &RecordBatch,
        compiler: Option<&dyn Compiler>,
        missing: impl FnMut(usize) -> Result<Option<ArrayRef>>,
    ) -> Result<RecordBatch, ConversionError> {
        match compiler.filter(|_| !self.computed.is_empty()) {
            Some(compiler) => ColumnComputer::new(&self.columns, &self.computed, compiler)?.conform(rows, missing),
            None => conform(rows, &self.columns, self.schema(), missing),
        }
    }

    /// A copy without the columns that were added after it had `count`.
    pub fn with_first_columns(&self, count: usize) -> Self {
        let mut narrower = Self { schema: OnceLock::new(), ..self.clone() };
        narrower.added_column_values.truncate(count.saturating_sub(self.original_column_count()));
        narrower.definition.columns.truncate(self.original_column_count().max(count));
        narrower.partition_column.take_if(|column| *column >= count);
        narrower
    }

    /// How many columns it was created with.
    pub fn original_column_count(&self) -> usize {
        self.columns.len() - self.added_column_values.len()
    }

    /// Extends rows from an earlier revision with the columns that have been added since.
    pub fn fill_added_columns(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        self.fill_added_columns_with(rows, |column| self.added_column(column, rows.num_rows()))
    }

    /// The value that older rows have in an added column, repeated `rows` times.
    pub fn added_column(&self, column: usize, rows: usize) -> Result<ArrayRef> {
        let value = self.added_column_values[column - self.original_column_count()].value()?;
        Ok(take(&value, &UInt32Array::from_value(0, rows), None)?)
    }

    /// Appends the columns that `rows` lack. `values` makes each from its index.
    pub fn fill_added_columns_with(
        &self,
        rows: &RecordBatch,
        values: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let mut columns = rows.columns().to_vec();
        if !(self.original_column_count()..=self.columns.len()).contains(&columns.len()) {
            bail!(Damaged, "{self} has never had rows of {} columns", columns.len());
        }
        for missing in columns.len()..self.columns.len() {
            columns.push(values(missing)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema().clone(), columns, &options)?)
    }

    /// Whether `definition` is the current one, or one from before columns were added or options were set.
    pub(super) fn matches_any_revision(&self, definition: &Definition) -> bool {
        // A view's columns are not compared: its `*` expands to more once one of its inputs has gained a column.
        if self.view().is_some() {
            return self.writer == definition.writer
                && self.shards == definition.shards
                && self.connector == definition.connector;
        }
        // `ticklane apply` adds a column at the end, wherever the script has it.
        let has_same_lines = || self.changed_lines(definition) == (Vec::new(), Vec::new());
        if !self.added_column_values.is_empty() && self.properties == definition.properties && has_same_lines() {
            return true;
        }
        let width = definition.columns.len();
        let created_with = self.event_time.as_ref().and_then(|it| it.state.created_with.as_deref());
        let event_time = created_with.filter(|&it| Some(it) == definition.event_time.as_ref());
        let event_time = event_time.or(self.event_time.as_ref()).cloned();
        (self.original_column_count()..=self.columns.len()).contains(&width)
            && *definition
                == Definition { columns: self.columns[..width].to_vec(), event_time, ..self.definition.clone() }
    }

    /// A copy with the next revision, under which writes that were validated against this one no longer commit.
    pub(super) fn next_revision(&self) -> Self {
        Self { revision: self.revision + 1, schema: OnceLock::new(), ..self.clone() }
    }

    /// The next revision, with one more column. The existing rows get `value` in it.
    pub(super) fn with_column(&self, column: Column, value: &Constant) -> Result<Self> {
        let value = convert(&value.value()?, &column)
            .map_err(|failure| failure.error.at("the rows that are there need a default"))?;
        let mut altered = self.next_revision();
        altered.definition.columns.push(column);
        altered.added_column_values.push(Constant::new(value)?);
        altered.check()?;
        Ok(altered)
    }
}

impl Deref for Collection {
    type Target = Definition;

    #[inline]
    fn deref(&self) -> &Definition {
        &self.definition
    }
}

impl fmt::Display for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, quote_name(&self.name))
    }
}
