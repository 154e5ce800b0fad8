//! Runs the instances of a [`Node`], built in or a user's.
//!
//! An instance of a user's node is saved whole, under its number and that of all instances.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow_array::RecordBatch;
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::Batch;
use ticklane_core::batch::origin::{Origins, own_row};
use ticklane_core::batch::row::RowType;
use ticklane_core::message::{pack, unpack};
use ticklane_core::schema::{Column, convert, quote};
use ticklane_core::{Error, Result, bail, err};
use ticklane_storage::state::{Delta, Record};

use super::parcel::{Chunk, Rows};
use super::{Logic, MakeNode, Moment, Outputs, catch, guard};
use crate::node::{self, Node, OldState, State, Step};

/// The instances of one node on one worker.
pub(super) struct Instances<N: Node> {
    node: N,
    states: BTreeMap<usize, N::State>,
    /// Whether input comes from many places, and so has to be put in order.
    sorts: bool,
    opened: Vec<usize>,
    /// How many instances there are on all workers, if their state is saved.
    parallelism: Option<usize>,
    unsaved: BTreeSet<usize>,
    calls: u64,
    state_bytes: usize,
}

impl<N: Node<State: State>> Instances<N> {
    fn new(node: N, owned: impl Iterator<Item = usize>, sorts: bool, parallelism: Option<usize>) -> Self {
        let states = owned.map(|instance| (instance, N::State::default())).collect();
        Self {
            node,
            states,
            sorts,
            opened: Vec::new(),
            parallelism,
            unsaved: BTreeSet::new(),
            calls: 0,
            state_bytes: 0,
        }
    }

    /// A built-in node, which keeps what it must in the store.
    pub fn boxed(node: N, owned: impl Iterator<Item = usize>, sorts: bool) -> Box<dyn Logic> {
        Box::new(Self::new(node, owned, sorts, None))
    }

    fn measure(&mut self) {
        self.state_bytes = self.states.values().map(|state| state.estimate_bytes(&mut Vec::new())).sum();
    }
}

fn fatal(error: Box<dyn std::error::Error + Send + Sync>) -> Error {
    error.downcast().map_or_else(|other| err!(Invalid, "{other}"), |error| *error)
}

impl<N: Node<State: State>> Logic for Instances<N> {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        let no_input = vec![Vec::new(); inputs.len()];
        let mut work = BTreeMap::new();
        if !moment.edits.is_empty() {
            work.extend(self.states.keys().map(|&instance| (instance, no_input.clone())));
        }
        for (input, chunks) in inputs.into_iter().enumerate() {
            for chunk in chunks {
                let Rows::Columns(batch) = chunk.rows else {
                    bail!(Internal, "a node was given values instead of columns")
                };
                work.entry(chunk.to).or_insert_with(|| no_input.clone())[input].push(batch);
            }
        }
        for (instance, mut inputs) in work {
            let Some(state) = self.states.get_mut(&instance) else {
                bail!(Internal, "instance {instance} is another worker's")
            };
            if self.sorts {
                inputs = inputs.into_iter().map(Batch::in_order).collect::<Result<_>>()?;
            }
            self.unsaved.insert(instance);
            let mut step = Step { moment, instance, inputs: &inputs, outputs: Vec::new(), faults: &mut out.faults };
            self.node.operate(state, &mut step).map_err(fatal)?;
            for (output, batch) in step.outputs {
                out.edges[output].push(Chunk::batch(instance, batch));
            }
        }
        // Measuring costs as much as saving, so between checkpoints it grows ever rarer.
        self.calls += 1;
        if self.parallelism.is_some() && self.calls.is_power_of_two() {
            self.measure();
        }
        Ok(())
    }

    fn keeps_state(&self) -> bool {
        self.parallelism.is_some()
    }

    fn open(&mut self, saved: Vec<Record>) -> Result<()> {
        for Record { group, key, entries } in saved {
            let (was, now) = (unpack::<usize>(&key).ok(), self.parallelism);
            let Some((state, (version, value))) =
                self.states.get_mut(&group).filter(|_| was == now).zip(entries[0].1.split_first_chunk())
            else {
                bail!(Invalid, "its state was saved with another parallelism, or by a keyed node; give it a new name")
            };
            let old = OldState { version: u32::from_le_bytes(*version), value, entries: &[] };
            *state = old.upgrade(N::STATE_VERSION, |old| self.node.migrate(old))?;
            self.unsaved.extend((old.version != N::STATE_VERSION).then_some(group));
        }
        self.measure();
        for &instance in self.states.keys() {
            self.node
                .open(instance)
                .map_err(|error| fatal(error).at(format_args!("instance {instance} did not open")))?;
            self.opened.push(instance);
        }
        Ok(())
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        let (mut key, unsaved) = (Vec::new(), std::mem::take(&mut self.unsaved));
        pack(&self.parallelism, &mut key)?;
        for (&instance, state) in &mut self.states {
            if unsaved.contains(&instance) && size_of::<N::State>() > 0 {
                let mut value = N::STATE_VERSION.to_le_bytes().to_vec();
                state.save(&mut value, delta, instance, &key)?;
                delta.put(instance, &key, &[], &value);
            }
        }
        if !unsaved.is_empty() {
            self.measure();
        }
        Ok(())
    }

    fn state_bytes(&self) -> usize {
        self.state_bytes
    }
}

impl<N: Node> Drop for Instances<N> {
    fn drop(&mut self) {
        self.opened.iter().for_each(|&instance| self.node.close(instance));
    }
}

/// A user's node, made safe to run: its failures become dead letters, and its output is checked.
struct Guarded<N> {
    node: Arc<N>,
    outputs: Vec<RowType>,
    depth: u32,
}

pub(crate) fn user_node<N: Node<State: Serialize + DeserializeOwned>>(node: N) -> MakeNode {
    let node = Arc::new(node);
    Box::new(move |site, outputs, instances| {
        let node = Guarded { node: node.clone(), outputs: outputs.to_vec(), depth: site.depth };
        Box::new(Instances::new(node, site.owner().instances_of(site.worker, instances), true, Some(instances)))
    })
}

impl<N: Node> Guarded<N> {
    /// Gives each emitted batch its output's columns, and origins of this tick.
    fn finish(&self, step: &mut Step<'_>) -> Result<()> {
        let (instance, time, mut sequence) = (step.instance as u32, step.time(), 0);
        step.outputs.retain(|(_, batch)| !batch.is_empty());
        for (output, batch) in &mut step.outputs {
            let Some(row) = self.outputs.get(*output) else { bail!(Invalid, "it has no output {output}") };
            let fields = row.columns()?;
            let column = |field: &Column| match batch.rows.column_by_name(&field.name) {
                Some(values) => Ok(convert(values, field)?),
                None => bail!(Invalid, "the batch has no column {}", quote(&field.name)),
            };
            let columns = fields
                .iter()
                .map(column)
                .collect::<Result<_>>()
                .map_err(|error| error.at(format_args!("output {output}")))?;
            if batch.retracted.is_some() && !row.is_change {
                bail!(Invalid, "output {output} takes plain rows, but the batch has rows with -1");
            }
            let paths = (sequence..sequence + batch.len() as u32).map(|number| [own_row(self.depth), instance, number]);
            sequence += batch.len() as u32;
            let rows = RecordBatch::try_new(Column::to_arrow(fields), columns)?;
            *batch = Batch::new(rows, Origins::new(instance, time, paths)).retracting(batch.retracted.take());
        }
        Ok(())
    }
}

impl<N: Node> Node for Guarded<N> {
    type State = N::State;
    const STATE_VERSION: u32 = N::STATE_VERSION;

    fn migrate(&self, old: OldState<'_>) -> node::Result<N::State> {
        self.node.migrate(old)
    }

    fn operate(&self, state: &mut N::State, step: &mut Step<'_>) -> node::Result<()> {
        if let Err(error) = guard(|| self.node.operate(state, step)).and_then(|()| self.finish(step)) {
            step.outputs.clear();
            step.faults.place = [step.instance as u32, 0];
            if step.inputs.iter().all(Vec::is_empty) {
                let origin = Origins::new(0, step.time(), [[own_row(self.depth)]].into_iter());
                step.faults.add(origin.get(0), &error, "null".to_owned());
            }
            for batches in step.inputs {
                batches
                    .iter()
                    .for_each(|batch| (0..batch.len()).for_each(|row| step.faults.add_row(batch, row, &error)));
                step.faults.place[1] += 1;
            }
        }
        Ok(())
    }

    fn open(&self, instance: usize) -> node::Result<()> {
        Ok(guard(|| self.node.open(instance))?)
    }

    fn close(&self, instance: usize) {
        // There is nobody left to tell of a failure here.
        _ = catch(|| self.node.close(instance));
    }
}
