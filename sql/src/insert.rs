//! `INSERT`. Literals go straight from their text to their column's type, so a decimal is never a float on the way.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, NullArray, RecordBatch, StringArray};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::sql::sqlparser::ast::{self, UnaryOperator, Value};
use futures::StreamExt;
use ticklane_core::catalog::{Collection, PARTITION_COLUMN};
use ticklane_core::schema::{Column, Misfit, convert, find_column};
use ticklane_core::{Error, Result, bail};

use crate::parse::Insert;
use crate::planner::Planner;
use crate::{Plan, Rows};

pub(crate) async fn plan(planner: &Planner<'_>, insert: &Insert) -> Result<Plan> {
    let collection = planner.context.catalog.resolve(&insert.name)?.clone();
    collection.check_writable()?;
    let named = insert.columns.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<Vec<_>>>()?;
    let targets = |count: usize| {
        let mut numbers = named.clone();
        if numbers.is_empty() {
            numbers = unnamed_targets(&collection, count, insert.partition.is_some());
        }
        if numbers.len() != count {
            let names: Vec<_> = numbers.iter().map(|&number| collection.columns[number].name.as_str()).collect();
            bail!(Invalid, "{count} values are given for the {} columns ({})", names.len(), names.join(", "));
        }
        Result::<_>::Ok(numbers)
    };

    let rows = if let Some(values) = insert.values() {
        let mut numbers = Vec::new();
        for (row, cells) in values.rows.iter().map(|row| &row.content).enumerate() {
            if row == 0 || cells.len() != numbers.len() {
                let checked = targets(cells.len()).and_then(|numbers| {
                    if row == 0 { Ok(numbers) } else { bail!(Invalid, "it has another length than row 1") }
                });
                numbers = checked.map_err(|error| Misfit { row: Some(row), error })?;
            }
        }
        let mut columns = Vec::new();
        for (place, column) in numbers.into_iter().map(|number| &collection.columns[number]).enumerate() {
            let cells: Vec<_> = values.rows.iter().map(|row| &row.content[place]).collect();
            // Left out, a column is filled by the proxy, which alone can generate keys.
            if !(cells.iter().all(|cell| is_default(cell))
                && (!columns.is_empty() || place + 1 < values.rows[0].content.len()))
            {
                columns.push((&column.name, column_values(planner, &cells, column)?, true));
            }
        }
        RecordBatch::try_from_iter_with_nullable(columns)?.into()
    } else {
        let Rows { schema, batches } =
            planner.run(planner.logical(&ast::Statement::Query(with_repeats_named(&insert.source)))?).await?;
        let rename =
            |(field, number): (&Arc<Field>, usize)| Field::clone(field).with_name(&collection.columns[number].name);
        let schema = Arc::new(Schema::new(
            schema.fields().iter().zip(targets(schema.fields().len())?).map(rename).collect::<Vec<_>>(),
        ));
        Rows {
            schema: schema.clone(),
            batches: batches.map(move |batch| Ok(RecordBatch::try_new(schema.clone(), batch?.into_parts().1)?)).boxed(),
        }
    };
    let Some(partition) = &insert.partition else { return Ok(Plan::Insert { collection, rows }) };
    planner.context.catalog.partition(&collection, partition)?;
    let rows = if collection.partition_column().is_some() { in_partition(rows, partition.clone()) } else { rows };
    Ok(Plan::Insert { collection, rows })
}

/// Names do not matter to an `INSERT`, but the planner refuses `SELECT 0, 0` for having one twice.
fn with_repeats_named(query: &ast::Query) -> Box<ast::Query> {
    let mut query = Box::new(query.clone());
    if let ast::SetExpr::Select(select) = &mut *query.body {
        let mut seen = HashSet::new();
        for (place, item) in select.projection.iter_mut().enumerate() {
            if let ast::SelectItem::UnnamedExpr(expr) = item
                && !seen.insert(expr.to_string())
            {
                let alias = ast::Ident::with_quote('"', format!("column {}", place + 1));
                *item = ast::SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
    }
    query
}

/// The columns that `count` values fill. Those that were added later may be left out, so old statements keep their meaning.
fn unnamed_targets(collection: &Collection, count: usize, names_partition: bool) -> Vec<usize> {
    let skips_key = collection.automatic_key && count + 1 == collection.first_width();
    let skips_partition = names_partition || count != collection.columns.len();
    let is_skipped = |&number: &usize| {
        (skips_key && collection.key.contains(&number))
            || (skips_partition && collection.partition_column() == Some(number))
    };
    let width = count.max(collection.first_width() - usize::from(skips_key));
    (0..collection.columns.len()).filter(|number| !is_skipped(number)).take(width).collect()
}

fn in_partition(Rows { schema, batches }: Rows, partition: String) -> Rows {
    let field = Arc::new(Field::new(PARTITION_COLUMN, DataType::Utf8, false));
    let schema = Arc::new(Schema::new([&schema.fields()[..], &[field]].concat()));
    let wider = schema.clone();
    let add = move |rows: RecordBatch| {
        let names = Arc::new(StringArray::new_repeated(&partition, rows.num_rows()));
        Ok(RecordBatch::try_new(wider.clone(), [rows.columns(), &[names]].concat())?)
    };
    Rows { schema, batches: batches.map(move |rows| add(rows?)).boxed() }
}

pub(crate) fn is_default(cell: &ast::Expr) -> bool {
    matches!(cell, ast::Expr::Identifier(ident) if ident.quote_style.is_none() && ident.value.eq_ignore_ascii_case("default"))
}

/// The text of a literal, or `Some(None)` for NULL. A list of numbers is also a literal: its text is JSON.
fn literal(cell: &ast::Expr) -> Option<Option<Cow<'_, str>>> {
    let number = |cell: &ast::Expr| match cell {
        ast::Expr::Value(value) => matches!(value.value, Value::Number(..)),
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            matches!(&**expr, ast::Expr::Value(value) if matches!(value.value, Value::Number(..)))
        }
        _ => false,
    };
    let is_json = |text: &str| !text.trim_start_matches('-').starts_with('.') && !text.ends_with('.');
    match cell {
        ast::Expr::Value(value) => match &value.value {
            Value::Null => Some(None),
            Value::Number(text, _) | Value::SingleQuotedString(text) => Some(Some(text.into())),
            Value::Boolean(truth) => Some(Some(truth.to_string().into())),
            _ => None,
        },
        ast::Expr::Array(array) => {
            let items =
                array.elem.iter().map(|item| number(item).then(|| item.to_string()).filter(|text| is_json(text)));
            Some(Some(format!("[{}]", items.collect::<Option<Vec<_>>>()?.join(",")).into()))
        }
        _ => number(cell).then(|| Some(cell.to_string().into())),
    }
}

/// The value of one cell, `rows` times.
pub(crate) fn cell_values(planner: &Planner<'_>, cell: &ast::Expr, rows: usize) -> Result<ArrayRef> {
    match literal(cell) {
        Some(Some(text)) => Ok(Arc::new(StringArray::new_repeated(text, rows))),
        Some(None) => Ok(Arc::new(NullArray::new(rows))),
        None => planner.constant(cell, rows),
    }
}

fn column_values(planner: &Planner<'_>, cells: &[&ast::Expr], column: &Column) -> Result<ArrayRef, Misfit> {
    if let Some(texts) = cells.iter().map(|cell| literal(cell)).collect::<Option<StringArray>>() {
        return convert(&(Arc::new(texts) as ArrayRef), column);
    }
    let mut values = Vec::new();
    for (row, cell) in cells.iter().enumerate() {
        let value = if is_default(cell) {
            planner.default_values(column, 1).map(|value| value.unwrap_or_else(|| Arc::new(NullArray::new(1))))
        } else {
            cell_values(planner, cell, 1)
        };
        let value = value.and_then(|value| convert(&value, column).map_err(|misfit| misfit.error));
        values.push(value.map_err(|error| Misfit { row: Some(row), error })?);
    }
    Ok(concat(&Vec::from_iter(values.iter().map(|value| value as &dyn Array))).map_err(Error::from)?)
}
