//! A collection as its user defines it, the rules for a valid definition, and the SQL that creates it.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::computed::ComputedColumn;
use super::connector::Connector;
use super::names::{check_name, quote_name, split_name};
use crate::event_time::{EventTime, format_interval};
use crate::ids::CollectionId;
use crate::plan::ViewPlan;
use crate::schema::{Column, Properties, Type, find_column, quote};
use crate::{Result, bail};

const SHARDS_MAX: u16 = 1024;

/// The kind of a collection, which decides what it stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CollectionKind {
    /// Stores the newest row for each key.
    Table,
    /// Stores no rows.
    Stream,
    /// Stores the result of a query, or the output of a graph.
    View,
    /// Stores no rows: the result of its query goes to its connector. Its shards are its lanes.
    Sink,
}

impl fmt::Display for CollectionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Table => "table",
            Self::Stream => "stream",
            Self::View => "view",
            Self::Sink => "sink",
        })
    }
}

/// Who writes a collection. It has only one kind of writer, so its frontier is well defined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WrittenBy {
    /// Clients and sources, through the log.
    Clients,
    /// The graph of this name.
    Graph(String),
    /// Ticklane itself.
    System,
    /// The dataflow that maintains this query.
    Query(Arc<ViewPlan>),
}

/// A collection as its user defined it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// Its full name, which starts with its database unless that is `default`.
    pub name: String,
    /// Whether it is a table, stream, view or sink.
    pub kind: CollectionKind,
    /// Its columns.
    pub columns: Vec<Column>,
    /// The indexes of the key's columns. With none, a row's id in its shard is its hidden key.
    pub key: Vec<usize>,
    /// Whether the proxy generates the key's values.
    pub automatic_key: bool,
    /// The number of shards.
    pub shards: u16,
    /// Who writes it.
    pub writer: WrittenBy,
    /// For a stream, or a graph's output that only grows, its event time.
    #[serde(default)]
    pub event_time: Option<EventTime>,
    /// Whether Milvus clients must load it before they read it. That is so for the collections that they create.
    #[serde(default)]
    pub needs_loading: bool,
    /// The properties that clients have given it.
    #[serde(default)]
    pub properties: Properties,
    /// Its source, or for a sink its topic.
    #[serde(default)]
    pub connector: Option<Box<Connector>>,
    /// Its columns that are computed from the others.
    #[serde(default)]
    pub computed: Vec<ComputedColumn>,
}

impl Definition {
    /// A collection with no key, written by clients.
    pub fn new(name: impl Into<String>, kind: CollectionKind, columns: Vec<Column>, shards: u16) -> Self {
        Self {
            name: name.into(),
            kind,
            columns,
            key: Vec::new(),
            automatic_key: false,
            shards,
            writer: WrittenBy::Clients,
            event_time: None,
            needs_loading: false,
            properties: Properties::new(),
            connector: None,
            computed: Vec::new(),
        }
    }

    /// Makes the named columns the key, and so NOT NULL.
    pub fn keyed_by(mut self, names: &[impl AsRef<str>]) -> Result<Self> {
        for name in names {
            let column = find_column(&self.columns, name.as_ref())?;
            self.columns[column].nullable = false;
            self.key.push(column);
        }
        Ok(self)
    }

    /// Its plan, if SQL defines it.
    pub fn view(&self) -> Option<&ViewPlan> {
        if let WrittenBy::Query(view) = &self.writer { Some(view) } else { None }
    }

    /// Whether the column with this index is computed.
    pub fn is_computed(&self, column: usize) -> bool {
        self.computed.iter().any(|computed| computed.column == column)
    }

    /// Whether its query names `dead_letters`, as only a sink's may.
    pub fn reads_dead_letters(&self) -> bool {
        self.view().is_some_and(|view| view.inputs.contains(&CollectionId::DEAD_LETTERS))
    }

    /// Whether the collection never retracts a row.
    pub fn appends_only(&self) -> bool {
        match &self.writer {
            WrittenBy::Clients | WrittenBy::System => self.kind == CollectionKind::Stream,
            WrittenBy::Graph(_) => self.key.is_empty(),
            WrittenBy::Query(view) => view.appends_only,
        }
    }

    /// Validates everything that does not depend on the rest of the catalog.
    pub fn check(&self) -> Result<()> {
        check_name(split_name(&self.name).1)?;
        if self.columns.is_empty() {
            bail!(Invalid, "a {} needs at least one column", self.kind);
        }
        if !(1..=SHARDS_MAX).contains(&self.shards) {
            bail!(Invalid, "shards must be from 1 to {SHARDS_MAX}, not {}", self.shards);
        }
        let mut names = BTreeSet::new();
        for column in &self.columns {
            check_name(&column.name)?;
            if !names.insert(&column.name) {
                bail!(Invalid, "column {} is named twice", quote(&column.name));
            }
        }
        self.check_key()?;
        self.check_event_time()
    }

    fn check_key(&self) -> Result<()> {
        if self.kind == CollectionKind::Stream && !self.key.is_empty() {
            bail!(Invalid, "a stream keeps nothing, so it has no key; create a table instead");
        }
        for (position, &index) in self.key.iter().enumerate() {
            let column = &self.columns[index];
            if !column.data_type.can_be_key() {
                bail!(Invalid, "column {} is {}, which cannot be a key", quote(&column.name), column.data_type);
            }
            if self.is_computed(index) {
                bail!(Invalid, "column {} is computed, and so cannot be in the key", quote(&column.name));
            }
            if self.key[..position].contains(&index) {
                bail!(Invalid, "column {} is in the key twice", quote(&column.name));
            }
        }
        let holds_ids = |index: usize| matches!(self.columns[index].data_type, Type::Int64 | Type::Text);
        if self.automatic_key && !matches!(self.key[..], [only] if holds_ids(only)) {
            bail!(Invalid, "an automatic key must be the whole primary key, and a BIGINT or TEXT");
        }
        Ok(())
    }

    fn check_event_time(&self) -> Result<()> {
        let Some(event_time) = &self.event_time else { return Ok(()) };
        if !self.appends_only() {
            bail!(
                Invalid,
                "only a stream has an event time, as any row of a table can still change; write CREATE STREAM"
            );
        }
        let is_time =
            |column: &Column| matches!(column.data_type, Type::Timestamp | Type::TimestampTz) && !column.nullable;
        if !self.columns.get(event_time.column).is_some_and(is_time) {
            bail!(Invalid, "the event time must be a column of type TIMESTAMP or TIMESTAMPTZ");
        }
        if event_time.idle_timeout.is_some() && self.connector.is_none() {
            bail!(Invalid, "idle_timeout is for the partitions of a Kafka source; without one, see advance_after");
        }
        if event_time.advance_after.is_some_and(|after| after.is_zero()) {
            bail!(Invalid, "advance_after must be longer than 0 seconds; to turn it off, write 'never'");
        }
        Ok(())
    }

    /// The items of the `WITH` clause.
    fn options(&self) -> Vec<String> {
        let option = |name: &str, value: &str| format!("{name} = '{}'", value.replace('\'', "''"));
        let shards_name = if self.kind == CollectionKind::Sink { "lanes" } else { "shards" };
        let mut options = vec![format!("{shards_name} = {}", self.shards)];
        if let Some(connector) = &self.connector {
            options.extend(connector.options.iter().map(|(name, value)| option(&quote(name), value)));
        }
        if let Some(EventTime { column, lateness, ahead, idle_timeout, advance_after, .. }) = self.event_time {
            options.push(option("event_time", &self.columns[column].name));
            options.push(option("lateness", &format_interval(lateness)));
            options.extend((ahead < Duration::MAX).then(|| option("ahead", &format_interval(ahead))));
            options.extend(idle_timeout.map(|timeout| option("idle_timeout", &format_interval(timeout))));
            options.extend(advance_after.map(|after| option("advance_after", &format_interval(after))));
        }
        if let Some(view) = self.view() {
            if view.definition.emits_on_close {
                options.push(option("emit", "on_close"));
            }
            if let Some(retention) = view.definition.retention {
                options.push(option("retention", &format_interval(retention)));
            }
            if let Some(rounds) = view.definition.rounds_max {
                options.push(format!("rounds_max = {rounds}"));
            }
        }
        options
    }

    /// The column definitions and the primary key, in SQL.
    fn clauses(&self) -> Vec<String> {
        let mut clauses: Vec<_> = self.columns.iter().map(Column::to_string).collect();
        for (index, field) in self.connector.iter().flat_map(|connector| &connector.metadata) {
            clauses[*index] += &format!(" METADATA FROM '{field}'");
        }
        for ComputedColumn { column, text, .. } in &self.computed {
            clauses[*column] += &format!(" GENERATED ALWAYS AS ({text})");
        }
        if self.automatic_key
            && let [key] = self.key[..]
        {
            clauses[key] += " GENERATED BY DEFAULT AS IDENTITY";
        }
        if !self.key.is_empty() {
            let key: Vec<_> = self.key.iter().map(|&index| quote(&self.columns[index].name)).collect();
            clauses.push(format!("PRIMARY KEY ({})", key.join(", ")));
        }
        clauses
    }

    /// The clauses and options that only this definition has, and those that only `new` has.
    pub fn changed_lines(&self, new: &Self) -> (Vec<String>, Vec<String>) {
        let lines = |definition: &Self| {
            let mut lines = vec![definition.kind.to_string()];
            lines.extend(definition.clauses());
            lines.extend(definition.options());
            lines.extend(definition.view().map(|view| view.definition.text.clone()));
            lines
        };
        let old_lines = lines(self);
        let new_lines = lines(new);
        let only =
            |these: &[String], others: &[String]| these.iter().filter(|it| !others.contains(it)).cloned().collect();
        (only(&old_lines, &new_lines), only(&new_lines, &old_lines))
    }

    /// The same as text, marked `-` and `+`.
    pub fn diff(&self, new: &Self) -> String {
        let (removed, added) = self.changed_lines(new);
        let removed = removed.iter().map(|line| format!("\n  - {line}"));
        let changed: String = removed.chain(added.iter().map(|line| format!("\n  + {line}"))).collect();
        if changed.is_empty() { format!("\n  - {self}\n  + {new}") } else { changed }
    }
}

/// The SQL statement that creates the collection.
impl fmt::Display for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = quote_name(&self.name);
        let options = self.options().join(", ");
        let Some(view) = self.view() else {
            let kind = self.kind.to_string().to_uppercase();
            return write!(f, "CREATE {kind} {name} ({}) WITH ({options})", self.clauses().join(", "));
        };
        if self.kind == CollectionKind::Sink {
            return write!(f, "CREATE SINK {name} AS {} WITH ({options})", view.definition.text);
        }
        let names: Vec<_> = view.definition.column_names.iter().map(|name| quote(name)).collect();
        let names = if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) };
        write!(f, "CREATE MATERIALIZED VIEW {name}{names} WITH ({options}) AS {}", view.definition.text)
    }
}
