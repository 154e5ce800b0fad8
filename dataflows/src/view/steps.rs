//! The operators that keep nothing, and so handle each batch as it comes.
//!
//! A row on which an expression fails becomes a fault with the row's own difference. The same row fails in
//! the same way when it is retracted, and so takes its fault away again.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, StringArray, UInt32Array};
use arrow_schema::{DataType, SchemaRef};
use arrow_select::take::take;
use ticklane_core::codec::can_keep;
use ticklane_core::expr::{Compiler, Expr, Program};
use ticklane_core::schema::salvage;
use ticklane_core::{Error, Result, bail, err};

use super::{CHUNK_ROWS_MAX, Changes, Operator, Turn, kinds};
use crate::engine::{catch, row_as_json};

/// The faults for some rows of `rows`, whose differences are `diffs`.
#[cold]
pub(super) fn faults(rows: &RecordBatch, diffs: &[i64], bad: &[(usize, Error)]) -> Changes {
    let reasons = StringArray::from_iter_values(bad.iter().map(|(_, error)| error.to_string()));
    let inputs = StringArray::from_iter_values(bad.iter().map(|(row, _)| row_as_json(rows, *row)));
    Changes::new(vec![Arc::new(reasons), Arc::new(inputs)], Vec::from_iter(bad.iter().map(|(row, _)| diffs[*row])))
}

/// Runs a program. Whatever a function does with a strange value, it is that row's failure alone.
fn run(program: &Program, rows: &RecordBatch) -> Result<ArrayRef> {
    catch(|| program(rows))?
}

pub(super) struct Union;

impl Operator for Union {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        turn.out.extend(inputs.into_iter().flatten());
        Ok(())
    }
}

/// The rows, on the one worker that gives them.
pub(super) struct Constant(pub Option<RecordBatch>);

impl Operator for Constant {
    fn step(&mut self, _: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        if let Some(rows) = self.0.take().filter(|_| turn.is_first) {
            turn.emit(Changes::new(rows.columns().to_vec(), vec![1; rows.num_rows()]));
        }
        Ok(())
    }
}

enum Value {
    Column(usize),
    Computed(Program),
}

pub(super) struct Map {
    input: SchemaRef,
    values: Vec<(Value, DataType)>,
}

impl Map {
    pub fn new(exprs: &[Expr], input: &SchemaRef, output: &SchemaRef, compiler: &dyn Compiler) -> Result<Self> {
        let value = |expr: &Expr| match expr {
            Expr::Column(number) => Ok(Value::Column(*number)),
            _ => compiler.compile(expr, input).map(Value::Computed),
        };
        let values = exprs.iter().zip(kinds(output)).map(|(expr, kind)| Ok((value(expr)?, kind)));
        Ok(Self { input: input.clone(), values: values.collect::<Result<_>>()? })
    }

    fn apply(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let column = |(value, kind): &(Value, DataType)| {
            let values = match value {
                Value::Column(number) => rows.column(*number).clone(),
                Value::Computed(program) => run(program, rows)?,
            };
            // Nested types can differ from the plan's in the names of their parts.
            Ok(if values.data_type() == kind { values } else { arrow_cast::cast(&values, kind)? })
        };
        self.values.iter().map(column).collect()
    }
}

impl Operator for Map {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        for changes in inputs.into_iter().flatten() {
            let rows = changes.rows(&self.input)?;
            let outcome = salvage(changes.len(), |range| self.apply(&rows.slice(range.start, range.len())));
            turn.faults.extend((!outcome.bad.is_empty()).then(|| faults(&rows, &changes.diffs, &outcome.bad)));
            for (range, columns) in outcome.good {
                turn.emit(Changes::new(columns, changes.diffs.slice(range.start, range.len())));
            }
        }
        Ok(())
    }
}

pub(super) struct Filter {
    input: SchemaRef,
    condition: Program,
}

impl Filter {
    pub fn new(condition: &Expr, input: &SchemaRef, compiler: &dyn Compiler) -> Result<Self> {
        Ok(Self { input: input.clone(), condition: compiler.compile(condition, input)? })
    }

    /// The numbers of the rows that pass.
    pub fn select(&self, changes: &Changes, turn: &mut Turn<'_>) -> Result<Vec<u32>> {
        let rows = changes.rows(&self.input)?;
        let outcome = salvage(changes.len(), |range| {
            let verdicts = run(&self.condition, &rows.slice(range.start, range.len()))?;
            let verdicts = arrow_cast::cast(&verdicts, &DataType::Boolean)?;
            let truths = verdicts.as_boolean().values();
            Ok(verdicts.nulls().map_or_else(|| truths.clone(), |nulls| truths & nulls.inner()))
        });
        turn.faults.extend((!outcome.bad.is_empty()).then(|| faults(&rows, &changes.diffs, &outcome.bad)));
        let mut selected = Vec::new();
        for (range, passes) in &outcome.good {
            selected.extend(passes.set_indices().map(|row| (range.start + row) as u32));
        }
        Ok(selected)
    }
}

impl Operator for Filter {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        for changes in inputs.into_iter().flatten() {
            let selected = self.select(&changes, turn)?;
            turn.emit(changes.keep(selected)?);
        }
        Ok(())
    }
}

pub(super) struct Unnest {
    pub columns: Vec<usize>,
    pub keeps_null: bool,
    pub keeps_empty: bool,
    /// How many batches pass before it tries again to combine equal rows.
    pub pause: u32,
}

impl Unnest {
    /// Combines equal rows for as long as that pays. Under sliding windows, it leaves few to multiply.
    fn combine(&mut self, changes: Changes) -> Result<Changes> {
        const PAUSE_BATCHES: u32 = 32;
        let rows = changes.len();
        self.pause = self.pause.saturating_sub(1);
        if self.pause > 0 || !changes.columns.iter().all(|column| can_keep(column.data_type())) {
            return Ok(changes);
        }
        changes.combine().inspect(|left| self.pause = if left.len() > rows / 2 { PAUSE_BATCHES } else { 0 })
    }

    /// One output row for each of `places`, which are input rows and positions in their lists.
    fn expand(&self, changes: &Changes, places: &[(u32, i32)]) -> Result<Changes> {
        let rows = UInt32Array::from_iter_values(places.iter().map(|place| place.0));
        let column = |(number, column): (usize, &ArrayRef)| {
            let Some(lists) = column.as_list_opt::<i32>().filter(|_| self.columns.contains(&number)) else {
                return Ok(take(column, &rows, None)?);
            };
            let items = places.iter().map(|&(row, position)| {
                let has_item = lists.is_valid(row as usize) && position < lists.value_length(row as usize);
                has_item.then(|| (lists.value_offsets()[row as usize] + position) as u32)
            });
            Ok(take(lists.values(), &items.collect::<UInt32Array>(), None)?)
        };
        let columns = changes.columns.iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok(Changes::new(columns, Vec::from_iter(places.iter().map(|place| changes.diffs[place.0 as usize]))))
    }
}

impl Operator for Unnest {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        for changes in inputs.into_iter().flatten() {
            let changes = self.combine(changes)?;
            let lists: Option<Vec<_>> = self.columns.iter().map(|&at| changes.columns[at].as_list_opt()).collect();
            let lists: Vec<&arrow_array::ListArray> = lists.ok_or_else(|| err!(Internal, "only lists have items"))?;
            let mut places = Vec::new();
            for row in 0..changes.len() {
                let lengths = lists.iter().map(|lists| match lists.is_valid(row) {
                    true => lists.value_length(row).max(self.keeps_empty.into()),
                    false => self.keeps_null.into(),
                });
                places.extend((0..lengths.max().unwrap_or(0)).map(|position| (row as u32, position)));
                if places.len() >= CHUNK_ROWS_MAX || row + 1 == changes.len() {
                    for chunk in places.chunks(2 * CHUNK_ROWS_MAX) {
                        turn.emit(self.expand(&changes, chunk)?);
                    }
                    places.clear();
                }
            }
        }
        Ok(())
    }
}

pub(super) struct Repeat;

impl Operator for Repeat {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        for Changes { columns, diffs } in inputs.into_iter().flatten() {
            let Changes { columns, diffs: times } = Changes::from_columns(columns)?;
            let Some(diffs) = diffs.iter().zip(&times).map(|(a, b)| a.checked_mul(*b)).collect::<Option<Vec<_>>>()
            else {
                bail!(Invalid, "a row is repeated more often than can be counted")
            };
            let repeated = (0..diffs.len() as u32).filter(|&row| diffs[row as usize] != 0).collect();
            turn.emit(Changes::new(columns, diffs).keep(repeated)?);
        }
        Ok(())
    }
}
