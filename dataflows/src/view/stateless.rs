//! The operators of views that keep no state, and so handle each batch as it arrives.
//!
//! [`read`], [`map`] and [`filter`] carry along the origins of an ordered batch. The others take unordered batches.

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, ListArray, RecordBatch, UInt32Array};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::take::take;
use hashbrown::HashMap;
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::codec::{can_encode, encode};
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_core::schema::bisect_errors;
use ticklane_core::{Result, Timestamp, bail, err};

use super::emit::{BATCH_ROWS_MAX, emit_failures};
use crate::operator::{self, Inputs, Operator, OperatorContext};
use crate::panics::catch_panic;

/// An operator that replaces each batch with what `apply` makes of it.
fn batch_by_batch(
    mut apply: impl FnMut(ChangeBatch, &mut OperatorContext<'_>) -> Result<ChangeBatch> + 'static,
) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            let batch = apply(rows.into_batch()?, cx)?;
            cx.emit(batch);
        }
        Ok(())
    })
}

/// Evaluates an expression. Even a panic in a function is only the failure of the row that caused it.
fn evaluate(program: &CompiledExpr, rows: &RecordBatch) -> Result<ArrayRef> {
    catch_panic(|| program(rows))?
}

/// The columns with these numbers, of a collection that the view reads. It drops their origins unless it `keeps_order`.
pub(super) fn read(columns: Vec<usize>, keeps_order: bool, output: &SchemaRef) -> Box<dyn Operator> {
    let output = output.clone();
    batch_by_batch(move |mut batch, _| {
        if !keeps_order {
            batch.origins = Origins::UNORDERED;
        }
        let columns = columns.iter().map(|&number| batch.columns()[number].clone()).collect();
        Ok(batch.with_columns(&output, columns)?.with_target(Target::default()))
    })
}

/// The rows of all inputs.
pub(super) fn union(output: &SchemaRef) -> Box<dyn Operator> {
    let output = output.clone();
    batch_by_batch(move |batch, _| batch.with_schema(&output))
}

/// Emits `rows` in the given tick. Only one worker is given a tick.
pub(super) fn constant(rows: RecordBatch, tick: Option<Timestamp>) -> Box<dyn Operator> {
    let mut rows = Some(rows);
    operator::from_fn(move |_, cx| {
        if let Some(rows) = rows.take()
            && tick == Some(cx.tick.time)
        {
            cx.emit(ChangeBatch::new(rows, Origins::UNORDERED));
        }
        Ok(())
    })
}

enum MapColumn {
    Input(usize),
    Computed(CompiledExpr),
}

/// One column for each expression.
pub(super) fn map(
    exprs: &[Expr],
    input: &SchemaRef,
    output: &SchemaRef,
    compiler: &dyn Compiler,
) -> Result<Box<dyn Operator>> {
    let compile = |expr: &Expr| match expr {
        Expr::Column(number) => Ok(MapColumn::Input(*number)),
        _ => compiler.compile(expr, input).map(MapColumn::Computed),
    };
    let columns = exprs.iter().map(compile).collect::<Result<Vec<_>>>()?;
    let output = output.clone();
    Ok(operator::from_fn(move |inputs, cx| {
        for batch in inputs.batches()? {
            let mut outcome = bisect_errors(batch.len(), |range| {
                map_rows(&columns, &batch.rows.slice(range.start, range.len()), &output)
            });
            emit_failures(&batch, &outcome.bad, cx)?;
            if let Some((_, whole)) = outcome.good.pop_if(|(range, _)| range.len() == batch.len()) {
                cx.emit(batch.with_columns(&output, whole)?);
                continue;
            }
            for (range, columns) in outcome.good {
                cx.emit(batch.slice(range).with_columns(&output, columns)?);
            }
        }
        Ok(())
    }))
}

fn map_rows(columns: &[MapColumn], rows: &RecordBatch, output: &SchemaRef) -> Result<Vec<ArrayRef>> {
    let mut mapped = Vec::with_capacity(columns.len());
    for (column, field) in columns.iter().zip(output.fields()) {
        let values = match column {
            MapColumn::Input(number) => rows.column(*number).clone(),
            MapColumn::Computed(program) => evaluate(program, rows)?,
        };
        // Nested types can differ from the plan's in the names of their fields.
        let has_type = values.data_type() == field.data_type();
        mapped.push(if has_type { values } else { arrow_cast::cast(&values, field.data_type())? });
    }
    Ok(mapped)
}

/// The condition of a filter or a join.
pub(super) struct Predicate(CompiledExpr);

impl Predicate {
    pub fn new(condition: &Expr, input: &SchemaRef, compiler: &dyn Compiler) -> Result<Self> {
        Ok(Self(compiler.compile(condition, input)?))
    }

    /// The numbers of the rows for which it is true. The rows on which it fails are emitted as failures.
    pub fn matching_rows(&self, batch: &ChangeBatch, cx: &mut OperatorContext<'_>) -> Result<Vec<u32>> {
        let outcome = bisect_errors(batch.len(), |range| {
            let results = evaluate(&self.0, &batch.rows.slice(range.start, range.len()))?;
            let results = arrow_cast::cast(&results, &DataType::Boolean)?;
            let values = results.as_boolean().values();
            Ok(results.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner()))
        });
        emit_failures(batch, &outcome.bad, cx)?;
        let mut matching = Vec::new();
        for (range, is_true) in &outcome.good {
            matching.extend(is_true.set_indices().map(|row| (range.start + row) as u32));
        }
        Ok(matching)
    }
}

/// The rows for which a predicate is true.
pub(super) fn filter(predicate: Predicate, output: &SchemaRef) -> Box<dyn Operator> {
    let output = output.clone();
    batch_by_batch(move |batch, cx| {
        let rows = predicate.matching_rows(&batch, cx)?;
        batch.keep(rows)?.with_schema(&output)
    })
}

/// Takes the last column off, and multiplies each row's difference by it.
pub(super) fn repeat(output: &SchemaRef) -> Box<dyn Operator> {
    let output = output.clone();
    batch_by_batch(move |batch, _| {
        let mut columns = batch.columns().to_vec();
        let last = columns.pop();
        let Some(counts) = last.as_ref().and_then(|last| last.as_primitive_opt::<Int64Type>()) else {
            bail!(Internal, "rows to repeat came without their counts")
        };
        let diffs: Option<Vec<_>> =
            counts.values().iter().enumerate().map(|(row, count)| count.checked_mul(batch.diff(row))).collect();
        let diffs = diffs.ok_or_else(|| err!(Invalid, "a row is repeated more often than can be counted"))?;
        without_zeros(&output, columns, diffs)
    })
}

/// An unordered batch of the rows whose difference is not zero.
fn without_zeros(schema: &SchemaRef, columns: Vec<ArrayRef>, diffs: Vec<i64>) -> Result<ChangeBatch> {
    let rows = (0..diffs.len() as u32).filter(|&row| diffs[row as usize] != 0).collect();
    ChangeBatch::unordered(schema, columns, diffs)?.keep(rows)
}

/// Merges equal rows into one, with the sum of their differences.
fn consolidate_batch(batch: &ChangeBatch) -> Result<ChangeBatch> {
    let rows = encode(batch.columns(), batch.len())?;
    let mut first_rows = HashMap::new();
    let mut sums = vec![0_i64; batch.len()];
    for (number, (row, &diff)) in rows.iter().zip(&batch.diffs()).enumerate() {
        let sum = &mut sums[*first_rows.entry(row).or_insert(number)];
        *sum = sum.wrapping_add(diff);
    }
    without_zeros(batch.rows.schema_ref(), batch.columns().to_vec(), sums)
}

/// Replaces lists with their items, side by side.
pub(super) struct Unnest {
    list_columns: Vec<usize>,
    /// Whether a NULL list gives one row.
    keeps_null: bool,
    /// Whether an empty list gives one row.
    keeps_empty: bool,
    output: SchemaRef,
    /// How many batches pass before it tries again to consolidate its input.
    backoff_batches: u32,
}

/// One output row of [`Unnest`]: an input row, and a position in its lists.
#[derive(Clone, Copy)]
struct Item {
    row: u32,
    position: i32,
}

impl Unnest {
    const BACKOFF_BATCHES: u32 = 32;

    pub fn new(list_columns: Vec<usize>, keeps_null: bool, keeps_empty: bool, output: &SchemaRef) -> Self {
        Self { list_columns, keeps_null, keeps_empty, output: output.clone(), backoff_batches: 0 }
    }

    /// Consolidates input for as long as that halves it. Under sliding windows, few rows are then left to multiply.
    fn consolidate(&mut self, batch: ChangeBatch) -> Result<ChangeBatch> {
        self.backoff_batches = self.backoff_batches.saturating_sub(1);
        if self.backoff_batches > 0 || !batch.columns().iter().all(|column| can_encode(column.data_type())) {
            return Ok(batch);
        }
        let consolidated = consolidate_batch(&batch)?;
        if consolidated.len() > batch.len() / 2 {
            self.backoff_batches = Self::BACKOFF_BATCHES;
        }
        Ok(consolidated)
    }

    fn item_count(&self, lists: &ListArray, row: usize) -> i32 {
        if lists.is_valid(row) { lists.value_length(row).max(self.keeps_empty.into()) } else { self.keeps_null.into() }
    }

    fn expand(&self, batch: &ChangeBatch, items: &[Item]) -> Result<ChangeBatch> {
        let rows = UInt32Array::from_iter_values(items.iter().map(|item| item.row));
        let column = |(number, column): (usize, &ArrayRef)| {
            let Some(lists) = column.as_list_opt::<i32>().filter(|_| self.list_columns.contains(&number)) else {
                return Ok(take(column, &rows, None)?);
            };
            let indices = items.iter().map(|&Item { row, position }| {
                let has_item = lists.is_valid(row as usize) && position < lists.value_length(row as usize);
                has_item.then(|| (lists.value_offsets()[row as usize] + position) as u32)
            });
            Ok(take(lists.values(), &indices.collect::<UInt32Array>(), None)?)
        };
        let columns = batch.columns().iter().enumerate().map(column).collect::<Result<_>>()?;
        let diffs: Vec<_> = items.iter().map(|item| batch.diff(item.row as usize)).collect();
        ChangeBatch::unordered(&self.output, columns, diffs)
    }
}

impl Operator for Unnest {
    fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        for batch in inputs.batches()? {
            let batch = self.consolidate(batch)?;
            let lists: Option<Vec<&ListArray>> =
                self.list_columns.iter().map(|&number| batch.columns()[number].as_list_opt()).collect();
            let lists = lists.ok_or_else(|| err!(Internal, "a column to unnest is not a list"))?;
            let mut items = Vec::new();
            for row in 0..batch.len() {
                let count = lists.iter().map(|lists| self.item_count(lists, row)).max().unwrap_or(0);
                items.extend((0..count).map(|position| Item { row: row as u32, position }));
                if items.len() >= BATCH_ROWS_MAX || row + 1 == batch.len() {
                    for chunk in items.chunks(2 * BATCH_ROWS_MAX) {
                        cx.emit(self.expand(&batch, chunk)?);
                    }
                    items.clear();
                }
            }
        }
        Ok(())
    }
}
