//! Evaluates window functions on the rows of spans.
//!
//! An aggregate slides over the rows: it gains those that enter its frame, and loses those that leave. It is the same
//! aggregator that `GROUP BY` uses, so sums are exact.

use std::ops::Range;
use std::slice;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, Float64Array, UInt32Array, UInt64Array, new_null_array};
use arrow_select::concat::concat;
use arrow_select::take::take;
use ticklane_core::codec::{Encoded, encode, encode_sorted};
use ticklane_core::plan::{self, Aggregate, Frame, FrameUnit, Ranking, WindowCall};
use ticklane_core::schema::array_bytes;
use ticklane_core::{Result, bail};
use ticklane_storage::state::Slot;

use super::frames::Peers;
use super::spans::{Span, Spans};
use super::totals::{Counts, Derivation, Totals};
use crate::operator::OperatorContext;
use crate::view::aggregator::Aggregator;
use crate::view::emit::BATCH_BYTES_MAX;
use crate::view::sorted_entry::sort_key_of;

/// An aggregate's results are encoded this many at a time, and it can yield between them.
const RESULTS_PER_STEP: usize = 256;
/// The most that one aggregate's results for some spans may take. Lists of running frames take the square of their rows.
const RESULTS_BYTES_MAX: usize = 512 << 20;

/// One function's result for one row.
#[derive(PartialEq)]
pub(super) enum Cell<'a> {
    Value(&'a [u8]),
    Failure(&'a str),
}

/// One function's results. Rows share a value where they can, as it may be large.
#[derive(Default)]
struct ResultColumn {
    values: Encoded,
    failures: Vec<String>,
    /// For each row, the index of its value or of its failure.
    of_row: Vec<Result<usize, usize>>,
}

impl ResultColumn {
    fn of(values: ArrayRef) -> Result<Self> {
        let of_row = (0..values.len()).map(Ok).collect();
        Ok(Self { values: encode(slice::from_ref(&values), values.len())?, failures: Vec::new(), of_row })
    }

    /// Encodes arrays as further values, and returns the index of the first.
    fn append(&mut self, arrays: &[ArrayRef]) -> Result<usize> {
        let first = self.values.iter().len();
        if !arrays.is_empty() {
            let values = concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
            encode(slice::from_ref(&values), values.len())?.iter().for_each(|value| self.values.push(value));
        }
        Ok(first)
    }
}

/// The results of all functions for the rows of some spans.
pub(super) struct Results(Vec<ResultColumn>);

impl Results {
    pub fn of(&self, row: usize) -> impl Iterator<Item = Cell<'_>> {
        self.0.iter().map(move |column| match column.of_row[row] {
            Ok(value) => Cell::Value(column.values.get(value)),
            Err(failure) => Cell::Failure(&column.failures[failure]),
        })
    }
}

/// Evaluates all functions, and brings the totals up to date.
pub(super) async fn evaluate(
    plan: &plan::Window,
    totals: &mut Totals,
    spans: &Spans,
    cx: &OperatorContext<'_>,
) -> Result<Results> {
    let columns = totals.decode(spans.entries.iter())?;
    let column = |number: usize| &columns[number - plan.keys];
    let has_ranks = plan.calls.iter().any(|call| matches!(call, WindowCall::Rank(_)));
    let before = if has_ranks { count_before(spans, &mut totals.counts) } else { Vec::new() };
    let mut aggregators = totals.aggregators.iter_mut().zip(&totals.derivations);
    let mut results = Vec::new();
    for call in &plan.calls {
        let mut edges = Vec::new();
        if let FrameUnit::Between(numbers) = call.frame().unit {
            for values in numbers.map(column) {
                edges.push(encode_sorted(slice::from_ref(values), &plan.order, values.len())?);
            }
        }
        results.push(match *call {
            WindowCall::Rank(ranking) => integers(spans, |span, peers, row| rank(ranking, before[span], peers, row))?,
            WindowCall::Tile(tiles) => {
                integers(spans, |_, peers, row| tile(tiles, peers.row_count() as u64, row as u64))?
            }
            WindowCall::PercentRank => {
                fractions(spans, |peers, row| (peers.start_of(peers.group_of(row)), (peers.row_count() - 1).max(1)))?
            }
            WindowCall::CumulativeDistribution => {
                fractions(spans, |peers, row| (peers.start_of(peers.group_of(row) + 1), peers.row_count()))?
            }
            WindowCall::Shift { column: number, offset, default } => {
                let shifted = |peers: &Peers<'_>, row: usize| {
                    row.checked_add_signed(offset as isize).filter(|&other| other < peers.row_count())
                };
                values_of_rows(spans, &edges, column(number), default.map(column), shifted)?
            }
            WindowCall::First { column: number, number: nth, frame } => {
                values_of_rows(spans, &edges, column(number), None, |peers, row| {
                    peers.frame(&frame, row).nth(nth.checked_sub(1)? as usize)
                })?
            }
            WindowCall::Last { column: number, frame } => {
                values_of_rows(spans, &edges, column(number), None, |peers, row| peers.frame(&frame, row).next_back())?
            }
            WindowCall::Aggregate(Aggregate { column: number, .. }, frame)
            | WindowCall::Derived { aggregate: Aggregate { column: number, .. }, frame, .. } => {
                let (Some(number), Some((aggregator, derivation))) = (number, aggregators.next()) else {
                    bail!(Internal, "a window function has no aggregator")
                };
                let values = take(column(number), &UInt32Array::from(spans.rows.clone()), None)?;
                Slide { aggregator, derivation: derivation.as_ref(), values, frame }.over(spans, &edges, cx).await?
            }
        });
        cx.yield_if_due().await;
    }
    Ok(Results(results))
}

fn sort_keys<'a>(spans: &'a Spans, rows: &Range<usize>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    spans.rows[rows.clone()].iter().map(|&entry| sort_key_of(spans.entries.get(entry as usize)))
}

/// Makes `peers` those of some rows. `edges` has the start and the end of each entry's frame, if columns give them.
fn fill<'a>(peers: &mut Peers<'a>, spans: &'a Spans, edges: &[Encoded], rows: &Range<usize>) {
    peers.fill(sort_keys(spans, rows));
    for (is_end, of_entry) in [false, true].into_iter().zip(edges) {
        peers.fill_edges(is_end, spans.rows[rows.clone()].iter().map(|&entry| of_entry.get(entry as usize)));
    }
}

/// What comes before each span, given that it ends with its partition. Updates the totals.
fn count_before(spans: &Spans, totals: &mut [Counts]) -> Vec<Counts> {
    let mut peers = Peers::default();
    let before = |Span { slot, rows, .. }: &Span| {
        let [old, new] = rows.each_ref().map(|rows| {
            peers.fill(sort_keys(spans, rows));
            Counts { rows: peers.row_count() as u64, groups: peers.group_count() as u64 }
        });
        let total = &mut totals[*slot as usize];
        let before = Counts { rows: total.rows - old.rows, groups: total.groups.wrapping_sub(old.groups) };
        *total = Counts { rows: before.rows + new.rows, groups: before.groups.wrapping_add(new.groups) };
        before
    };
    spans.list.iter().map(before).collect()
}

/// Calls `result` for each row, with the number of its span, the rows that it is among, and its index in those.
fn for_each_row<T>(
    spans: &Spans,
    edges: &[Encoded],
    mut result: impl FnMut(usize, &Peers<'_>, &Range<usize>, usize) -> T,
) -> Vec<T> {
    let mut results = Vec::with_capacity(spans.rows.len());
    let mut peers = Peers::default();
    for (number, span) in spans.list.iter().enumerate() {
        for rows in &span.rows {
            fill(&mut peers, spans, edges, rows);
            results.extend((0..rows.len()).map(|row| result(number, &peers, rows, row)));
        }
    }
    results
}

fn integers(spans: &Spans, result: impl Fn(usize, &Peers<'_>, usize) -> u64) -> Result<ResultColumn> {
    ResultColumn::of(Arc::new(UInt64Array::from(for_each_row(spans, &[], |span, peers, _, row| {
        result(span, peers, row)
    }))))
}

fn fractions(spans: &Spans, result: impl Fn(&Peers<'_>, usize) -> (usize, usize)) -> Result<ResultColumn> {
    let parts = for_each_row(spans, &[], |_, peers, _, row| result(peers, row));
    ResultColumn::of(Arc::new(Float64Array::from_iter_values(
        parts.into_iter().map(|(part, all)| part as f64 / all as f64),
    )))
}

fn rank(ranking: Ranking, before: Counts, peers: &Peers<'_>, row: usize) -> u64 {
    match ranking {
        Ranking::RowNumber => before.rows + row as u64 + 1,
        Ranking::Rank => before.rows + peers.start_of(peers.group_of(row)) as u64 + 1,
        Ranking::DenseRank => before.groups.wrapping_add(peers.group_of(row) as u64 + 1),
    }
}

/// The tile of a row, counted from 1. Where the rows do not divide evenly, the first tiles have one more.
fn tile(tiles: u64, rows: u64, row: u64) -> u64 {
    let (size, larger) = (rows / tiles.max(1), rows % tiles.max(1));
    1 + if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size }
}

/// For each row, the value of the row that `source` picks. With none, it is its own default, or else NULL.
fn values_of_rows(
    spans: &Spans,
    edges: &[Encoded],
    values: &ArrayRef,
    defaults: Option<&ArrayRef>,
    source: impl Fn(&Peers<'_>, usize) -> Option<usize>,
) -> Result<ResultColumn> {
    let mut column = ResultColumn::of(values.clone())?;
    let first_default = column.append(&[defaults.cloned().unwrap_or_else(|| new_null_array(values.data_type(), 1))])?;
    column.of_row = for_each_row(spans, edges, |_, peers, rows, row| {
        let entry = |row: usize| spans.rows[rows.start + row] as usize;
        Ok(source(peers, row).map_or_else(|| first_default + defaults.map_or(0, |_| entry(row)), entry))
    });
    Ok(column)
}

/// An aggregate, with its argument for each row of some spans.
struct Slide<'a> {
    aggregator: &'a mut Aggregator,
    derivation: Option<&'a Derivation>,
    values: ArrayRef,
    frame: Frame,
}

impl Slide<'_> {
    fn add(&mut self, slot: Slot, rows: Range<usize>, diff: i64) -> Result<()> {
        match rows.len() {
            0 => Ok(()),
            1 => self.aggregator.update_with(&[slot], &self.values.slice(rows.start, 1), &[diff]),
            count => self.aggregator.update_with(
                &vec![slot; count],
                &self.values.slice(rows.start, count),
                &vec![diff; count],
            ),
        }
    }

    fn result(&self, slot: Slot) -> Result<ArrayRef> {
        let result = self.aggregator.finish(&[slot], &[])?;
        match self.derivation {
            Some(derivation) => derivation.apply(result),
            None => Ok(result),
        }
    }

    async fn over(mut self, spans: &Spans, edges: &[Encoded], cx: &OperatorContext<'_>) -> Result<ResultColumn> {
        let mut column = ResultColumn::default();
        // The results that are not encoded yet, and the last result.
        let (mut unencoded, mut unencoded_bytes, mut last) = (Vec::new(), 0, None::<ArrayRef>);
        let mut peers = Peers::default();
        let has_totals = self.frame.start.is_none();
        for &Span { slot, ref rows, .. } in &spans.list {
            for (version, own) in rows.iter().enumerate() {
                if has_totals && version == 0 {
                    self.add(slot, own.clone(), -1)?;
                }
                fill(&mut peers, spans, edges, own);
                let mut held = own.start..own.start;
                for row in 0..own.len() {
                    let frame = peers.frame(&self.frame, row);
                    let frame = own.start + frame.start..own.start + frame.end;
                    if let Some(&same) = column.of_row.last().filter(|_| row > 0 && frame == held) {
                        column.of_row.push(same);
                        continue;
                    }
                    self.add(slot, held.start..frame.start.min(held.end), -1)?;
                    self.add(slot, held.end.max(frame.start)..frame.end, 1)?;
                    held = frame;
                    // A result can take time for all rows of its frame.
                    if self.derivation.is_some() {
                        if column.values.bytes.len() > RESULTS_BYTES_MAX {
                            let limit = RESULTS_BYTES_MAX >> 20;
                            bail!(
                                Invalid,
                                "a change to a window function gives results of over {limit} MiB; narrow its frame"
                            );
                        }
                        cx.yield_if_due().await;
                    }
                    let result = match self.result(slot) {
                        Ok(result) => result,
                        Err(error) => {
                            column.of_row.push(Err(column.failures.len()));
                            column.failures.push(error.to_string());
                            continue;
                        }
                    };
                    let is_small = result.data_type().is_primitive();
                    if is_small || last.as_ref() != Some(&result) {
                        unencoded_bytes += if is_small { 0 } else { array_bytes(&result) };
                        last = Some(result.clone());
                        unencoded.push(result);
                    }
                    column.of_row.push(Ok(column.values.iter().len() + unencoded.len() - 1));
                    if unencoded.len() >= RESULTS_PER_STEP || unencoded_bytes >= BATCH_BYTES_MAX {
                        column.append(&std::mem::take(&mut unencoded))?;
                        unencoded_bytes = 0;
                        cx.yield_if_due().await;
                    }
                }
                // The totals end up with the new rows, and any other aggregator empty.
                if has_totals && version == 1 {
                    self.add(slot, held.end..own.end, 1)?;
                } else {
                    self.add(slot, held, -1)?;
                }
            }
        }
        column.append(&unencoded)?;
        Ok(column)
    }
}
