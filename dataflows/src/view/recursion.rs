//! `WITH RECURSIVE`: runs the operators of a body on their own output, until no change is left.
//!
//! Each row carries the round in which it is derived, and derives only rows of the round after. So no row can support itself,
//! also in a graph with cycles, and the ordinary operators keep the body up to date. Changes are applied in the order of their
//! rounds, so those that a tick makes and takes back cancel before they derive anything. A tick costs what it changes.
//!
//! This is differential dataflow's method. Its own `iterate` keeps traces that cannot be saved or evicted.
//!
//! A recursion runs on one worker, which has all its state in one key group. Each pass through the body is a *step*, which
//! the operators there take for a tick.

use std::collections::BTreeMap;
use std::future::poll_fn;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{decode, encode};
use ticklane_core::event_time::Watermarks;
use ticklane_core::placement::KeyGroup;
use ticklane_core::plan::Op;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, bail, plan};
use ticklane_storage::state::{OperatorState, SaveStep};

use super::emit::{FAILURES, PendingRows, bounded_chunks, data_types};
use crate::operator::{CallOutput, Chunk, Inputs, Operator, OperatorContext, TickContext};

/// The key group whose owner runs every recursion.
pub(crate) const RECURSION_GROUP: KeyGroup = KeyGroup(0);

/// All that a step derives is in memory at once, so a step takes only so many rows.
const STEP_ROWS_MAX: usize = 1024;
/// Copies can double in each round. This stops them long before their sums overflow.
const COPIES_MAX: i64 = 1 << 40;
/// What a change takes beside its encoded row, while it waits and while it is consolidated.
const CHANGE_BYTES: usize = 40;

/// The changes to the derived rows that have not been applied yet.
#[derive(Default)]
struct Worklist {
    by_round: BTreeMap<i64, PendingRows>,
    bytes: usize,
}

impl Worklist {
    fn add(&mut self, batch: &ChangeBatch) -> Result<()> {
        let Some(rounds) = batch.columns().last().and_then(|last| last.as_primitive_opt::<Int64Type>()) else {
            bail!(Damaged, "the rows of a recursion have no round")
        };
        let rows = encode(batch.columns(), batch.len())?;
        self.bytes += rows.bytes.len() + batch.len() * CHANGE_BYTES;
        for ((row, &round), &diff) in rows.iter().zip(rounds.values()).zip(&batch.diffs()) {
            self.by_round.entry(round).or_default().push(&[row], diff);
        }
        Ok(())
    }
}

pub(super) struct Recursion {
    plan: plan::Recursion,
    /// One for each node of the body.
    operators: Vec<Box<dyn Operator>>,
    /// The columns of the output, and then the round.
    derived_schema: SchemaRef,
    output: SchemaRef,
    /// The number of the last step.
    step: u64,
    /// Beyond this, it evicts its state between two steps.
    state_bytes_max: usize,
}

impl Recursion {
    pub fn new(
        plan: &plan::Recursion,
        operators: Vec<Box<dyn Operator>>,
        derived_schema: &SchemaRef,
        output: &SchemaRef,
    ) -> Self {
        Self {
            plan: plan.clone(),
            operators,
            derived_schema: derived_schema.clone(),
            output: output.clone(),
            step: 0,
            state_bytes_max: usize::MAX,
        }
    }

    fn check_convergence(&self, round: i64, changes: &[(&[u8], i64)]) -> Result<()> {
        const HINT: &str = "use UNION if the rows have a cycle, or bound the depth with WHERE";
        let rounds_max = self.plan.rounds_max;
        let most_copies = changes.iter().map(|(_, diff)| *diff).max().unwrap_or(0);
        if round > rounds_max.into() && most_copies > 0 {
            bail!(Invalid, "its WITH RECURSIVE has not ended after {rounds_max} rounds (option rounds_max); {HINT}");
        }
        if most_copies > COPIES_MAX {
            bail!(Invalid, "its WITH RECURSIVE derives a row over {COPIES_MAX} times in round {round}; {HINT}");
        }
        Ok(())
    }

    /// Passes changes of the body's inputs through it. It emits those of the result, and adds the derived ones to the worklist.
    async fn run_step(
        &mut self,
        mut inputs: Vec<Vec<Chunk>>,
        worklist: &mut Worklist,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        self.step += 1;
        let step = TickContext {
            time: self.step.into(),
            edits: Vec::new(),
            catalog: cx.tick.catalog.clone(),
            watermarks: Watermarks::default(),
        };
        let mut held_bytes = worklist.bytes;
        let mut outputs: Vec<Vec<Chunk>> = Vec::new();
        for (node, operator) in self.plan.body.iter().zip(&mut self.operators) {
            let node_inputs = match node.op {
                Op::Input(index) => inputs.get_mut(index).map(std::mem::take).into_iter().collect(),
                _ => node.inputs.iter().map(|&input| outputs[input].clone()).collect::<Vec<_>>(),
            };
            if node_inputs.iter().all(Vec::is_empty) {
                outputs.push(Vec::new());
            } else {
                outputs.push(call(operator.as_mut(), Inputs(node_inputs), &step, &mut held_bytes, cx).await?);
            }
        }
        for batch in Inputs(vec![outputs[self.plan.result].clone()]).batches()? {
            let columns = batch.columns()[..self.output.fields().len()].to_vec();
            cx.emit(batch.with_columns(&self.output, columns)?);
        }
        Inputs(outputs.pop().into_iter().collect()).batches()?.iter().try_for_each(|batch| worklist.add(batch))?;
        cx.check_bytes(worklist.bytes)?;
        if self.size_in_bytes() > self.state_bytes_max {
            self.evict(Timestamp::MIN)?;
        }
        cx.yield_if_due().await;
        Ok(())
    }
}

/// Calls an operator of the body, and returns its changes. It passes its failures on, and counts its output in `held_bytes`.
async fn call(
    operator: &mut dyn Operator,
    inputs: Inputs,
    step: &TickContext,
    held_bytes: &mut usize,
    cx: &mut OperatorContext<'_>,
) -> Result<Vec<Chunk>> {
    let output = CallOutput::new(FAILURES + 1);
    let mut inner = cx.for_step(step, &output);
    let mut process = operator.process(inputs, &mut inner);
    let mut changes = Vec::new();
    poll_fn(|task| {
        let outcome = process.as_mut().poll(task);
        let mut chunks = output.take();
        chunks.remove(FAILURES).into_iter().for_each(|chunk| cx.send(FAILURES, chunk));
        for chunk in chunks.remove(0) {
            let batch = chunk.rows.into_batch()?;
            *held_bytes += size_in_bytes(&batch.rows) + batch.len() * size_of::<i64>();
            changes.push(Chunk::new(0, batch));
        }
        cx.check_bytes(*held_bytes)?;
        outcome
    })
    .await?;
    Ok(changes)
}

#[async_trait(?Send)]
impl Operator for Recursion {
    async fn process(&mut self, mut inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut worklist = Worklist::default();
        inputs.take_batches(0)?.iter().try_for_each(|batch| worklist.add(batch))?;
        self.run_step(inputs.0, &mut worklist, cx).await?;

        let types = data_types(&self.derived_schema);
        while let Some((round, PendingRows { rows, diffs })) = worklist.by_round.pop_first() {
            let bytes = rows.bytes.len() + diffs.len() * CHANGE_BYTES;
            let mut changes: Vec<_> = rows.iter().zip(diffs).collect();
            consolidate(&mut changes);
            self.check_convergence(round, &changes)?;
            for chunk in changes.chunks(STEP_ROWS_MAX).flat_map(|rows| bounded_chunks(rows, |(row, _)| row.len())) {
                let (mut rows, diffs): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
                let batch = ChangeBatch::unordered(&self.derived_schema, decode(&types, &mut rows)?, diffs)?;
                self.run_step(vec![vec![Chunk::new(0, batch)]], &mut worklist, cx).await?;
            }
            worklist.bytes -= bytes;
        }
        Ok(())
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        self.state_bytes_max = state.holder_bytes_max();
        for (number, operator) in self.operators.iter_mut().enumerate() {
            state.with_prefix(format!("{number} "), |state| operator.restore(state))?;
        }
        Ok(())
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.operators.iter_mut().try_fold(true, |have_ended, operator| Ok(operator.save(step)? && have_ended))
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        let last_step = self.step.into();
        self.operators.iter_mut().try_for_each(|operator| operator.evict(last_step))
    }

    fn size_in_bytes(&self) -> usize {
        self.operators.iter().map(|operator| operator.size_in_bytes()).sum()
    }
}
