//! A collection: what its user defines, and what it is given when it is created.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use arrow_schema::SchemaRef;
use serde::{Deserialize, Serialize};

use super::{Connector, quote_name, split_name};
use crate::event_time::{EventTime, in_words};
use crate::expr::Constant;
use crate::message::Channel;
use crate::plan::View;
use crate::schema::{Column, Properties, Type, quote};
use crate::{Result, Timestamp, bail};

const NAME_BYTES_MAX: usize = 255;
const SHARDS_MAX: u16 = 1024;

/// Names one collection for good: a collection that is dropped and created again gets a new id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CollectionId(pub u64);

/// What a collection keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// The newest row for each key.
    Table,
    /// Nothing.
    Stream,
    /// What a query gives, or what a graph has written.
    View,
    /// Nothing: what its query gives goes to a topic. Its shards are its lanes.
    Sink,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Table => "table",
            Self::Stream => "stream",
            Self::View => "view",
            Self::Sink => "sink",
        })
    }
}

/// Who writes a collection. There is only ever one kind of writer, so its frontier is clear.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Writer {
    /// Clients and sources, through the log.
    Clients,
    /// The graph of this name.
    Graph(String),
    /// Ticklane itself.
    System,
    /// The dataflow that keeps this query.
    Query(Arc<View>),
}

/// A collection as its maker described it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Definition {
    /// Its full name, which starts with its database unless that is `default`.
    pub name: String,
    pub kind: Kind,
    pub columns: Vec<Column>,
    /// The numbers of the key's columns. With none, a row's place in its shard is its hidden key.
    pub key: Vec<usize>,
    /// Whether the proxy fills the key with ids.
    pub automatic_key: bool,
    pub shards: u16,
    pub writer: Writer,
    /// For a stream, when its rows happened.
    #[serde(default)]
    pub event_time: Option<EventTime>,
    /// Whether Milvus clients must load it before they read it, as they must what they have made.
    #[serde(default)]
    pub needs_loading: bool,
    #[serde(default)]
    pub properties: Properties,
    /// Its source, or for a sink its topic.
    #[serde(default)]
    pub connector: Option<Box<Connector>>,
}

impl Definition {
    /// A collection with no key, written by clients.
    pub fn new(name: impl Into<String>, kind: Kind, columns: Vec<Column>, shards: u16) -> Self {
        Self {
            name: name.into(),
            kind,
            columns,
            key: Vec::new(),
            automatic_key: false,
            shards,
            writer: Writer::Clients,
            event_time: None,
            needs_loading: false,
            properties: Properties::new(),
            connector: None,
        }
    }

    /// Makes the named columns the key, and so NOT NULL.
    pub fn keyed_by(mut self, names: &[impl AsRef<str>]) -> Result<Self> {
        for name in names {
            let column = crate::schema::find_column(&self.columns, name.as_ref())?;
            self.columns[column].nullable = false;
            self.key.push(column);
        }
        Ok(self)
    }

    /// Its plan, if SQL defines it.
    pub fn view(&self) -> Option<&View> {
        if let Writer::Query(view) = &self.writer { Some(view) } else { None }
    }

    /// Whether its query names `dead_letters`, as only a sink's may.
    pub fn reads_dead_letters(&self) -> bool {
        self.view().is_some_and(|view| view.inputs.contains(&CollectionId(0)))
    }

    /// Whether its changes are all additions.
    pub fn appends_only(&self) -> bool {
        match &self.writer {
            Writer::Clients | Writer::System => self.kind == Kind::Stream,
            Writer::Graph(_) => self.key.is_empty(),
            Writer::Query(view) => view.appends_only,
        }
    }

    /// Checks all that does not depend on what else exists.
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
        if self.kind == Kind::Stream && !self.key.is_empty() {
            bail!(Invalid, "a stream keeps nothing, so it has no key; create a table instead");
        }
        for (place, &number) in self.key.iter().enumerate() {
            let column = &self.columns[number];
            if !column.kind.can_be_key() {
                bail!(Invalid, "column {} is {}, which cannot be a key", quote(&column.name), column.kind);
            }
            if self.key[..place].contains(&number) {
                bail!(Invalid, "column {} is in the key twice", quote(&column.name));
            }
        }
        let holds_ids = |number: usize| matches!(self.columns[number].kind, Type::Int64 | Type::Text);
        if self.automatic_key && !matches!(self.key[..], [only] if holds_ids(only)) {
            bail!(Invalid, "an automatic key must be the whole primary key, and a BIGINT or TEXT");
        }
        if let Some(declared) = &self.event_time {
            if self.kind != Kind::Stream {
                bail!(Invalid, "only a stream has an event time, as any row of a table can still change");
            }
            let is_time =
                |column: &Column| matches!(column.kind, Type::Timestamp | Type::TimestampTz) && !column.nullable;
            if !self.columns.get(declared.column).is_some_and(is_time) {
                bail!(Invalid, "the event time must be a column of type TIMESTAMP or TIMESTAMPTZ");
            }
        }
        Ok(())
    }

    fn options(&self) -> Vec<String> {
        let mut options =
            vec![format!("{} = {}", if self.kind == Kind::Sink { "lanes" } else { "shards" }, self.shards)];
        let written = self.connector.iter().flat_map(|connector| &connector.options);
        options.extend(written.map(|(name, value)| format!("{} = '{}'", quote(name), value.replace('\'', "''"))));
        if let Some(EventTime { column, lateness, ahead }) = &self.event_time {
            options.push(format!("event_time = '{}'", self.columns[*column].name.replace('\'', "''")));
            options.extend(
                [("lateness", lateness), ("ahead", ahead)]
                    .map(|(name, time)| format!("{name} = '{}'", in_words(*time))),
            );
        }
        if let Some(view) = self.view() {
            options.extend(view.source.emits_on_close.then(|| "emit = 'on_close'".to_owned()));
            options.extend(view.source.retention.map(|time| format!("retention = '{}'", in_words(time))));
        }
        options
    }

    fn clauses(&self) -> Vec<String> {
        let mut clauses: Vec<_> = self.columns.iter().map(Column::to_string).collect();
        for (number, what) in self.connector.iter().flat_map(|connector| &connector.metadata) {
            clauses[*number] += &format!(" METADATA FROM '{what}'");
        }
        if let (true, [key]) = (self.automatic_key, &self.key[..]) {
            clauses[*key] += " GENERATED BY DEFAULT AS IDENTITY";
        }
        if !self.key.is_empty() {
            let key: Vec<_> = self.key.iter().map(|&number| quote(&self.columns[number].name)).collect();
            clauses.push(format!("PRIMARY KEY ({})", key.join(", ")));
        }
        clauses
    }

    /// The lines that only this definition has, marked `-`, and those that only `new` has, marked `+`.
    pub fn difference(&self, new: &Self) -> String {
        let lines = |of: &Self| {
            let query = Vec::from_iter(of.view().map(|view| view.source.text.clone()));
            [vec![of.kind.to_string()], of.clauses(), of.options(), query].concat()
        };
        let (old_lines, new_lines) = (lines(self), lines(new));
        let removed = old_lines.iter().filter(|line| !new_lines.contains(line)).map(|line| format!("\n  - {line}"));
        let added = new_lines.iter().filter(|line| !old_lines.contains(line)).map(|line| format!("\n  + {line}"));
        let changed: String = removed.chain(added).collect();
        if changed.is_empty() { format!("\n  - {self}\n  + {new}") } else { changed }
    }
}

/// The statement that creates it.
impl fmt::Display for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, options) = (quote_name(&self.name), self.options().join(", "));
        let Some(view) = self.view() else {
            let kind = self.kind.to_string().to_uppercase();
            return write!(f, "CREATE {kind} {name} ({}) WITH ({options})", self.clauses().join(", "));
        };
        if self.kind == Kind::Sink {
            return write!(f, "CREATE SINK {name} AS {} WITH ({options})", view.source.text);
        }
        let names: Vec<_> = view.source.names.iter().map(|name| quote(name)).collect();
        let names = if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) };
        write!(f, "CREATE MATERIALIZED VIEW {name}{names} WITH ({options}) AS {}", view.source.text)
    }
}

pub fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) {
        bail!(Invalid, "the name {name:?} must have 1 to {NAME_BYTES_MAX} bytes and no control characters");
    }
    Ok(())
}

/// A collection that exists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Collection {
    /// Its id.
    pub id: CollectionId,
    /// How it was described.
    pub definition: Definition,
    /// Its first shard's place in the pool of channels; the others follow in turn.
    pub home: u16,
    /// The tick that created it.
    pub created: Timestamp,
    /// Rises when a column is added or a partition dropped. A write commits only under the one that it was checked against.
    pub revision: u32,
    /// For each column that has been added, its value in the rows from before.
    pub(super) fills: Vec<Constant>,
    pub(super) partition_column: Option<usize>,
    #[serde(skip)]
    pub(super) schema: OnceLock<SchemaRef>,
}

impl Collection {
    pub fn new(id: CollectionId, definition: Definition, home: u16, created: Timestamp) -> Self {
        let (revision, fills, partition_column, schema) = Default::default();
        Self { id, definition, home, created, revision, fills, partition_column, schema }
    }

    /// A collection that does not exist yet, to check rows against.
    pub fn draft(definition: Definition) -> Result<Self> {
        definition.check()?;
        Ok(Self::new(CollectionId(u64::MAX), definition, u16::MAX, Timestamp::MIN))
    }

    /// The Arrow schema of its rows.
    pub fn schema(&self) -> &SchemaRef {
        self.schema.get_or_init(|| Column::to_arrow(&self.columns))
    }

    /// The channel that carries a shard, in a pool of `channels`.
    pub fn channel(&self, shard: usize, channels: u16) -> Channel {
        Channel::Data(self.lane(shard, channels) as u16)
    }

    pub fn lane(&self, shard: usize, channels: u16) -> usize {
        (usize::from(self.home) + shard) % usize::from(channels)
    }

    pub(super) fn readings(&self) -> impl Iterator<Item = (CollectionId, CollectionId)> {
        self.view().into_iter().flat_map(|view| &view.inputs).map(|&input| (input, self.id))
    }

    /// Fails unless clients may write to it.
    pub fn check_writable(&self) -> Result<()> {
        match &self.writer {
            Writer::Clients => Ok(()),
            Writer::Graph(graph) => bail!(Invalid, "{self} is written by graph {}, and by nobody else", quote(graph)),
            Writer::System => bail!(Invalid, "{self} is written by Ticklane, and by nobody else"),
            Writer::Query(_) => bail!(Invalid, "{self} follows its query; write to what that reads"),
        }
    }
}

impl Deref for Collection {
    type Target = Definition;

    fn deref(&self) -> &Definition {
        &self.definition
    }
}

impl fmt::Display for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, quote_name(&self.name))
    }
}
