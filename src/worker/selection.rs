//! The filter and the projection that a scan pushes down to the workers.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;
use ticklane_core::Result;
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_sql::Scan;
use ticklane_storage::table::RowSlice;

pub(super) struct Selection {
    pub columns: Vec<usize>,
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
        let Some(mut filter) = scan.filter else { return Ok(Self { columns: scan.columns, filter: None }) };
        let used = Expr::keep_used_columns([&mut filter]);
        let predicate = compiler.compile(&filter, &Arc::new(scan.collection.schema().project(&used)?))?;
        Ok(Self { columns: scan.columns, filter: Some(RowFilter { predicate, columns: used }) })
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
