//! Evaluates an `UPDATE` or `DELETE` on stored rows: for the engine, which applies it, and for a proxy, which tries it
//! out first.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_schema::SchemaRef;
use arrow_select::filter::filter_record_batch;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_core::message::Mutation;
use ticklane_core::schema::{Column, ComputedSize, bisect, convert, value_sizes};
use ticklane_core::{Result, bail};

use crate::panics::catch_panic;

/// A mutation that is ready to run.
pub struct CompiledMutation {
    filter: Option<CompiledExpr>,
    assignments: Vec<Assignment>,
}

struct Assignment {
    /// The number of the column in its table.
    number: usize,
    column: Column,
    value: CompiledExpr,
}

/// What a mutation does to some rows.
pub struct Mutated {
    /// Which of them it changes.
    pub(crate) is_match: BooleanBuffer,
    /// The number of each column that it sets, with the values of those rows.
    pub(crate) values: Vec<(usize, ArrayRef)>,
}

impl Mutated {
    /// For each row that it changes, the size of the new values.
    pub fn value_sizes(&self) -> Vec<usize> {
        let mut sizes = vec![0; self.is_match.count_set_bits()];
        for (_, values) in &self.values {
            for (size, more) in sizes.iter_mut().zip(value_sizes(values)) {
                *size += more;
            }
        }
        sizes
    }
}

impl CompiledMutation {
    /// Compiles a mutation of `table`, whose expressions read rows of the schema `input`. A `DELETE` by key needs no
    /// compiler.
    pub fn new(
        table: &Collection,
        mutation: &Mutation,
        input: &SchemaRef,
        compiler: Option<&dyn Compiler>,
    ) -> Result<Self> {
        let compile = |expr: &Expr| match compiler {
            Some(compiler) => compiler.compile(expr, input),
            None => bail!(Internal, "this engine cannot run expressions"),
        };
        let assignment = |(number, value): &(usize, Expr)| {
            let column = table.columns[*number].clone();
            Ok(Assignment { number: *number, column, value: compile(value)? })
        };
        Ok(Self {
            filter: mutation.filter.as_ref().map(compile).transpose()?,
            assignments: mutation.assignments.iter().map(assignment).collect::<Result<_>>()?,
        })
    }

    /// Yields, in row order, each run of good rows with what becomes of it, and each row that fails with its error.
    ///
    /// A function refuses to make too much at once, so each run is of bounded size.
    pub fn evaluate(&self, rows: &RecordBatch) -> impl Iterator<Item = (Range<usize>, Result<Mutated>)> {
        bisect(rows.num_rows(), |run| catch_panic(|| self.mutate(&rows.slice(run.start, run.len())))?)
    }

    /// The rows that it would change or fail on, found without computing any new value.
    pub(crate) fn affected_rows(&self, rows: &RecordBatch) -> Vec<usize> {
        let matches = |run: Range<usize>| catch_panic(|| self.matches(&rows.slice(run.start, run.len())))?;
        let mut affected = Vec::new();
        for (run, is_match) in bisect(rows.num_rows(), matches) {
            match is_match {
                Ok(is_match) => affected.extend(is_match.set_indices().map(|row| run.start + row)),
                Err(_) => affected.push(run.start),
            }
        }
        affected
    }

    fn matches(&self, rows: &RecordBatch) -> Result<BooleanBuffer> {
        let Some(filter) = &self.filter else { return Ok(BooleanBuffer::new_set(rows.num_rows())) };
        match filter(rows)?.as_boolean_opt() {
            Some(results) => Ok(results.iter().map(|result| result == Some(true)).collect()),
            None => bail!(Invalid, "the filter is not a condition"),
        }
    }

    fn mutate(&self, rows: &RecordBatch) -> Result<Mutated> {
        let is_match = self.matches(rows)?;
        let mut values = Vec::new();
        if !self.assignments.is_empty() && is_match.count_set_bits() > 0 {
            let old = filter_record_batch(rows, &BooleanArray::new(is_match.clone(), None))?;
            let mut size = ComputedSize::default();
            for Assignment { number, column, value } in &self.assignments {
                values.push((*number, convert(&size.add(value(&old)?)?, column).map_err(|failure| failure.error)?));
            }
        }
        Ok(Mutated { is_match, values })
    }
}
