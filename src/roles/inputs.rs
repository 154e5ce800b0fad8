//! Picks the statements of startup scripts that must run before the graphs start. The rest may need the graphs.
//!
//! ```text
//! the tables and streams that graphs read -> the graphs' outputs -> the views that graphs read -> the graphs
//! ```

use std::collections::BTreeSet;

use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, DdlRequest};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Statement;

pub struct InputStatements<'a> {
    plan: &'a Plan,
    statements: Vec<&'a Statement>,
    created: BTreeSet<&'a str>,
    /// A view that a graph reads may need any definition before it.
    created_before_views: BTreeSet<&'a str>,
}

impl<'a> InputStatements<'a> {
    pub fn new(plan: &'a Plan, statements: Vec<&'a Statement>) -> Self {
        let names = |statements: &[&'a Statement]| statements.iter().filter_map(|it| it.creates()).collect();
        let is_input_view = |it: &&Statement| it.creates_view() && it.creates().is_some_and(|name| plan.reads(name));
        let last_input_view = statements.iter().rposition(is_input_view).unwrap_or(0);
        let created_before_views = names(&statements[..last_input_view]);
        Self { plan, created: names(&statements), created_before_views, statements }
    }

    fn is_needed(&self, statement: &Statement) -> bool {
        let name = statement.creates().or(statement.adds_column_to().filter(|name| self.created.contains(name)));
        statement.creates_database()
            || name.is_some_and(|name| self.plan.reads(name) || self.created_before_views.contains(name))
    }

    pub fn comes_before_outputs(&self, statement: &Statement) -> bool {
        self.is_needed(statement) && !statement.creates_view()
    }

    pub fn comes_after_outputs(&self, statement: &Statement) -> bool {
        self.is_needed(statement) && statement.creates_view()
    }

    pub fn has_views(&self) -> bool {
        self.statements.iter().any(|statement| self.comes_after_outputs(statement))
    }

    /// Creates the graphs' collections that neither exist nor are created by a script, and starts no graph.
    pub fn create_outputs(&self, catalog: &Catalog, shards: u16) -> Result<DdlRequest> {
        let mut create = self.plan.missing_collections(catalog, shards)?;
        create.retain(|new| catalog.find(&new.name).is_none() && !self.created.contains(new.name.as_str()));
        let (stop, drop, start, add_columns) = Default::default();
        Ok(DdlRequest::Install { stop, drop, create, start, add_columns, backfills: Vec::new() })
    }
}
