//! Plans `ADD COLUMN` and `CREATE INDEX`. The other changes to a table need no planning.

use datafusion::arrow::array::new_null_array;
use ticklane_core::catalog::{Alteration, Catalog, DdlRequest};
use ticklane_core::expr::Constant;
use ticklane_core::schema::{Type, find_column, quote};
use ticklane_core::{Result, bail};

use super::create::DeclaredColumn;
use crate::parse::{AddColumn, Create, CreateIndex};
use crate::query::Planner;

pub(crate) fn add_column(planner: &Planner<'_>, add: &AddColumn) -> Result<DdlRequest> {
    if Create::computed_as(&add.column).is_some() {
        bail!(Invalid, "a computed column cannot be added later; compute it in a view");
    }
    let DeclaredColumn { column, is_key, is_generated } = DeclaredColumn::plan(planner, &add.column)?;
    if is_key || is_generated {
        bail!(
            Invalid,
            "a key cannot be added to a table that exists; create another, and fill it with INSERT … SELECT"
        );
    }
    if planner.context.catalog.resolve(&add.table).is_ok_and(|collection| collection.in_place().is_some()) {
        planner.check_default_is_replayable(&column)?;
    }
    // The default is evaluated once and logged, so that every replay gives the existing rows the same value.
    let fill = planner.default_values(&column, 1)?.unwrap_or_else(|| new_null_array(&column.data_type.to_arrow(), 1));
    Ok(DdlRequest::Alter(add.table.clone(), Alteration::AddColumn(column, Constant::new(fill)?, add.if_exists)))
}

pub(crate) fn create_index(catalog: &Catalog, create: &CreateIndex) -> Result<DdlRequest> {
    let columns = &catalog.resolve(&create.table)?.columns;
    let column = &columns[find_column(columns, &create.index.column)?];
    if !matches!(column.data_type, Type::Vector(_)) {
        bail!(Invalid, "column {} is {}, and only a vector can have an index", quote(&column.name), column.data_type);
    }
    Ok(DdlRequest::Alter(create.table.clone(), Alteration::CreateIndex(create.index.clone(), create.if_exists)))
}
