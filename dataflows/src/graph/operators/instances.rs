//! Runs the instances of a user's [`Node`]: its failures become dead letters, and its output is checked.
//!
//! An instance's state is saved whole, in the key group with the instance's number. The key is the node's parallelism,
//! and the value is its `STATE_VERSION` in four bytes and then the state. It is never evicted.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Origins, RowType, Target};
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::placement::{KeyGroup, WorkerPlacement};
use ticklane_core::schema::{Column, convert, quote};
use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_storage::run::{RunKind, Runs};
use ticklane_storage::state::{Delta, OperatorState, SaveStep, StateRecord};

use crate::node::{Batch, Node, OldState, State, Step};
use crate::node_state::StateSnapshot;
use crate::operator::{Chunk, Inputs, Operator, OperatorContext, row_as_json};
use crate::panics::{catch_panic, guard};

#[derive(Default)]
struct Instance<S> {
    state: S,
    /// Whether the runs lack its current state.
    is_dirty: bool,
    /// Whether [`Node::open`] has succeeded, so that [`Node::close`] is owed.
    is_open: bool,
}

/// The instances of one node on one worker.
pub struct NodeOperator<N: Node> {
    node: Arc<N>,
    depth: u32,
    outputs: Vec<&'static RowType>,
    /// The number of instances on all workers.
    parallelism: usize,
    instances: BTreeMap<usize, Instance<N::State>>,
    runs: Option<Runs>,
    calls: u64,
    state_bytes: usize,
}

impl<N: Node<State: State>> NodeOperator<N> {
    pub fn new(
        node: Arc<N>,
        placement: WorkerPlacement,
        depth: u32,
        parallelism: usize,
        outputs: &[&'static RowType],
    ) -> Self {
        let instances = placement.own_instances(parallelism).map(|number| (number, Instance::default())).collect();
        Self { node, depth, outputs: outputs.to_vec(), parallelism, instances, runs: None, calls: 0, state_bytes: 0 }
    }

    fn measure(&mut self) {
        let mut scratch = Vec::new();
        self.state_bytes = self.instances.values().map(|instance| instance.state.estimate_bytes(&mut scratch)).sum();
    }

    fn load(&mut self, StateRecord { group, key, entries }: &StateRecord, is_in_runs: bool) -> Result<()> {
        let has_same_parallelism = from_msgpack::<usize>(key).is_ok_and(|saved| saved == self.parallelism);
        let instance = self.instances.get_mut(&group.index()).filter(|_| has_same_parallelism);
        let (Some(instance), Some((version, value))) = (instance, entries[0].1.split_first_chunk()) else {
            bail!(Invalid, "its state was saved with another parallelism, or by a keyed node; give it a new name")
        };
        let old = OldState { version: u32::from_le_bytes(*version), value, entries: &[] };
        instance.state = old.upgrade(N::STATE_VERSION, |old| self.node.migrate(old))?;
        instance.is_dirty = !is_in_runs || old.version != N::STATE_VERSION;
        Ok(())
    }

    /// Calls one instance with its input of the tick.
    fn run(&mut self, number: usize, inputs: Vec<Vec<ChangeBatch>>, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some(instance) = self.instances.get_mut(&number) else {
            bail!(Internal, "instance {number} is another worker's")
        };
        instance.is_dirty = true;
        let in_order =
            |batches| Ok(ChangeBatch::in_order(batches)?.into_iter().map(|changes| Batch { changes }).collect());
        let inputs = inputs.into_iter().map(in_order).collect::<Result<Vec<Vec<_>>>>()?;
        let time = cx.tick.time;
        let (edits, metrics) = (&cx.tick.edits, &mut cx.metrics);
        let mut step = Step { time, edits, instance: number, inputs: &inputs, outputs: Vec::new(), metrics };
        let result = guard(|| self.node.operate(&mut instance.state, &mut step));
        match result.and_then(|()| self.check_output(step.outputs, number, time)) {
            Ok(outputs) => {
                for (output, batch) in outputs {
                    cx.send(output, Chunk::new(number, batch));
                }
            }
            Err(error) => self.fail_all(&inputs, number, &error, cx),
        }
        Ok(())
    }

    /// Gives each emitted batch the columns of its output, and origins of this tick.
    fn check_output(
        &self,
        emitted: Vec<(usize, Batch)>,
        instance: usize,
        tick: Timestamp,
    ) -> Result<Vec<(usize, ChangeBatch)>> {
        let mut checked = Vec::new();
        let mut first_row = 0;
        for (output, Batch { changes }) in emitted.into_iter().filter(|(_, batch)| !batch.is_empty()) {
            let Some(row_type) = self.outputs.get(output) else { bail!(Invalid, "it has no output {output}") };
            let fields = row_type.columns()?;
            let column = |field: &Column| match changes.rows.column_by_name(&field.name) {
                Some(values) => Ok(convert(values, field)?),
                None => bail!(Invalid, "the batch has no column {}", quote(&field.name)),
            };
            let columns = fields.iter().map(column).collect::<Result<_>>();
            let columns = columns.map_err(|error| error.at(format_args!("output {output}")))?;
            if changes.has_retractions() && !row_type.is_change {
                bail!(Invalid, "output {output} takes plain rows, but the batch has rows with -1");
            }
            let rows = first_row..first_row + changes.len() as u32;
            first_row = rows.end;
            let mut batch = changes.with_columns(&Column::to_arrow(fields), columns)?.with_target(Target::default());
            batch.origins = Origins::of_node_output(self.depth, instance, tick, rows);
            checked.push((output, batch));
        }
        Ok(checked)
    }

    /// Makes a dead letter of each input row of a failed call, or of the call itself if it had no input.
    #[cold]
    fn fail_all(&self, inputs: &[Vec<Batch>], instance: usize, error: &Error, cx: &mut OperatorContext<'_>) {
        if inputs.iter().all(Vec::is_empty) {
            let call = Origins::of_node_call(self.depth, cx.tick.time);
            cx.errors.add_with_origin(Origins::of_dead_letter(call.get(0), instance, 0), error, "null".to_owned());
        }
        for (input, batches) in inputs.iter().enumerate() {
            for Batch { changes } in batches {
                for (row, origin) in changes.origins.iter().enumerate() {
                    let origin = Origins::of_dead_letter(origin, instance, input);
                    cx.errors.add_with_origin(origin, error, row_as_json(&changes.rows, row));
                }
            }
        }
    }
}

#[async_trait(?Send)]
impl<N: Node<State: State>> Operator for NodeOperator<N> {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let no_input = vec![Vec::new(); inputs.0.len()];
        let mut by_instance = BTreeMap::new();
        if !cx.tick.edits.is_empty() {
            by_instance.extend(self.instances.keys().map(|&number| (number, no_input.clone())));
        }
        for (input, chunks) in inputs.0.into_iter().enumerate() {
            for chunk in chunks {
                by_instance.entry(chunk.to).or_insert_with(|| no_input.clone())[input].push(chunk.rows.into_batch()?);
            }
        }
        for (number, inputs) in by_instance {
            self.run(number, inputs, cx)?;
        }
        // Measuring costs as much as saving, so between checkpoints it is done ever more rarely.
        self.calls += 1;
        if self.calls.is_power_of_two() {
            self.measure();
        }
        Ok(())
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let runs = self.runs.insert(state.open("instances", RunKind::State)).snapshot();
        runs.scan(|record| self.load(&record, true))?;
        state.format_1().try_for_each(|record| self.load(record, false))?;
        self.measure();
        for (&number, instance) in &mut self.instances {
            guard(|| self.node.open(number))
                .map_err(|error| error.at(format_args!("instance {number} did not open")))?;
            instance.is_open = true;
        }
        Ok(())
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        let has_changes = step.starts_save() && self.instances.values().any(|instance| instance.is_dirty);
        let Some(runs) = self.runs.as_ref().filter(|_| has_changes) else { return Ok(true) };
        let mut delta = Delta::default();
        let mut key = Vec::new();
        write_msgpack(&self.parallelism, &mut key)?;
        for (&number, instance) in &mut self.instances {
            if instance.is_dirty && size_of::<N::State>() > 0 {
                let mut value = N::STATE_VERSION.to_le_bytes().to_vec();
                instance.state.save(&mut value, &mut delta, KeyGroup(number), &key)?;
                delta.replace(KeyGroup(number), &key, &value);
            }
            instance.is_dirty = false;
        }
        runs.add(delta);
        self.measure();
        Ok(true)
    }

    fn size_in_bytes(&self) -> usize {
        self.state_bytes
    }

    /// An instance's number is its key.
    fn snapshot_state(&mut self) -> Result<Option<StateSnapshot>> {
        let describe = |(number, instance): (&usize, &Instance<N::State>)| {
            Ok([number.to_string(), instance.state.describe()?, "[]".to_owned()])
        };
        let rows = self.instances.iter().map(describe).collect::<Result<Vec<_>>>()?;
        Ok(Some(StateSnapshot::new(move |_, visit| rows.iter().cloned().try_for_each(visit))))
    }
}

impl<N: Node> Drop for NodeOperator<N> {
    fn drop(&mut self) {
        for (&number, _) in self.instances.iter().filter(|(_, instance)| instance.is_open) {
            // There is nobody left to tell of a failure here.
            _ = catch_panic(|| self.node.close(number));
        }
    }
}
