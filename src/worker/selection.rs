//! The filter and the projection that a scan pushes down to the workers.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_schema::Schema;
use arrow_select::filter::filter_record_batch;
use ticklane_core::Result;
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_sql::Scan;
use ticklane_storage::table::{ColumnBounds, RowSlice};

pub(super) struct Selection {
    pub columns: Vec<usize>,
    /// Those, and the ones that the filter reads.
    pub read_columns: Vec<usize>,
    /// No row outside these passes the filter.
    pub bounds: Vec<ColumnBounds>,
    filter: Option<RowFilter>,
}

struct RowFilter {
    predicate: CompiledExpr,
    /// The only columns that the predicate is given.
    columns: Vec<usize>,
}

impl RowFilter {
    fn evaluate(&self, slice: &RowSlice) -> Result<BooleanArray> {
        let values = (self.predicate)(&slice.read(Some(&self.columns))?)?;
        // A filter that is just NULL has no type.
        Ok(values.as_boolean_opt().cloned().unwrap_or_else(|| BooleanArray::new_null(values.len())))
    }
}

impl Selection {
    pub fn new(scan: Scan, compiler: &dyn Compiler) -> Result<Self> {
        let mut selection =
            Self { read_columns: scan.columns.clone(), columns: scan.columns, bounds: Vec::new(), filter: None };
        let Some(mut filter) = scan.filter else { return Ok(selection) };
        add_bounds(&filter, scan.collection.schema(), &mut selection.bounds);
        let used = Expr::keep_used_columns([&mut filter]);
        let predicate = compiler.compile(&filter, &Arc::new(scan.collection.schema().project(&used)?))?;
        selection.read_columns.extend(&used);
        Ok(Self { filter: Some(RowFilter { predicate, columns: used }), ..selection })
    }

    /// The columns that the filter reads.
    pub fn filter_columns(&self) -> &[usize] {
        self.filter.as_ref().map_or(&[], |filter| &filter.columns)
    }

    /// The rows that pass the filter. None is copied.
    pub fn filter(&self, slice: &RowSlice) -> Result<RowSlice> {
        match &self.filter {
            Some(filter) => Ok(slice.filter(&filter.evaluate(slice)?)),
            None => Ok(slice.clone()),
        }
    }

    /// The selected columns of the rows that pass the filter, or `None` if it passes no row.
    pub fn read(&self, slice: &RowSlice) -> Result<Option<RecordBatch>> {
        let Some(filter) = &self.filter else { return slice.read(Some(&self.columns)).map(Some) };
        let mask = filter.evaluate(slice)?;
        if mask.true_count() == 0 {
            return Ok(None);
        }
        Ok(Some(filter_record_batch(&slice.read(Some(&self.columns))?, &mask)?))
    }
}

/// Adds bounds for each part of a conjunction that compares a column with a constant of its type.
fn add_bounds(filter: &Expr, schema: &Schema, bounds: &mut Vec<ColumnBounds>) {
    let Expr::Binary { left, operator, right } = filter else { return };
    if operator == "AND" {
        add_bounds(left, schema, bounds);
        return add_bounds(right, schema, bounds);
    }
    let (&Expr::Column(column), Expr::Constant(constant)) = (&**left, &**right) else { return };
    let constant = constant
        .value()
        .ok()
        .filter(|it| schema.fields().get(column).is_some_and(|field| field.data_type() == it.data_type()));
    let Some(value) = constant.and_then(|constant| ColumnBounds::range_of(&constant)).map(|range| *range.start())
    else {
        return;
    };
    let values = match operator.as_str() {
        "=" => value..=value,
        "<" | "<=" => i64::MIN..=value,
        ">" | ">=" => value..=i64::MAX,
        _ => return,
    };
    bounds.push(ColumnBounds { column, values });
}
