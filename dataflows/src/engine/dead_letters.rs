//! Writes `dead_letters`, and keeps it bounded.
//!
//! The dead letters of a view go when the view is dropped. Past the table's limits the oldest are evicted, and a
//! summary row counts them. What is evicted follows from the table's rows alone, so a replay evicts the same.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{RecordBatch, StringArray};
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::catalog::{Collection, DEAD_LETTERS, Edit, Promotion};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::{LazySlice, RowSlice};

use super::insert::Insert;
use crate::graph::view_node_name;
use crate::operator::{DEAD_LETTER_BYTES_MAX, DEAD_LETTERS_MAX, Inputs, Operator, OperatorContext, dead_letter_rows};

const LIMIT: TableSize = TableSize { rows: DEAD_LETTERS_MAX, bytes: DEAD_LETTER_BYTES_MAX };
/// An eviction leaves room to spare, so that the next is not due at once.
const AFTER_EVICTION: TableSize = TableSize { rows: LIMIT.rows / 10 * 9, bytes: LIMIT.bytes / 10 * 9 };

const NODE_COLUMN: usize = 1;
const REASON_COLUMN: usize = 2;
const INPUT_COLUMN: usize = 3;

/// A number of dead letters, and the length of their texts.
#[derive(Clone, Copy, Default)]
struct TableSize {
    rows: usize,
    bytes: usize,
}

impl TableSize {
    fn add(&mut self, rows: &RecordBatch) {
        self.rows += rows.num_rows();
        self.bytes += (0..rows.num_rows()).map(|row| row_bytes(rows, row)).sum::<usize>();
    }

    fn remove(&mut self, rows: &RecordBatch, row: usize) {
        self.rows -= 1;
        self.bytes -= row_bytes(rows, row);
    }

    fn exceeds(self, limit: Self) -> bool {
        self.rows > limit.rows || self.bytes > limit.bytes
    }
}

fn text(rows: &RecordBatch, column: usize, row: usize) -> &str {
    rows.column(column).as_string::<i32>().value(row)
}

fn is_summary(rows: &RecordBatch, row: usize) -> bool {
    text(rows, NODE_COLUMN, row) == DEAD_LETTERS
}

fn row_bytes(rows: &RecordBatch, row: usize) -> usize {
    text(rows, REASON_COLUMN, row).len() + text(rows, INPUT_COLUMN, row).len()
}

/// The `insert` operator of `dead_letters`, on the worker that owns the table's one shard.
pub(super) struct DeadLetterWriter {
    insert: Insert,
    /// No less than the table's size, once that has been measured.
    size_bound: Option<TableSize>,
}

impl DeadLetterWriter {
    pub fn new(insert: Insert) -> Self {
        Self { insert, size_bound: None }
    }

    /// Applies changes that this operator has made itself.
    fn apply(&self, table: &Collection, changes: ChangeBatch, cx: &mut OperatorContext<'_>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        self.insert.apply(&changes.with_target(Target { collection: table.id, ..Target::default() }), cx)
    }

    /// Deletes the dead letters of the views that this tick drops. A view that is built anew gets those of its new version.
    fn purge_dropped_views(&self, table: &Collection, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut dropped = Vec::new();
        let mut renamed = None;
        for edit in &cx.tick.edits {
            match edit {
                Edit::Drop { name, .. } => dropped.push(view_node_name(name)),
                Edit::Replace(replace) if matches!(replace.promotion, Promotion::Rename | Promotion::FromOwnRows) => {
                    let names = [&replace.new_version_name, &replace.view.name].map(|name| view_node_name(name));
                    dropped.extend(names.clone());
                    renamed = Some(names);
                }
                _ => {}
            }
        }
        if dropped.is_empty() {
            return Ok(());
        }
        let mut moved = Vec::new();
        for slice in scan(table, cx)? {
            let stored = ChangeBatch::new(slice.read(None)?, Origins::of_dead_letter_purge(cx.tick.time, &slice.ids()));
            let is_of = |node: &String, row| node == text(&stored.rows, NODE_COLUMN, row);
            self.apply(table, stored.filter(|row| dropped.iter().any(|node| is_of(node, row)))?.retracted(), cx)?;
            if let Some([from, to]) = &renamed {
                let letters = stored.filter(|row| is_of(from, row))?;
                let mut columns = letters.columns().to_vec();
                columns[NODE_COLUMN] = Arc::new(StringArray::new_repeated(to, letters.len()));
                moved.push(letters.with_columns(table.schema(), columns)?);
            }
        }
        moved.into_iter().try_for_each(|letters| self.apply(table, letters, cx))
    }

    /// Brings the table within its limits, if it is not. Returns its size after that.
    fn evict_oldest(&self, table: &Collection, cx: &mut OperatorContext<'_>) -> Result<TableSize> {
        let stored = scan(table, cx)?.iter().map(|slice| slice.read(None)).collect::<Result<Vec<_>>>()?;
        let mut size = TableSize::default();
        for rows in &stored {
            size.add(rows);
        }
        if !size.exceeds(LIMIT) {
            return Ok(size);
        }

        // An earlier summary always goes, so no dead letter is evicted to make room for it. Its count carries over.
        let mut total_evicted = 0;
        for rows in &stored {
            for row in (0..rows.num_rows()).filter(|&row| is_summary(rows, row)) {
                total_evicted += summary_count(text(rows, INPUT_COLUMN, row));
                size.remove(rows, row);
            }
        }

        let tick = cx.tick.time;
        let mut first_row = 0;
        for rows in stored {
            let mut evicted = Vec::new();
            for row in 0..rows.num_rows() {
                if is_summary(&rows, row) {
                    evicted.push(row as u32);
                } else if size.exceeds(AFTER_EVICTION) {
                    total_evicted += 1;
                    size.remove(&rows, row);
                    evicted.push(row as u32);
                }
            }
            let numbers = first_row..first_row + rows.num_rows() as u32;
            first_row = numbers.end;
            let batch = ChangeBatch::new(rows, Origins::of_dead_letter_eviction(tick, numbers));
            self.apply(table, batch.keep(evicted)?.retracted(), cx)?;
        }
        let summary = summary_row(table, tick, total_evicted)?;
        size.add(&summary);
        let origins = Origins::of_dead_letter_eviction(tick, first_row..first_row + 1);
        self.apply(table, ChangeBatch::new(summary, origins), cx)?;
        Ok(size)
    }
}

fn scan(table: &Collection, cx: &OperatorContext<'_>) -> Result<Vec<RowSlice>> {
    match cx.tables.shard(table.id, 0) {
        Some(shard) => LazySlice::load_all(shard.scan(cx.tick.time)?.into_slices()).collect(),
        None => Ok(Vec::new()),
    }
}

/// The row that counts all evicted dead letters. Its texts are stored, and count towards the table's size.
fn summary_row(table: &Collection, tick: Timestamp, count: u64) -> Result<RecordBatch> {
    let reason =
        format!("{count} older letters have been shed: {} are kept, of {} MiB in all", LIMIT.rows, LIMIT.bytes >> 20);
    let input = format!(r#"{{"shed":{count}}}"#);
    let texts = [DEAD_LETTERS, &reason, &input].map(|text| Arc::new(StringArray::new_repeated(text, 1)) as _);
    dead_letter_rows(table.schema(), std::iter::once(tick), texts)
}

/// The count in the `input` of a summary row.
fn summary_count(input: &str) -> u64 {
    serde_json::from_str::<serde_json::Value>(input).ok().and_then(|json| json["shed"].as_u64()).unwrap_or(0)
}

#[async_trait(?Send)]
impl Operator for DeadLetterWriter {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let table = cx.tick.catalog.get(DEAD_LETTERS)?;
        self.purge_dropped_views(table, cx)?;
        for batch in ChangeBatch::in_order(inputs.batches()?)? {
            self.insert.apply(&batch, cx)?;
            if let Some(size) = &mut self.size_bound {
                size.add(&batch.rows);
            }
        }
        if self.size_bound.is_none_or(|size| size.exceeds(LIMIT)) {
            self.size_bound = Some(self.evict_oldest(table, cx)?);
        }
        Ok(())
    }
}
