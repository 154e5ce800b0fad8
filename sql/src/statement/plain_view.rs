//! Plans `CREATE VIEW`. Its query is checked, and stored as text.

use std::collections::BTreeMap;

use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast;
use ticklane_core::catalog::{CollectionId, DdlRequest, PlainView};
use ticklane_core::{Result, bail};

use crate::error::from_datafusion;
use crate::parse::{CreateView, parse_query};
use crate::query::{Planner, information_schema};
use crate::view::named_columns;

/// The query must be one that either planner takes: that of queries, or that of materialized views, which can read streams.
pub(crate) fn create(for_query: &Planner<'_>, for_view: &Planner<'_>, create: &CreateView) -> Result<DdlRequest> {
    if let Some(option) = create.options.first() {
        bail!(Invalid, "a plain view has no options, and so no {option}; write CREATE MATERIALIZED VIEW");
    }
    let text = create.query.to_string();
    // What is checked is the text, as later statements will read it.
    let query = ast::Statement::Query(parse_query(&text)?.0);
    let (plan, planner) = match checked_plan(for_query, &query) {
        Ok(plan) => (plan, for_query),
        Err(error) if reads_information_schema(for_query) => return Err(error),
        Err(_) => (checked_plan(for_view, &query)?, for_view),
    };
    let catalog = &planner.context.catalog;
    let mut inputs = BTreeMap::new();
    for name in planner.relations.names() {
        if let Some(view) = catalog.find_plain_view(&name) {
            inputs.insert(view.id, view.columns.len());
        } else if information_schema::table_name(catalog, &name).is_none() {
            let collection = catalog.get(&name)?;
            inputs.insert(collection.id, collection.columns.len());
        }
    }
    let mut columns = named_columns(plan.schema().as_arrow(), &create.columns)?;
    for column in &mut columns {
        column.nullable = true;
    }
    let (name, column_names) = (create.name.clone(), create.columns.clone());
    let view = PlainView { id: CollectionId(u64::MAX), name, text, column_names, columns, inputs };
    Ok(DdlRequest::CreatePlainView(view, create.if_exists))
}

fn checked_plan(planner: &Planner<'_>, query: &ast::Statement) -> Result<LogicalPlan> {
    let plan = planner.logical_plan(query)?;
    if !plan.get_parameter_names().map_err(from_datafusion)?.is_empty() {
        bail!(Invalid, "a view cannot have parameters");
    }
    planner.optimize(&plan)
}

fn reads_information_schema(planner: &Planner<'_>) -> bool {
    planner
        .relations
        .names()
        .iter()
        .any(|name| information_schema::table_name(&planner.context.catalog, name).is_some())
}
