//! Plans `INSERT`. Literals go straight from their text to their column's type, so a decimal is never a float.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, NullArray, RecordBatch, StringArray};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::sql::sqlparser::ast;
use futures::StreamExt;
use ticklane_core::catalog::{Collection, PARTITION_COLUMN};
use ticklane_core::schema::{Column, ConversionError, convert, find_column};
use ticklane_core::{Error, Result, bail, err};

use super::plan::Plan;
use crate::parse::{Insert, Literal, is_default, literal};
use crate::query::Planner;
use crate::rows::Rows;
use crate::walk::clone_ast;

pub(crate) async fn plan(planner: &Planner<'_>, insert: &Insert) -> Result<Plan> {
    let collection = planner.context.catalog.resolve(&insert.name)?.clone();
    collection.check_writable()?;
    let named = insert.columns.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<_>>()?;
    let targets = Targets { collection: &collection, named, names_partition: insert.partition.is_some() };
    let mut rows = match insert.values() {
        Some(values) => from_values(planner, values, &targets)?.into(),
        None => from_query(planner, &insert.source, &targets).await?,
    };
    if let Some(partition) = &insert.partition {
        planner.context.catalog.partition(&collection, partition)?;
        if collection.partition_column().is_some() {
            rows = with_partition_column(rows, partition.clone());
        }
    }
    Ok(Plan::Insert { collection, rows })
}

/// Decides which columns the values of a row go to.
struct Targets<'a> {
    collection: &'a Collection,
    /// The indexes of the columns that the statement lists, if it lists any.
    named: Vec<usize>,
    names_partition: bool,
}

impl Targets<'_> {
    /// The columns that `count` values fill.
    fn columns(&self, count: usize) -> Result<Vec<&Column>> {
        let indexes = if self.named.is_empty() { self.implicit(count) } else { self.named.clone() };
        let columns: Vec<_> = indexes.into_iter().map(|index| &self.collection.columns[index]).collect();
        if columns.len() != count {
            let names: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
            bail!(Invalid, "{count} values are given for the {} columns ({})", names.len(), names.join(", "));
        }
        Ok(columns)
    }

    /// Columns that were added after `CREATE` may be left out, so that older statements keep their meaning.
    fn implicit(&self, count: usize) -> Vec<usize> {
        let collection = self.collection;
        let skips_key = collection.automatic_key && count + 1 == collection.original_column_count();
        let skips_partition = self.names_partition || count != collection.columns.len();
        let is_skipped = |&index: &usize| {
            (skips_key && collection.key.contains(&index))
                || (skips_partition && collection.partition_column() == Some(index))
        };
        let width = count.max(collection.original_column_count() - usize::from(skips_key));
        (0..collection.columns.len()).filter(|index| !is_skipped(index)).take(width).collect()
    }
}

fn from_values(planner: &Planner<'_>, values: &ast::Values, targets: &Targets<'_>) -> Result<RecordBatch> {
    let in_row = |row, error| Error::from(ConversionError { row: Some(row), error });
    let width = values.rows.first().map_or(0, |row| row.content.len());
    let columns = targets.columns(width).map_err(|error| in_row(0, error))?;
    if let Some(row) = values.rows.iter().position(|row| row.content.len() != width) {
        targets.columns(values.rows[row].content.len()).map_err(|error| in_row(row, error))?;
        return Err(in_row(row, err!(Invalid, "it has another length than row 1")));
    }
    let mut arrays = Vec::new();
    for (position, column) in columns.into_iter().enumerate() {
        let cells: Vec<_> = values.rows.iter().map(|row| &row.content[position]).collect();
        // A column of defaults is left for the proxy to fill, as only it can generate keys. A batch needs one column.
        let is_needed = arrays.is_empty() && position + 1 == width;
        if is_needed || !cells.iter().all(|cell| is_default(cell)) {
            arrays.push((&column.name, column_values(planner, &cells, column)?, true));
        }
    }
    Ok(RecordBatch::try_from_iter_with_nullable(arrays)?)
}

async fn from_query(planner: &Planner<'_>, query: &ast::Query, targets: &Targets<'_>) -> Result<Rows> {
    let Rows { schema, batches } = planner.run(&with_unique_names(query)).await?;
    let columns = targets.columns(schema.fields().len())?;
    let fields = schema.fields().iter().zip(columns).map(|(field, column)| Field::clone(field).with_name(&column.name));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let renamed = schema.clone();
    let batches = batches.map(move |batch| Ok(RecordBatch::try_new(renamed.clone(), batch?.into_parts().1)?));
    Ok(Rows { schema, batches: batches.boxed() })
}

/// Names do not matter to an `INSERT`, but DataFusion rejects `SELECT 0, 0` for having one twice.
fn with_unique_names(query: &ast::Query) -> ast::Statement {
    let mut query = Box::new(clone_ast(query));
    if let ast::SetExpr::Select(select) = &mut *query.body {
        let mut seen = HashSet::new();
        for (position, item) in select.projection.iter_mut().enumerate() {
            if let ast::SelectItem::UnnamedExpr(expr) = item
                && !seen.insert(expr.to_string())
            {
                let alias = ast::Ident::with_quote('"', format!("column {}", position + 1));
                *item = ast::SelectItem::ExprWithAlias { expr: clone_ast(expr), alias };
            }
        }
    }
    ast::Statement::Query(query)
}

fn with_partition_column(Rows { schema, batches }: Rows, partition: String) -> Rows {
    let field = Arc::new(Field::new(PARTITION_COLUMN, DataType::Utf8, false));
    let schema = Arc::new(Schema::new([&schema.fields()[..], &[field]].concat()));
    let wider = schema.clone();
    let add = move |rows: RecordBatch| {
        let names = Arc::new(StringArray::new_repeated(&partition, rows.num_rows()));
        Ok(RecordBatch::try_new(wider.clone(), [rows.columns(), &[names]].concat())?)
    };
    Rows { schema, batches: batches.map(move |rows| add(rows?)).boxed() }
}

fn column_values(planner: &Planner<'_>, cells: &[&ast::Expr], column: &Column) -> Result<ArrayRef, ConversionError> {
    let text = |cell| match literal(cell)? {
        Literal::Text(text) => Some(Some(text)),
        Literal::Null => Some(None),
    };
    if let Some(texts) = cells.iter().copied().map(text).collect::<Option<StringArray>>() {
        return convert(&(Arc::new(texts) as ArrayRef), column);
    }
    let mut values = Vec::new();
    for (row, cell) in cells.iter().enumerate() {
        let value = if is_default(cell) {
            planner.default_values(column, 1).map(|value| value.unwrap_or_else(|| Arc::new(NullArray::new(1))))
        } else {
            planner.evaluate(cell, 1)
        };
        let value = value.and_then(|value| convert(&value, column).map_err(|failed| failed.error));
        values.push(value.map_err(|error| ConversionError { row: Some(row), error })?);
    }
    let values: Vec<_> = values.iter().map(|value| value as &dyn Array).collect();
    Ok(concat(&values).map_err(Error::from)?)
}
