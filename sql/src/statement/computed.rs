//! Plans computed columns: their expressions at `CREATE`, and their new values in an `UPDATE`.

use std::sync::Arc;

use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::DFSchema;
use datafusion::logical_expr::ExprSchemable;
use datafusion::sql::sqlparser::ast::{self, ColumnDef};
use ticklane_core::catalog::{Collection, ComputedColumn, Definition};
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail, err};

use crate::error::{from_datafusion, type_name};
use crate::expr::to_logged;
use crate::function::uuid;
use crate::parse::Create;
use crate::query::Planner;

const CLOCK_HINT: &str = "for the time of a write, give the column the type TIMESTAMPTZ and DEFAULT now()";

/// Plans the computed ones among a definition's columns, and gives a type to those that were `declared` with none.
///
/// The planner is that of views, in which `now()` is no constant.
pub(super) fn define(planner: &Planner<'_>, declared: &[ColumnDef], definition: &mut Definition) -> Result<()> {
    let expressions: Vec<_> = declared.iter().map(Create::computed_as).collect();
    if expressions.iter().all(Option::is_none) {
        return Ok(());
    }
    let mut fields = Column::to_arrow(&definition.columns).fields().to_vec();
    // These have no value yet when a row is computed. They keep their places, under names that no column can have.
    for (index, field) in fields.iter_mut().enumerate() {
        if expressions[index].is_some() || (definition.automatic_key && definition.key == [index]) {
            *field = Arc::new(Field::new(format!("\0{index}"), DataType::Null, true));
        }
    }
    let schema = Arc::new(DFSchema::try_from(Schema::new(fields)).map_err(from_datafusion)?);
    for (index, sql) in expressions.iter().enumerate() {
        let Some(sql) = sql else { continue };
        let column = &mut definition.columns[index];
        let has_type = declared[index].data_type != ast::DataType::Unspecified;
        let value = plan_value(planner, sql, &schema, column, has_type);
        let value = value.map_err(|error| error.at(format_args!("column {}", quote(&column.name))))?;
        definition.computed.push(ComputedColumn { column: index, text: sql.to_string(), value });
    }
    Ok(())
}

fn plan_value(
    planner: &Planner<'_>,
    sql: &ast::Expr,
    schema: &Arc<DFSchema>,
    column: &mut Column,
    has_type: bool,
) -> Result<Expr> {
    if column.default.is_some() {
        bail!(Invalid, "a computed column has no default");
    }
    if sql.to_string().eq_ignore_ascii_case("proctime()") {
        bail!(Invalid, "there is no PROCTIME(); {CLOCK_HINT}");
    }
    let value = planner.expr(sql, schema).map_err(|error| match error.to_string().split_once(".\n") {
        Some((missing, _)) if missing.starts_with("No field named") => {
            err!(Invalid, "{missing}; it can read the columns that are neither computed nor generated")
        }
        _ => error,
    })?;
    if value.is_volatile() {
        bail!(Invalid, "a computed column follows from its row alone, so use a DEFAULT; {CLOCK_HINT}");
    }
    let (_, field) = value.to_field(schema).map_err(from_datafusion)?;
    if !has_type {
        column.data_type = Column::from_arrow(&Schema::new([field]))?.remove(0).data_type;
    } else if !column.data_type.accepts(field.data_type()) {
        bail!(Invalid, "it is {}, but {sql} gives {}", column.data_type, type_name(field.data_type()));
    }
    to_logged(&value, schema)
}

/// The assignments that keep the computed columns right through an `UPDATE` with these assignments.
///
/// `types` has the Arrow type of each assigned value.
pub(super) fn assignments(
    table: &Collection,
    assigned: &[(usize, Expr)],
    types: &[DataType],
) -> Result<Vec<(usize, Expr)>> {
    let mut assignments = Vec::new();
    for computed in &table.computed {
        let mut new_values = Vec::new();
        for ((index, value), data_type) in assigned.iter().zip(types).filter(|((index, _), _)| computed.reads(*index)) {
            new_values.push((*index, as_stored(value.clone(), data_type, &table.columns[*index])?));
        }
        if new_values.is_empty() {
            continue;
        }
        // A new value reads the old row. The offset tells its columns from those that are still to be replaced.
        let offset = table.columns.len();
        let mut value = computed.value.clone();
        value.visit_columns(&mut |index| *index += offset);
        value.visit(&mut |part| {
            if let Expr::Column(marked) = *part
                && let Some(index) = marked.checked_sub(offset)
            {
                let new = new_values.iter().find(|(assigned, _)| *assigned == index);
                *part = new.map_or(Expr::Column(index), |(_, new)| new.clone());
            }
        });
        assignments.push((computed.column, value));
    }
    Ok(assignments)
}

/// A value as it is once it has been stored in a column.
fn as_stored(value: Expr, data_type: &DataType, column: &Column) -> Result<Expr> {
    let stored = column.data_type.to_arrow();
    Ok(match column.data_type {
        Type::Uuid => Expr::Call { function: uuid::CAST.to_owned(), arguments: vec![value] },
        _ if *data_type == stored => value,
        // A cast would read the text otherwise than a write does.
        _ if data_type.is_string() && (stored.is_nested() || column.data_type == Type::Bytes) => {
            bail!(
                Invalid,
                "a column is computed from column {}, so cast its new value to {}",
                quote(&column.name),
                column.data_type
            )
        }
        _ => Expr::Cast { value: Box::new(value), like: Constant::new(new_null_array(&stored, 1))?, lenient: false },
    })
}
