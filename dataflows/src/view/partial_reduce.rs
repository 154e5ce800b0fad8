//! Aggregation before the exchange: a worker adds up its own rows, and sends each group's total to the group's owner.
//!
//! Totals are exact, so it never shows in a result which rows were added up here. That is done only while it pays: rows
//! whose keys seldom repeat are sent as they are.

use std::sync::{Arc, LazyLock};

use arrow_array::builder::BinaryBuilder;
use arrow_array::{ArrayRef, BinaryArray};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::encode;
use ticklane_core::expr::Compiler;
use ticklane_core::key::scatter;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, plan};
use ticklane_storage::state::Slot;

use super::aggregator::{Aggregator, AggregatorFactory};
use super::emit::{BATCH_BYTES_MAX, add_rows, data_types};
use super::keys::{KeyTable, key_group_of};
use super::output::split_by_key_group;
use crate::operator::{Chunk, Inputs, Operator, OperatorContext};

/// The number of the output that has totals, and of the input on which the aggregate takes them.
pub(crate) const TOTALS: usize = 1;
/// The columns of that output: a group's encoded key, and its accumulators. Its row count is the difference.
static TOTALS_SCHEMA: LazyLock<SchemaRef> =
    LazyLock::new(|| Column::to_arrow(&["key", "accumulators"].map(|name| Column::new(name, Type::Bytes, false))));

/// Fewer rows than this are not worth adding up.
const ROWS_MIN: usize = 64;
/// Adding up pays if a group has at least this many rows.
const ROWS_PER_GROUP_MIN: usize = 4;
/// After an attempt that did not pay, this many times its rows are sent as they are.
const BACKOFF_FACTOR: usize = 32;

pub(super) struct PartialReduce {
    plan: plan::Reduce,
    aggregator_factory: AggregatorFactory,
    layout: GenerationLayout,
    /// How many rows are sent as they are before it tries again.
    backoff_rows: usize,
}

/// The totals of the rows so far.
struct Totals {
    keys: KeyTable,
    row_counts: Vec<i64>,
    aggregators: Vec<Aggregator>,
    rows_added: usize,
}

impl Totals {
    fn add(&mut self, batch: &ChangeBatch, key_len: usize) -> Result<()> {
        let keys = encode(&batch.columns()[..key_len], batch.len())?;
        let slots: Vec<_> = keys.iter().map(|key| self.keys.find_or_insert(key).0).collect();
        let diffs = batch.diffs();
        self.row_counts.resize(self.keys.len(), 0);
        for (&slot, diff) in slots.iter().zip(&diffs) {
            add_rows(&mut self.row_counts[slot as usize], *diff)?;
        }
        for aggregator in &mut self.aggregators {
            aggregator.grow(self.keys.len());
            aggregator.update(&slots, batch.columns(), &diffs)?;
        }
        self.rows_added += batch.len();
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        let aggregators = self.aggregators.iter().map(|aggregator| aggregator.size_in_bytes(self.keys.len()));
        self.keys.size_in_bytes() + aggregators.sum::<usize>()
    }

    fn encode(&mut self, slots: &[Slot]) -> Result<ChangeBatch> {
        let keys = BinaryArray::from_iter_values(slots.iter().map(|&slot| self.keys.key(slot)));
        let mut accumulators = BinaryBuilder::new();
        let mut bytes = Vec::new();
        for &slot in slots {
            bytes.clear();
            for accumulator in self.aggregators.iter_mut().filter_map(Aggregator::accumulator) {
                accumulator.write(slot, &mut bytes)?;
            }
            accumulators.append_value(&bytes);
        }
        let columns: Vec<ArrayRef> = vec![Arc::new(keys), Arc::new(accumulators.finish())];
        let row_counts: Vec<_> = slots.iter().map(|&slot| self.row_counts[slot as usize]).collect();
        ChangeBatch::unordered(&TOTALS_SCHEMA, columns, row_counts)
    }
}

impl PartialReduce {
    /// `None` if there is no other worker, or if the aggregate needs the rows themselves.
    pub fn new(
        plan: &plan::Reduce,
        input: &SchemaRef,
        output: &SchemaRef,
        layout: GenerationLayout,
        compiler: &dyn Compiler,
    ) -> Result<Option<Self>> {
        let result_types = data_types(output).split_off(plan.keys);
        let aggregator_factory = AggregatorFactory::new(plan, &data_types(input), &result_types, compiler)?;
        let keeps_values = aggregator_factory.empty().iter_mut().any(|it| it.multisets().is_some());
        let partial = Self { plan: plan.clone(), aggregator_factory, layout, backoff_rows: 0 };
        Ok((layout.workers() > 1 && plan.session_gap.is_none() && !keeps_values).then_some(partial))
    }

    fn empty_totals(&self) -> Totals {
        Totals {
            keys: KeyTable::new(self.layout.key_groups, 0..0, None),
            row_counts: Vec::new(),
            aggregators: self.aggregator_factory.empty(),
            rows_added: 0,
        }
    }

    fn send(&mut self, mut totals: Totals, cx: &mut OperatorContext<'_>) -> Result<()> {
        let groups = totals.keys.len();
        if totals.rows_added < groups * ROWS_PER_GROUP_MIN {
            self.backoff_rows = totals.rows_added * BACKOFF_FACTOR;
        }
        let layout = self.layout;
        let owner = |slot| layout.worker_of_group(key_group_of(totals.keys.key(slot), layout.key_groups)).0;
        let slots_by_owner = scatter((0..groups as Slot).map(owner), layout.workers());
        for (worker, slots) in slots_by_owner.iter().enumerate().filter(|(_, slots)| !slots.is_empty()) {
            cx.send(TOTALS, Chunk::new(worker, totals.encode(slots)?));
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for PartialReduce {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let batches = inputs.batches()?;
        let is_worthwhile = batches.iter().map(ChangeBatch::len).sum::<usize>() >= ROWS_MIN;
        let mut totals = None;
        for batch in batches {
            if is_worthwhile && self.backoff_rows == 0 {
                let mut so_far = totals.take().unwrap_or_else(|| self.empty_totals());
                so_far.add(&batch, self.plan.keys)?;
                if so_far.size_in_bytes() < BATCH_BYTES_MAX {
                    totals = Some(so_far);
                } else {
                    self.send(so_far, cx)?;
                }
            } else {
                self.backoff_rows = self.backoff_rows.saturating_sub(batch.len());
                split_by_key_group(batch, self.plan.keys, self.layout, cx)?;
            }
            cx.yield_if_due().await;
        }
        totals.map_or(Ok(()), |totals| self.send(totals, cx))
    }
}
