//! Plans `INSERT`.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::sql::sqlparser::ast;
use futures::StreamExt;
use ticklane_core::catalog::{Collection, PARTITION_COLUMN};
use ticklane_core::schema::{Column, find_column, quote};
use ticklane_core::{Result, bail};

use super::plan::Plan;
use super::values;
use crate::parse::{Insert, InsertSource, PackedRows};
use crate::query::Planner;
use crate::rows::Rows;
use crate::walk::clone_ast;

pub(crate) async fn plan(planner: &Planner<'_>, insert: &Insert) -> Result<Plan> {
    let collection = planner.context.catalog.resolve(&insert.name)?.clone();
    collection.check_writable()?;
    let named: Vec<_> =
        insert.columns.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<_>>()?;
    if let Some(&index) = named.iter().find(|&&index| collection.is_computed(index)) {
        bail!(Invalid, "column {} is computed, and takes no value", quote(&collection.columns[index].name));
    }
    let targets = Targets { collection: &collection, named, names_partition: insert.partition.is_some() };
    let columns = |count| targets.columns(count);
    let mut rows = match (&insert.source, insert.values()) {
        (InsertSource::Packed(runs), _) => values::to_rows(planner, runs, &columns)?,
        (_, Some(list)) => values::to_rows(planner, &[PackedRows::new(list)], &columns)?,
        (InsertSource::Query(query), None) => from_query(planner, query, &targets).await?,
    };
    if let Some(partition) = &insert.partition {
        planner.context.catalog.partition(&collection, partition)?;
        if collection.partition_column().is_some() {
            rows = with_partition_column(rows, partition.clone());
        }
    }
    Ok(Plan::Insert { collection, rows })
}

/// The columns that a row of `count` values fills.
pub(super) fn columns(collection: &Collection, insert: &Insert, count: usize) -> Result<Vec<Column>> {
    let named = insert.columns.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<_>>()?;
    let targets = Targets { collection, named, names_partition: insert.partition.is_some() };
    Ok(targets.columns(count)?.into_iter().cloned().collect())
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
        let original_count = collection.original_column_count() - collection.computed.len();
        let skips_key = collection.automatic_key && count + 1 == original_count;
        let skips_partition = self.names_partition || count + collection.computed.len() != collection.columns.len();
        let is_skipped = |&index: &usize| {
            collection.is_computed(index)
                || (skips_key && collection.key.contains(&index))
                || (skips_partition && collection.partition_column() == Some(index))
        };
        let width = count.max(original_count - usize::from(skips_key));
        (0..collection.columns.len()).filter(|index| !is_skipped(index)).take(width).collect()
    }
}

async fn from_query(planner: &Planner<'_>, query: &ast::Query, targets: &Targets<'_>) -> Result<Rows> {
    let rows = planner.run(&with_unique_names(query)).await?;
    let columns = targets.columns(rows.schema.fields().len())?;
    Ok(with_names(rows, &columns))
}

/// Names the columns of a query's result after those that they fill.
pub(super) fn with_names(Rows { schema, batches }: Rows, columns: &[&Column]) -> Rows {
    let fields = schema.fields().iter().zip(columns).map(|(field, column)| Field::clone(field).with_name(&column.name));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let renamed = schema.clone();
    let batches = batches.map(move |batch| Ok(RecordBatch::try_new(renamed.clone(), batch?.into_parts().1)?));
    Rows { schema, batches: batches.boxed() }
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
