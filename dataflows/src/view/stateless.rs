//! The operators of views that keep no state, and so handle each batch as it arrives.
//!
//! [`read`], [`map`] and [`Filter`] carry along the origins of an ordered batch. The others take unordered batches.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, RecordBatch, TimestampMicrosecondArray};
use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_core::schema::ComputedSize;
use ticklane_core::{Result, Timestamp, bail, err};

use super::emit::emit_failures;
use super::keys::clock;
use super::pace::Pace;
use crate::operator::{self, Inputs, Operator, OperatorContext};
use crate::panics::catch_panic;

/// An operator that replaces each batch with what `apply` makes of it.
fn batch_by_batch(
    mut apply: impl FnMut(ChangeBatch, &mut OperatorContext<'_>) -> Result<ChangeBatch> + 'static,
) -> Box<dyn Operator> {
    operator::for_each_batch(move |batch, cx| {
        let batch = apply(batch, cx)?;
        cx.emit(batch);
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

/// Appends the tick's time, as a timestamp.
pub(super) fn tick_time(output: &SchemaRef) -> Box<dyn Operator> {
    let output = output.clone();
    batch_by_batch(move |batch, cx| {
        let times = TimestampMicrosecondArray::from_value(clock(cx.tick, &BTreeSet::new()), batch.len());
        let mut columns = batch.columns().to_vec();
        columns.push(Arc::new(times.with_data_type(output.field(columns.len()).data_type().clone())));
        batch.with_columns(&output, columns)
    })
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
    Ok(Box::new(Map { columns, output: output.clone(), pace: Pace::default() }))
}

struct Map {
    columns: Vec<MapColumn>,
    output: SchemaRef,
    pace: Pace,
}

#[async_trait(?Send)]
impl Operator for Map {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Self { columns, output, pace } = &*self;
        for batch in inputs.batches()? {
            // A function refuses to make too much at once, so bisection also cuts large results into batches.
            let input = batch.rows.clone();
            let compute = |rows: Range<usize>| map_rows(columns, &input.slice(rows.start, rows.len()), output);
            let mut failed = Vec::new();
            for (rows, result) in pace.bisect(batch.len(), &compute) {
                match result {
                    Ok(mapped) if rows.len() == batch.len() => cx.emit(batch.clone().with_columns(output, mapped)?),
                    Ok(mapped) => cx.emit(batch.slice(rows).with_columns(output, mapped)?),
                    Err(error) => failed.push((rows.start, error)),
                }
                cx.yield_if_due().await;
            }
            emit_failures(&batch, &failed, cx)?;
            cx.yield_if_due().await;
        }
        Ok(())
    }
}

fn map_rows(columns: &[MapColumn], rows: &RecordBatch, output: &SchemaRef) -> Result<Vec<ArrayRef>> {
    let mut mapped = Vec::with_capacity(columns.len());
    let mut size = ComputedSize::default();
    for (column, field) in columns.iter().zip(output.fields()) {
        let values = match column {
            MapColumn::Input(number) => rows.column(*number).clone(),
            MapColumn::Computed(program) => size.add(evaluate(program, rows)?)?,
        };
        // Nested types can differ from the plan's in the names of their fields.
        let has_type = values.data_type() == field.data_type();
        mapped.push(if has_type { values } else { arrow_cast::cast(&values, field.data_type())? });
    }
    Ok(mapped)
}

/// The condition of a filter or a join.
pub(super) struct Predicate {
    condition: CompiledExpr,
    pace: Pace,
}

impl Predicate {
    pub fn new(condition: &Expr, input: &SchemaRef, compiler: &dyn Compiler) -> Result<Self> {
        Ok(Self { condition: compiler.compile(condition, input)?, pace: Pace::default() })
    }

    /// The numbers of the rows for which it is true. The rows on which it fails are emitted as failures.
    pub async fn matching_rows(&self, batch: &ChangeBatch, cx: &mut OperatorContext<'_>) -> Result<Vec<u32>> {
        let is_true = |range: Range<usize>| {
            let results = evaluate(&self.condition, &batch.rows.slice(range.start, range.len()))?;
            let results = arrow_cast::cast(&results, &DataType::Boolean)?;
            let values = results.as_boolean().values();
            Ok(results.nulls().map_or_else(|| values.clone(), |nulls| values & nulls.inner()))
        };
        let mut matching = Vec::new();
        for (range, result) in self.pace.bisect(batch.len(), &is_true) {
            match result {
                Ok(is_true) => matching.extend(is_true.set_indices().map(|row| (range.start + row) as u32)),
                Err(error) => emit_failures(batch, &[(range.start, error)], cx)?,
            }
            if range.end < batch.len() {
                cx.yield_if_due().await;
            }
        }
        Ok(matching)
    }
}

/// The rows for which a predicate is true.
pub(super) struct Filter {
    pub predicate: Predicate,
    pub output: SchemaRef,
}

#[async_trait(?Send)]
impl Operator for Filter {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        for batch in inputs.batches()? {
            let rows = self.predicate.matching_rows(&batch, cx).await?;
            cx.emit(batch.keep(rows)?.with_schema(&self.output)?);
            cx.yield_if_due().await;
        }
        Ok(())
    }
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
pub(super) fn without_zeros(schema: &SchemaRef, columns: Vec<ArrayRef>, diffs: Vec<i64>) -> Result<ChangeBatch> {
    let rows = (0..diffs.len() as u32).filter(|&row| diffs[row as usize] != 0).collect();
    ChangeBatch::unordered(schema, columns, diffs)?.keep(rows)
}
