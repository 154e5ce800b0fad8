//! A statement as it was parsed, and what a proxy must know of it before it is planned.

use datafusion::sql::sqlparser::ast::{self, ColumnDef, SqlOption, TableConstraint};
use ticklane_core::Timestamp;
use ticklane_core::catalog::{IfExists, Kind, Metadata, Options, Request};

use crate::connect::CreateSink;
use crate::manage::{Errand, Manage};

/// One parsed statement.
#[derive(Debug)]
pub struct Statement {
    /// The line of its script on which it starts.
    pub line: u64,
    pub(crate) body: crate::opaque::Opaque<Body>,
}

#[derive(Debug)]
pub(crate) enum Body {
    Query(Box<ast::Statement>),
    Create(Create),
    CreateView(CreateView),
    CreateSink(CreateSink),
    /// The `RESET` of a source, and what follows its `TO`.
    Reset(String, Option<String>),
    Explain(Explain),
    /// DDL that needs no planning.
    Define(Request),
    Manage(Manage),
    Errand(Errand),
    Insert(Insert),
    Mutate(Box<Mutate>),
    /// With the timestamp after `AS OF`.
    Show(Show, Option<Timestamp>),
}

#[derive(Clone, Debug)]
pub(crate) struct Create {
    pub kind: Kind,
    pub name: String,
    pub if_not_exists: bool,
    pub columns: Vec<ColumnDef>,
    pub constraints: Vec<TableConstraint>,
    pub options: Vec<SqlOption>,
    /// The options of its source, and the columns that do not come from a record's value.
    pub source: Option<Options>,
    pub metadata: Vec<(usize, Metadata)>,
}

#[derive(Debug)]
pub(crate) struct CreateView {
    pub name: String,
    pub if_exists: IfExists,
    pub columns: Vec<String>,
    pub options: Vec<SqlOption>,
    pub query: Box<ast::Query>,
}

/// The `EXPLAIN` of a view.
#[derive(Debug)]
pub(crate) enum Explain {
    Existing(String),
    New(CreateView),
}

#[derive(Debug)]
pub(crate) struct Insert {
    pub name: String,
    pub columns: Vec<String>,
    pub partition: Option<String>,
    pub source: Box<ast::Query>,
}

impl Insert {
    /// The rows, if the source is a plain `VALUES` list.
    pub fn values(&self) -> Option<&ast::Values> {
        let ast::Query { with: None, order_by: None, limit_clause: None, fetch: None, body, .. } = &*self.source else {
            return None;
        };
        if let ast::SetExpr::Values(values) = &**body { Some(values) } else { None }
    }
}

/// An `UPDATE`, or with no assignments a `DELETE`.
#[derive(Debug)]
pub(crate) struct Mutate {
    pub name: String,
    pub alias: Option<String>,
    pub assignments: Vec<(String, ast::Expr)>,
    pub filter: Option<ast::Expr>,
}

#[derive(Debug)]
pub(crate) enum Show {
    /// Those of these kinds, in one database or in all.
    Collections(&'static [Kind], Option<String>),
    Databases,
    Aliases,
    Sources,
    Sinks,
    Partitions(String),
    Columns(String),
    Create(String),
}

impl Statement {
    /// Whether it gives rows, and changes nothing.
    pub fn is_query(&self) -> bool {
        matches!(*self.body, Body::Query(_) | Body::Show(..) | Body::Explain(_))
            || self.errand().is_some_and(|errand| !matches!(errand, Errand::Flush(_)))
    }

    /// What it asks of the coordinator, if that is all that it does.
    pub fn errand(&self) -> Option<&Errand> {
        if let Body::Errand(errand) = &*self.body { Some(errand) } else { None }
    }

    /// The past timestamp whose catalog it is to be planned against, if it names one.
    pub fn as_of(&self) -> Option<Timestamp> {
        if let Body::Show(_, as_of) = *self.body { as_of } else { None }
    }

    /// Whether it is a `CREATE DATABASE`.
    pub fn creates_database(&self) -> bool {
        matches!(*self.body, Body::Define(Request::CreateDatabase(..)))
    }

    /// The collection that it adds a column to, if it does.
    pub fn widens(&self) -> Option<&str> {
        if let Body::Manage(Manage::AddColumn(name, ..)) = &*self.body { Some(name) } else { None }
    }

    /// Whether planning it needs a snapshot.
    pub fn reads(&self) -> bool {
        matches!(&*self.body, Body::Query(_))
            || matches!(&*self.body, Body::Insert(insert) if insert.values().is_none())
    }

    /// The collection that it creates, if it does.
    pub fn creates(&self) -> Option<&str> {
        match &*self.body {
            Body::Create(Create { name, .. }) | Body::CreateView(CreateView { name, .. }) => Some(name),
            _ => None,
        }
    }

    /// Whether it is a `CREATE MATERIALIZED VIEW`.
    pub fn creates_view(&self) -> bool {
        matches!(*self.body, Body::CreateView(_))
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

    /// What a write does, in a form that spacing and comments do not change.
    pub fn write_text(&self) -> Option<String> {
        match &*self.body {
            Body::Insert(Insert { columns, partition, source, .. }) => {
                let partition = partition.iter().map(|name| format!(" into {name}"));
                Some(partition.fold(format!("insert {} {source}", columns.join(",")), |text, more| text + &more))
            }
            Body::Mutate(mutate) => {
                let assignments = mutate.assignments.iter().map(|(column, value)| format!(" {column} = {value}"));
                let filter = mutate.filter.iter().map(|filter| format!(" where {filter}"));
                Some(assignments.chain(filter).fold("mutate".to_owned(), |text, more| text + &more))
            }
            _ => None,
        }
    }
}
