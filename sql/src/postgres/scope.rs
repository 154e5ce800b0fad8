//! What an expression in a query of `pg_catalog` can see, and the bounds on that query's time, depth and memory.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use datafusion::sql::sqlparser::ast;
use regex::{Regex, RegexBuilder};
use ticklane_core::catalog::Catalog;
use ticklane_core::schema::quote;
use ticklane_core::{Result, bail, err};

use super::tables::{Objects, Table};
use super::value::{Row, Value};
use crate::memory::Reservation;
use crate::parse::normalize;

const DEPTH_MAX: usize = 100;
const STEPS_BETWEEN_CHECKS: usize = 1024;
/// Memory is reserved in pieces of this size.
const PIECE_BYTES: usize = 64 << 10;
const PATTERN_BYTES_MAX: usize = 256 << 10;

/// What a query can ask of its connection.
#[derive(Clone)]
pub struct Client {
    /// The name that the client logged in with.
    pub user: String,
    /// The number by which its queries are cancelled.
    pub process_id: i32,
    /// What `SHOW` gives, by name.
    pub variables: Vec<(String, String)>,
}

#[derive(Clone)]
pub(super) struct ColumnName {
    pub table: Rc<str>,
    pub name: String,
}

#[derive(Clone)]
pub(super) struct Relation {
    pub columns: Vec<ColumnName>,
    pub rows: Rc<Vec<Row>>,
}

type Subquery = fn(&ast::Query, &Scope<'_, '_>) -> Result<Relation>;

/// One query, while it runs.
pub(super) struct Run<'a> {
    pub objects: Objects<'a>,
    pub client: &'a Client,
    pub parameters: Vec<Value>,
    /// Runs a query that an expression or a `FROM` holds.
    pub subquery: Subquery,
    reservation: RefCell<&'a mut Reservation>,
    spare_bytes: Cell<usize>,
    check_stop: &'a dyn Fn() -> Result<()>,
    steps: Cell<usize>,
    depth: Cell<usize>,
    tables: RefCell<HashMap<String, Relation>>,
    patterns: RefCell<HashMap<String, Regex>>,
}

impl<'a> Run<'a> {
    pub fn new(
        catalog: &'a Catalog,
        client: &'a Client,
        parameters: Vec<Value>,
        reservation: &'a mut Reservation,
        check_stop: &'a dyn Fn() -> Result<()>,
        subquery: Subquery,
    ) -> Self {
        Self {
            objects: Objects::new(catalog),
            client,
            parameters,
            subquery,
            reservation: RefCell::new(reservation),
            spare_bytes: Cell::new(0),
            check_stop,
            steps: Cell::new(0),
            depth: Cell::new(0),
            tables: RefCell::default(),
            patterns: RefCell::default(),
        }
    }

    /// Reserves memory until the query ends.
    pub fn charge(&self, bytes: usize) -> Result<()> {
        if bytes > self.spare_bytes.get() {
            self.reservation.borrow_mut().try_grow(bytes.saturating_add(PIECE_BYTES))?;
            self.spare_bytes.update(|spare| spare + PIECE_BYTES);
        } else {
            self.spare_bytes.update(|spare| spare - bytes);
        }
        Ok(())
    }

    pub fn charge_row(&self, width: usize) -> Result<()> {
        self.charge((width + 2) * size_of::<Value>())
    }

    /// Runs one step of the query, which may have steps inside it.
    pub fn step<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.steps.update(|steps| steps + 1);
        if self.steps.get().is_multiple_of(STEPS_BETWEEN_CHECKS) {
            (self.check_stop)()?;
        }
        if self.depth.get() == DEPTH_MAX {
            bail!(Invalid, "a query of pg_catalog may nest {DEPTH_MAX} deep");
        }
        self.depth.update(|depth| depth + 1);
        let result = work();
        self.depth.update(|depth| depth - 1);
        result
    }

    pub fn table(&self, name: &str) -> Result<Relation> {
        if let Some(table) = self.tables.borrow().get(name) {
            return Ok(table.clone());
        }
        let Some(Table { names, rows }) = self.objects.table(name, &self.client.variables) else {
            bail!(NotFound, "pg_catalog has no table {}, and a query of it can read nothing else", quote(name));
        };
        self.charge(rows.iter().flatten().map(Value::bytes).sum())?;
        let table: Rc<str> = name.into();
        let columns = names.into_iter().map(|name| ColumnName { table: table.clone(), name: name.to_owned() });
        let relation = Relation { columns: columns.collect(), rows: Rc::new(rows) };
        self.tables.borrow_mut().insert(name.to_owned(), relation.clone());
        Ok(relation)
    }

    pub fn is_match(&self, text: &str, pattern: &str) -> Result<bool> {
        if let Some(regex) = self.patterns.borrow().get(pattern) {
            return Ok(regex.is_match(text));
        }
        self.charge(2 * PATTERN_BYTES_MAX)?;
        let regex = RegexBuilder::new(pattern).size_limit(PATTERN_BYTES_MAX).dfa_size_limit(PATTERN_BYTES_MAX).build();
        let regex = regex.map_err(|error| err!(Invalid, "the pattern is not valid: {error}"))?;
        Ok(self.patterns.borrow_mut().entry(pattern.to_owned()).or_insert(regex).is_match(text))
    }
}

/// Where the functions that return sets stand, in the rows that they make of one row.
#[derive(Default)]
pub(super) struct SetPosition {
    pub index: usize,
    /// The length of the longest set, if any such function has been called.
    pub length: Cell<Option<usize>>,
}

/// One row, and the rows of the queries around it.
#[derive(Clone, Copy)]
pub(super) struct Scope<'s, 'a> {
    pub run: &'s Run<'a>,
    pub columns: &'s [ColumnName],
    pub row: &'s [Value],
    /// The rows that aggregates read.
    pub group: Option<&'s [Row]>,
    pub set: Option<&'s SetPosition>,
    pub outer: Option<&'s Scope<'s, 'a>>,
}

impl<'s, 'a> Scope<'s, 'a> {
    pub fn outermost(run: &'s Run<'a>) -> Self {
        Self { run, columns: &[], row: &[], group: None, set: None, outer: None }
    }

    pub fn inner<'i>(&'i self, columns: &'i [ColumnName], row: &'i [Value]) -> Scope<'i, 'a> {
        Scope { run: self.run, columns, row, group: None, set: None, outer: Some(self) }
    }

    pub fn column(&self, path: &[ast::Ident]) -> Result<Value> {
        match (position(self.columns, path).and_then(|index| self.row.get(index)), self.outer) {
            (Some(value), _) => Ok(value.clone()),
            (None, Some(outer)) => outer.column(path),
            (None, None) => {
                let path: Vec<_> = path.iter().map(normalize).collect();
                bail!(Invalid, "there is no column {} in this query of pg_catalog", path.join("."))
            }
        }
    }
}

/// The index of the first column that a name can mean.
pub(super) fn position(columns: &[ColumnName], path: &[ast::Ident]) -> Option<usize> {
    let mut names = path.iter().rev().map(normalize);
    let (name, table) = (names.next()?, names.next());
    columns.iter().position(|column| column.name == name && table.as_ref().is_none_or(|table| **table == *column.table))
}

/// The name that an expression is, if it is one.
pub(super) fn as_path(expr: &ast::Expr) -> Option<&[ast::Ident]> {
    match expr {
        ast::Expr::Identifier(name) => Some(std::slice::from_ref(name)),
        ast::Expr::CompoundIdentifier(path) => Some(path),
        _ => None,
    }
}

/// The name of a table or a function, without its schema.
pub(super) fn last_name(name: &ast::ObjectName) -> String {
    name.0.last().and_then(ast::ObjectNamePart::as_ident).map(normalize).unwrap_or_default()
}
