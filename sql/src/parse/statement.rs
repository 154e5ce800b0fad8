//! A statement as it was parsed, and what a proxy must know of it before it is planned.

use std::fmt;

use datafusion::sql::sqlparser::ast::{self, ColumnDef, SqlOption, TableConstraint};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use ticklane_core::catalog::{
    CollectionKind, ConnectorOptions, DdlRequest, IfExists, IndexDefinition, MetadataField, Renamed,
};
use ticklane_core::schema::Column;
use ticklane_core::{Result, Timestamp, bail};

use super::cost::Cost;
use super::packed::PackedRows;
use super::tokens::syntax_error;
use crate::opaque::Opaque;
use crate::walk::clone_ast;

/// One parsed statement.
pub struct Statement {
    /// The line of its script on which it starts.
    pub line: u64,
    pub(crate) body: Opaque<Body>,
    pub(crate) cost: Cost,
    pub(super) parameter_count: usize,
}

impl fmt::Debug for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Statement").field("line", &self.line).finish_non_exhaustive()
    }
}

pub(crate) enum Body {
    /// A query, or the `EXPLAIN` of one.
    Query(Box<ast::Statement>),
    Create(Create),
    CreateAs(CreateAs),
    CreateView(CreateView),
    CreatePlainView(CreateView),
    Rename {
        name: String,
        what: Renamed,
    },
    CreateSink(CreateSink),
    /// `ALTER SOURCE … RESET [TO …]`.
    Reset {
        source: String,
        to: Option<String>,
    },
    Explain(Explain),
    /// DDL that needs no planning.
    Define(DdlRequest),
    /// `ALTER … RESUME` of a view or a sink.
    Resume {
        name: String,
        kind: CollectionKind,
    },
    /// `ALTER … BACKFILL FROM` of a view or a sink.
    Backfill {
        name: String,
        kind: CollectionKind,
        from: String,
    },
    AddColumn(AddColumn),
    CreateIndex(CreateIndex),
    Admin(AdminCommand),
    Insert(Insert),
    Mutate(Box<Mutate>),
    Show {
        what: Show,
        as_of: Option<Timestamp>,
    },
}

/// A statement that is not planned: the proxy takes it to the coordinator.
#[derive(Debug)]
pub enum AdminCommand {
    /// `FLUSH`, with the collection if it names one.
    Flush(Option<String>),
    /// `SHOW INDEXES` of a collection.
    Indexes(String),
    /// `SHOW SEGMENTS` of a collection.
    Segments(String),
    /// `ALLOCATE`, with how many.
    Allocate(AllocationKind, u32),
}

/// What the coordinator allocates. It never hands out a value twice.
#[derive(Clone, Copy, Debug)]
pub enum AllocationKind {
    /// Ids, as for generated keys.
    Ids,
    /// Timestamps from the oracle.
    Timestamps,
}

/// A `CREATE TABLE` or `CREATE STREAM`.
#[derive(Clone)]
pub(crate) struct Create {
    pub kind: CollectionKind,
    pub name: String,
    pub if_exists: IfExists,
    pub columns: Vec<ColumnDef>,
    pub constraints: Vec<TableConstraint>,
    pub options: Vec<SqlOption>,
    /// The options of its source, if it has one.
    pub source: Option<ConnectorOptions>,
    /// The columns, by index, that come from a record's metadata and not from its value.
    pub metadata: Vec<(usize, MetadataField)>,
}

impl Create {
    /// The expression of a column, if it is computed.
    pub fn computed_as(column: &ColumnDef) -> Option<&ast::Expr> {
        column.options.iter().find_map(|option| match &option.option {
            ast::ColumnOption::Generated { generation_expr, .. } => generation_expr.as_ref(),
            _ => None,
        })
    }
}

/// A `CREATE TABLE … AS`. If the table declares no columns, it gets those of the query.
pub(crate) struct CreateAs {
    pub table: Create,
    /// The names that it gives the query's columns, if any.
    pub column_names: Vec<String>,
    pub query: Box<ast::Query>,
}

pub(crate) struct CreateView {
    pub name: String,
    pub if_exists: IfExists,
    pub columns: Vec<String>,
    pub options: Vec<SqlOption>,
    pub query: Box<ast::Query>,
}

/// A `CREATE SINK`: a view whose changes go to a connector.
pub(crate) struct CreateSink {
    pub view: CreateView,
    pub connector_options: ConnectorOptions,
}

pub(crate) struct AddColumn {
    pub table: String,
    pub column: Box<ColumnDef>,
    pub if_exists: IfExists,
}

pub(crate) struct CreateIndex {
    pub table: String,
    pub index: IndexDefinition,
    pub if_exists: IfExists,
}

/// The `EXPLAIN` of a view.
pub(crate) enum Explain {
    Existing(String),
    New(CreateView),
}

pub(crate) struct Insert {
    pub name: String,
    pub columns: Vec<String>,
    pub partition: Option<String>,
    pub source: InsertSource,
}

pub(crate) enum InsertSource {
    Query(Box<ast::Query>),
    /// A plain `VALUES` list, in runs of rows.
    Packed(Vec<PackedRows>),
}

impl Insert {
    /// The rows, if the source is a plain `VALUES` list that has not been packed.
    pub fn values(&self) -> Option<&ast::Values> {
        let InsertSource::Query(query) = &self.source else { return None };
        let ast::Query { with: None, order_by: None, limit_clause: None, fetch: None, body, .. } = &**query else {
            return None;
        };
        if let ast::SetExpr::Values(values) = &**body { Some(values) } else { None }
    }
}

/// An `UPDATE`, or with no assignments a `DELETE`.
pub(crate) struct Mutate {
    pub name: String,
    pub alias: Option<String>,
    pub assignments: Vec<(String, ast::Expr)>,
    pub filter: Option<ast::Expr>,
    pub is_truncate: bool,
}

pub(crate) enum Show {
    /// The collections of these kinds, in one database or in all.
    Collections {
        kinds: &'static [CollectionKind],
        database: Option<String>,
    },
    Databases,
    Aliases,
    Sources,
    Sinks,
    Partitions(String),
    Columns(String),
    Create(String),
}

impl Statement {
    /// Whether it returns rows, and changes nothing.
    pub fn is_query(&self) -> bool {
        matches!(*self.body, Body::Query(_) | Body::Show { .. } | Body::Explain(_))
            || self.admin_command().is_some_and(|command| !matches!(command, AdminCommand::Flush(_)))
    }

    /// Its command for the coordinator, if it needs no planning.
    pub fn admin_command(&self) -> Option<&AdminCommand> {
        if let Body::Admin(command) = &*self.body { Some(command) } else { None }
    }

    /// The past timestamp whose catalog it is to be planned against, if it names one.
    pub fn as_of(&self) -> Option<Timestamp> {
        if let Body::Show { as_of, .. } = *self.body { as_of } else { None }
    }

    /// Whether it is a `CREATE DATABASE`.
    pub fn creates_database(&self) -> bool {
        matches!(*self.body, Body::Define(DdlRequest::CreateDatabase(..)))
    }

    /// The collection that it adds a column to, if it does.
    pub fn adds_column_to(&self) -> Option<&str> {
        if let Body::AddColumn(add) = &*self.body { Some(&add.table) } else { None }
    }

    /// The highest number of a parameter in it.
    pub fn parameter_count(&self) -> usize {
        self.parameter_count
    }

    /// Roughly the memory that its plan takes.
    pub fn plan_bytes(&self) -> usize {
        self.cost.plan_bytes
    }

    /// Whether planning it needs a snapshot.
    pub fn reads(&self) -> bool {
        matches!(&*self.body, Body::Query(_) | Body::CreateAs(_))
            || matches!(&*self.body, Body::Insert(insert @ Insert { source: InsertSource::Query(_), .. }) if insert.values().is_none())
    }

    /// The collection or plain view that it creates, if it does so without reading any rows.
    pub fn creates(&self) -> Option<&str> {
        match &*self.body {
            Body::Create(Create { name, .. })
            | Body::CreateView(CreateView { name, .. })
            | Body::CreatePlainView(CreateView { name, .. }) => Some(name),
            _ => None,
        }
    }

    /// The collection or sink that it creates, if it does.
    pub fn defines(&self) -> Option<&str> {
        if let Body::CreateSink(sink) = &*self.body { Some(&sink.view.name) } else { self.creates() }
    }

    /// The options of the source that it creates, if it declares no columns for the records' values.
    pub fn source_without_columns(&self) -> Option<&ConnectorOptions> {
        let Body::Create(create) = &*self.body else { return None };
        let computed = create.columns.iter().filter_map(Create::computed_as).count();
        create.source.as_ref().filter(|_| create.columns.len() == create.metadata.len() + computed)
    }

    /// A copy of a `CREATE TABLE` or `CREATE STREAM`, with these columns before its own.
    pub fn with_columns(&self, columns: &[Column]) -> Result<Self> {
        let Body::Create(create) = &*self.body else { bail!(Internal, "the statement has no columns") };
        let parse =
            |column: &Column| Parser::new(&GenericDialect).try_with_sql(&column.to_string())?.parse_column_def();
        let columns = columns.iter().map(parse).collect::<Result<Vec<_>, _>>().map_err(syntax_error)?;
        let mut create = clone_ast(create);
        for (index, _) in &mut create.metadata {
            *index += columns.len();
        }
        create.columns.splice(..0, columns);
        Ok(Self { body: Body::Create(create).into(), ..*self })
    }

    /// Whether it is a `CREATE VIEW`, materialized or not.
    pub fn creates_view(&self) -> bool {
        matches!(*self.body, Body::CreateView(_) | Body::CreatePlainView(_))
    }

    /// Whether it says that something is to exist, and reads no rows for that.
    pub fn is_definition(&self) -> bool {
        let creates = |request: &DdlRequest| request.clone().if_exists_mut().is_some();
        self.defines().is_some()
            || matches!(*self.body, Body::AddColumn(_) | Body::CreateIndex(_))
            || matches!(&*self.body, Body::Define(request) if creates(request))
    }

    /// Whether it is a `RENAME`.
    pub fn is_rename(&self) -> bool {
        matches!(*self.body, Body::Rename { .. })
    }

    /// Whether it is a `TRUNCATE`.
    pub fn is_truncate(&self) -> bool {
        matches!(&*self.body, Body::Mutate(mutate) if mutate.is_truncate)
    }

    /// Whether it is an `INSERT`.
    pub fn is_insert(&self) -> bool {
        matches!(*self.body, Body::Insert(_))
    }

    /// The collection that it writes to, if it does.
    pub fn writes(&self) -> Option<&str> {
        match &*self.body {
            Body::Insert(insert) => Some(&insert.name),
            Body::Mutate(mutate) => Some(&mutate.name),
            _ => None,
        }
    }

    /// A write's canonical text, which spacing and comments do not change. The rows of a request are not kept as text.
    pub fn write_text(&self) -> Option<String> {
        match &*self.body {
            Body::Insert(Insert { columns, partition, source: InsertSource::Query(source), .. }) => {
                let mut text = format!("insert {} {source}", columns.join(","));
                if let Some(partition) = partition {
                    text += &format!(" into {partition}");
                }
                Some(text)
            }
            Body::CreateAs(CreateAs { table, query, .. }) => Some(format!("create {} {query}", table.name)),
            Body::Mutate(mutate) => {
                let mut text = "mutate".to_owned();
                for (column, value) in &mutate.assignments {
                    text += &format!(" {column} = {value}");
                }
                if let Some(filter) = &mutate.filter {
                    text += &format!(" where {filter}");
                }
                Some(text)
            }
            _ => None,
        }
    }
}
