//! Computed columns, whose values follow from the other columns of their row.
//!
//! A proxy computes them before a row is logged, so to workers they are columns like any other.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, new_empty_array, new_null_array};
use arrow_schema::SchemaRef;
use arrow_select::concat::concat;
use serde::{Deserialize, Serialize};

use crate::expr::{CompiledExpr, Compiler, Expr};
use crate::schema::{Column, ConversionError, array_bytes, bisect, conform, convert, quote};
use crate::{Error, Result, bail};

/// What the computed values of one batch may take. A short expression can make a large value of each row.
const BATCH_BYTES_MAX: usize = 256 << 20;

/// How one column is computed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ComputedColumn {
    /// The index of the column.
    pub column: usize,
    /// The expression, as it was written.
    pub text: String,
    /// The expression, over the collection's columns. It reads none that is computed.
    pub value: Expr,
}

/// Two are equal if their SQL is.
impl PartialEq for ComputedColumn {
    fn eq(&self, other: &Self) -> bool {
        self.column == other.column && self.text == other.text
    }
}

impl Eq for ComputedColumn {}

impl ComputedColumn {
    /// Whether its expression reads the column with this index.
    pub fn reads(&self, column: usize) -> bool {
        let mut is_read = false;
        self.value.clone().visit_columns(&mut |read| is_read |= *read == column);
        is_read
    }
}

/// The computed columns of a collection, ready to run.
pub struct ColumnComputer {
    columns: Vec<Column>,
    /// The schema of the collection's rows, but with every column nullable.
    input: SchemaRef,
    values: Vec<(usize, CompiledExpr)>,
}

impl ColumnComputer {
    /// Compiles the `computed` ones among `columns`.
    pub fn new(columns: &[Column], computed: &[ComputedColumn], compiler: &dyn Compiler) -> Result<Self> {
        let nullable: Vec<_> = columns.iter().map(|column| Column { nullable: true, ..column.clone() }).collect();
        let input = Column::to_arrow(&nullable);
        let compile = |computed: &ComputedColumn| Ok((computed.column, compiler.compile(&computed.value, &input)?));
        let values = computed.iter().map(compile).collect::<Result<_>>()?;
        Ok(Self { columns: columns.to_vec(), input, values })
    }

    /// Like [`conform`], but then computes the computed columns, in place of any values that `rows` have for them.
    pub fn conform(
        &self,
        rows: &RecordBatch,
        missing: impl FnMut(usize) -> Result<Option<ArrayRef>>,
    ) -> Result<RecordBatch, ConversionError> {
        let mut given = self.columns.clone();
        for (index, _) in &self.values {
            given[*index].nullable = true;
        }
        let mut arrays = conform(rows, &given, &self.input, missing)?.into_parts().1;
        self.compute(&mut arrays, &mut |row, error| Err(ConversionError { row: Some(row), error }))?;
        Ok(RecordBatch::try_new(Column::to_arrow(&self.columns), arrays).map_err(Error::from)?)
    }

    /// Replaces the computed ones among `arrays`, which has one for each column. A row that fails gets NULL, unless
    /// `on_failure` returns an error.
    pub fn compute(
        &self,
        arrays: &mut [ArrayRef],
        on_failure: &mut dyn FnMut(usize, Error) -> Result<(), ConversionError>,
    ) -> Result<(), ConversionError> {
        let rows = RecordBatch::try_new(self.input.clone(), arrays.to_vec()).map_err(Error::from)?;
        let mut bytes = 0;
        for (index, value) in &self.values {
            let column = &self.columns[*index];
            let data_type = column.data_type.to_arrow();
            let evaluate = |range: std::ops::Range<usize>| {
                if bytes > BATCH_BYTES_MAX {
                    bail!(Invalid, "the computed values of one batch take over {} MiB", BATCH_BYTES_MAX >> 20);
                }
                let values = value(&rows.slice(range.start, range.len()));
                let values = values.map_err(|error| error.at(format_args!("column {}", quote(&column.name))))?;
                let values = convert(&values, column).map_err(|failure| failure.error)?;
                bytes += array_bytes(&values);
                Ok(values)
            };
            let mut runs = vec![new_empty_array(&data_type)];
            for (range, outcome) in bisect(rows.num_rows(), evaluate) {
                runs.push(
                    outcome.or_else(|error| on_failure(range.start, error).map(|()| new_null_array(&data_type, 1)))?,
                );
            }
            arrays[*index] = concat(&runs.iter().map(Arc::as_ref).collect::<Vec<_>>()).map_err(Error::from)?;
        }
        Ok(())
    }
}
