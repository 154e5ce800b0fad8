//! Turns the `VALUES` of an `INSERT` into rows.
//!
//! Literals go straight from their text to their column's type, so a decimal is never a float.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Array, ArrayRef, NullArray, RecordBatch, StringArray};
use datafusion::arrow::compute::concat;
use futures::stream::{self, StreamExt};
use ticklane_core::schema::{Column, ConversionError, array_bytes, convert};
use ticklane_core::{Error, Result, err};

use crate::memory::Reservation;
use crate::parse::{Cell, PackedRows};
use crate::query::Planner;
use crate::rows::Rows;

/// One batch for each run. `targets` gives the columns that a row of some length fills.
pub(super) fn to_rows<'a>(
    planner: &Planner<'_>,
    runs: &[PackedRows],
    targets: &dyn Fn(usize) -> Result<Vec<&'a Column>>,
) -> Result<Rows> {
    let in_row = |row, error| Error::from(ConversionError { row: Some(row), error });
    let widths = || runs.iter().flat_map(PackedRows::widths);
    let width = widths().next().unwrap_or(0);
    let columns = targets(width).map_err(|error| in_row(0, error))?;
    if let Some((row, other)) = widths().enumerate().find(|(_, other)| *other != width) {
        targets(other).map_err(|error| in_row(row, error))?;
        return Err(in_row(row, err!(Invalid, "it has another length than row 1")));
    }
    // A column of defaults is left for the proxy to fill, as only it can generate keys. A batch needs one column.
    let is_given =
        |&position: &usize| runs.iter().flat_map(|run| run.column(position)).any(|cell| cell != Cell::Default);
    let mut given: Vec<_> = (0..width).filter(is_given).collect();
    if given.is_empty() {
        given.extend(width.checked_sub(1));
    }

    // A short expression can make a large value. The caller reserves the rows for good as it collects them.
    let mut made = planner.limits.pool.request().reservation(Duration::ZERO);
    let mut batches = Vec::new();
    let mut first_row = 0;
    for run in runs {
        let mut arrays = Vec::new();
        for &position in &given {
            let column = columns[position];
            let values = column_values(planner, &run.column(position).collect::<Vec<_>>(), column, &mut made);
            let renumber =
                |failed: ConversionError| ConversionError { row: failed.row.map(|row| first_row + row), ..failed };
            arrays.push((&column.name, values.map_err(renumber)?, true));
        }
        batches.push(RecordBatch::try_from_iter_with_nullable(arrays)?);
        first_row += run.widths().count();
    }
    let schema = batches.first().ok_or_else(|| err!(Invalid, "VALUES needs a row"))?.schema();
    Ok(Rows { schema, batches: stream::iter(batches).map(Ok).boxed() })
}

fn column_values(
    planner: &Planner<'_>,
    cells: &[Cell<'_>],
    column: &Column,
    made: &mut Reservation,
) -> Result<ArrayRef, ConversionError> {
    let text = |cell| match cell {
        Cell::Text(text) => Some(Some(text)),
        Cell::Null => Some(None),
        Cell::Default | Cell::Expr(_) => None,
    };
    if let Some(texts) = cells.iter().copied().map(text).collect::<Option<StringArray>>() {
        let values = convert(&(Arc::new(texts) as ArrayRef), column)?;
        made.try_grow(array_bytes(&values))?;
        return Ok(values);
    }
    let null = || Arc::new(NullArray::new(1)) as ArrayRef;
    let mut values = Vec::new();
    for (row, cell) in cells.iter().enumerate() {
        let value = match cell {
            Cell::Null => Ok(null()),
            Cell::Text(text) => Ok(Arc::new(StringArray::from(vec![*text])) as ArrayRef),
            Cell::Default => planner.default_values(column, 1).map(|value| value.unwrap_or_else(null)),
            Cell::Expr(expr) => planner.evaluate(expr, 1),
        };
        let value = value.and_then(|value| convert(&value, column).map_err(|failed| failed.error));
        let value = value.map_err(|error| ConversionError { row: Some(row), error })?;
        // Once for the value, and once for its copy in the column.
        made.try_grow(2 * array_bytes(&value))?;
        values.push(value);
    }
    let values: Vec<_> = values.iter().map(|value| value as &dyn Array).collect();
    Ok(concat(&values).map_err(Error::from)?)
}
