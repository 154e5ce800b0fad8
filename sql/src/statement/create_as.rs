//! Plans `CREATE TABLE … AS`: the table's definition, and the query whose rows it starts with.

use datafusion::sql::sqlparser::ast;
use ticklane_core::catalog::{DdlRequest, IfExists};
use ticklane_core::{Result, bail};

use super::plan::Plan;
use super::{create, insert};
use crate::parse::CreateAs;
use crate::query::Planner;
use crate::view::named_columns;
use crate::walk::clone_ast;

/// `for_view` plans the computed columns.
pub(crate) async fn plan(planner: &Planner<'_>, for_view: &Planner<'_>, create: &CreateAs) -> Result<Plan> {
    let CreateAs { table, column_names, query } = create;
    let query = ast::Statement::Query(clone_ast(query));
    let result = planner.describe(&query)?;
    let inferred = if table.columns.is_empty() { named_columns(&result, column_names)? } else { Vec::new() };
    let definition = create::definition(planner, for_view, table, inferred)?;
    definition.check()?;

    let mut filled: Vec<_> = (0..definition.columns.len()).filter(|&index| !definition.is_computed(index)).collect();
    if definition.automatic_key && filled.len() == result.fields().len() + 1 {
        filled.retain(|index| !definition.key.contains(index));
    }
    if filled.len() != result.fields().len() {
        bail!(Invalid, "{} columns are declared, but the query gives {}", filled.len(), result.fields().len());
    }
    let catalog = &planner.context.catalog;
    let is_taken = catalog.find_even_failed(&table.name).is_some() || catalog.find_plain_view(&table.name).is_some();
    if is_taken && table.if_exists == IfExists::Keep {
        return Ok(Plan::Define(DdlRequest::Create(definition, IfExists::Keep)));
    }
    let columns: Vec<_> = filled.into_iter().map(|index| &definition.columns[index]).collect();
    let rows = insert::with_names(planner.run(&query).await?, &columns);
    Ok(Plan::CreateAs { table: definition, if_exists: table.if_exists, rows })
}
